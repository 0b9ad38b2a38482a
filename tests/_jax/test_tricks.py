"""Each trick that is played on the compiler gives what the plain JAX in its place would."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ayujax
from ayujax import InputError
from ayujax._jax._executables import build
from ayujax._jax._tricks._options import EFFORTS, ONE_CORE
from ayujax._jax._tricks._pathwise import differentiable_to, follows
from tests._jax.plain import MODULES, PLAIN, TRICKS

X = np.random.default_rng(0).uniform(0.01, 1.5, 48)
WIDE = np.geomspace(1e-30, 1e30, 48)


def loop(step):
    return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: step(y), x)


def wave(y):
    return y * jnp.sin(y)


def unchanged(trick, x):
    return loop(lambda y: wave(trick(wave(y))))(x)


def wrapped(trick, x):
    return trick(loop(wave))(x)


# How each trick is used, as a function of the trick and of an array to differentiate in.
USES = {
    "fusion_barrier": lambda f, x: unchanged(lambda y: f(f((y, x))[0], firmly=True), x),
    "once": unchanged,
    "derivative_once": unchanged,
    "costly": unchanged,
    "recomputed": wrapped,
    "as_one_kernel": wrapped,
    "as_one_kernel_on_cpu": wrapped,
    "polynomial": lambda f, x: f([1.0, 2.0, 0.5, 0.25, 3.0], x),
    "fast_log": lambda f, x: f(x * WIDE) + f(x),
    "fast_log2": lambda f, x: x * f(jax.lax.stop_gradient(x) * WIDE),
    "power": lambda f, x: f(x * WIDE**0.1, x[::-1] * 2 - 1),
    "sine_and_cosine": lambda f, x: jnp.arctan2(*f(x * np.resize([1, -1], 48))),
    "spread": lambda f, x: f(x[:2], 24).ravel() * x,
    "sum_by_slices": lambda f, x: f(jnp.multiply, x, x) + f(jnp.exp, x[:7]),
    "words": lambda f, x: x * sum(1.0 * w for w in f(np.uint32([5, 6]), np.arange(48), 3, 2)),
    "transformable": lambda f, x: f(loop(wave), x),
}


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 2e-5)])
@pytest.mark.parametrize("name", USES)
def test_a_trick_has_the_values_and_derivatives_of_its_plain_twin(name, x64, tolerance):
    def results(trick):
        def function(x):
            return USES[name](trick, x)

        def everything(x):
            gradient = jax.grad(lambda x: function(x).sum())(x)
            return (
                jax.jvp(function, (x,), (x,)),
                gradient,
                jax.vmap(function)(jnp.stack([x, x / 2])),
            )

        return jax.tree.leaves(jax.jit(everything)(X))

    with jax.enable_x64(x64):
        for found, expected in zip(results(TRICKS[name]), results(PLAIN[name]), strict=True):
            np.testing.assert_allclose(found, expected, rtol=tolerance)


def test_the_compilers_options_change_no_result():
    lowered = jax.jit(loop(wave)).lower(X)
    for effort in EFFORTS.values():
        found = build(lowered, ONE_CORE + effort)(X)
        np.testing.assert_allclose(found, wave(wave(wave(X))), rtol=1e-13)


def test_a_declared_slope_holds_twice_inside_a_loop():
    def exponential(rate):
        return follows(jnp.exp(rate), lambda draw, _: (draw,), rate)

    found, expected = (jax.hessian(loop(step))(-1.0) for step in (exponential, jnp.exp))
    assert found == pytest.approx(expected, rel=1e-12)


def test_a_limit_on_derivatives_holds_inside_a_loop():
    limited = loop(lambda y: wave(differentiable_to(1, y, "Only one.")))
    assert jax.grad(limited)(1.0) == pytest.approx(jax.grad(loop(wave))(1.0), rel=1e-12)
    with pytest.raises(InputError, match="Only one"):
        jax.grad(jax.grad(limited))(1.0)


def test_every_trick_is_in_the_folder_and_has_a_twin():
    signs = r"Primitive\(|optimization_barrier|xla_metadata|bitcast_convert_type\(.*64|\"xla_"
    files = Path(ayujax.__file__).parent.rglob("*.py")
    with_tricks = {file.parent.name for file in files if re.search(signs, file.read_text("utf-8"))}
    assert with_tricks == {"_tricks"}
    offered = {
        name
        for module in MODULES
        for name, member in vars(module).items()
        if getattr(member, "__module__", None) == module.__name__ and name[0].islower()
    }
    tested_apart = {"follows", "differentiable_to", "philox", "with_attributes", "is_staged"}
    assert offered - tested_apart == USES.keys()
