"""Derivatives, devices and accelerators."""

import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

from ayujax import InputError, harvest, published
from ayujax.harvest import Fishery
from tests.harvest.exact import exact, power

COHORT = published.model("hii-2025")
SETTINGS = {"end": 71.0, "stock": 110.0, "catch": 31.0, "gamma": 1.7, "k": 0.03, "d": 0.004}


def value(fishery, eta=0.8, psi=1.5):
    return harvest.solve(fishery, eta=eta, psi=psi, times=1).opening.value


def test_gradients_at_a_total_catastrophe_match_the_exact_stocks():
    """At psi = 0 the derivative in kappa, from below, is finite and not 0."""
    settings = SETTINGS | {"start": 61.0, "kappa": 1.0, "max_effort": 1.0}
    found = jax.grad(value)(Fishery(COHORT, **settings, dt=0.05), 0.8, 0.0)

    def right(name, change):
        moved = settings | {name: settings[name] * (1 + change)}
        return exact(moved, 0.8, power(0), steps=200, depth=3).value[0]

    for name, setting in settings.items():
        slope = (right(name, 0) - right(name, -1e-7)) / (1e-7 * setting)
        assert getattr(found, name) == pytest.approx(slope, rel=1e-4), name


def test_a_second_derivative_is_refused():
    """In the paper's example it would be 39,270 in eta, where differences give 20,410."""
    in_eta = jax.jacfwd(functools.partial(value, Fishery(COHORT, **SETTINGS, dt=0.05)))
    for second in (jax.grad(in_eta), jax.jacfwd(in_eta, 1)):
        with pytest.raises(InputError, match="Only first derivatives"):
            jax.jit(second)(0.8, 1.5)


def test_a_fishery_of_jax_arrays_can_be_closed_over_or_passed_in():
    fishery = jax.tree.map(jnp.asarray, Fishery(COHORT, **SETTINGS, dt=0.05))
    assert jax.jit(lambda eta: value(fishery, eta))(0.8) == pytest.approx(value(fishery))
    passed_in = jax.jit(value)
    for change in ({}, {"kappa": 0.63}, {"stock": 1010.0}):
        changed = fishery
        for name, setting in change.items():
            changed = eqx.tree_at(lambda f, n=name: getattr(f, n), fishery, jnp.float64(setting))
        right = exact(SETTINGS | change, 0.8, power(1.5), steps=200, depth=7).value[0]
        assert passed_in(changed) == pytest.approx(right, rel=1e-5)


def test_nothing_meant_for_a_cpu_reaches_a_cuda_program(float32):
    fishery = Fishery(COHORT, **SETTINGS, dt=0.05)

    def exponential(eta):
        return harvest.solve(fishery, eta=eta, utility=harvest.ExponentialUtility(-1e-4)).value

    for function in (jax.grad(lambda eta: value(fishery, eta)), exponential):
        text = jax.jit(function).trace(0.8).lower(lowering_platforms=("cuda",)).as_text()
        for word in ("callback", "xla_cpu", "inlineable", "barrier"):
            assert word not in text
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert all("HIGHEST" in line for line in products)
    assert products


ON_FOUR_DEVICES = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 4)
from ayujax import harvest, published

fishery = harvest.Fishery(published.model("hii-2025"), end=71.0, stock=110.0, dt=0.1)
etas = np.linspace(0.3, 0.9, 4, dtype=np.float32)
devices, mesh, spec = jax.devices(), jax.make_mesh((4,), ("x",)), PartitionSpec("x")

def value(eta, fishery=fishery):
    return harvest.solve(fishery, eta=eta, psi=1.5, times=1).value

def check(found, right, where):
    np.testing.assert_allclose(found, right, rtol=1e-5)
    assert found.devices() == set(where), found.devices()

right = value(etas)
check(value(etas[0], jax.device_put(fishery, devices[1])), right[0], devices[1:2])
with jax.default_device(devices[1]):
    check(value(etas[0]), right[0], devices[1:2])
with jax.set_mesh(mesh):
    check(value(jax.device_put(etas, NamedSharding(mesh, spec))), right, devices)
    each = jax.shard_map(value, in_specs=spec, out_specs=spec)
    check(jax.jit(each)(jax.device_put(etas, NamedSharding(mesh, spec))), right, devices)
"""


def test_the_work_runs_where_the_user_put_it():
    run = subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
