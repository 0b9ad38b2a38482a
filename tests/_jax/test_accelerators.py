"""What can be shown without a GPU: each family's kernels lower for CUDA, and would not stall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ayujax as ax
from ayujax._jax import _devices, _programs
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax.montecarlo import _blocks
from tests.stochastic.simulated import truth, weighings

AGES = np.tile(np.arange(1.0, 9), 4)
SIZES = 60 * -np.expm1(-0.3 * AGES) * np.random.default_rng(0).lognormal(0, 0.05, 32)
RUN = {"key": 0, "paths": 10**6}


def bridge(x):
    return ax.migration.CIRBridge(a=0.06, sigma=x, clock=ax.migration.TwoSidedClock(0.4))


def fish(x, environment):
    law = ax.distributions.Gamma(16, 64)
    return ax.stochastic.IndividualGrowth(law, alpha=0.4, reveal=1, environment=environment(x, 0.1))


def jacobi(x):
    return ax.spectrum.JacobiSpectrum(ax.distributions.LogNormal(50, 0.2), f0=0.1, r=0.1, sigma=x)


def fishery():
    return ax.harvest.Fishery(ax.published.model("hii-2025"))


def counts():
    edges = np.tile(np.linspace(0, 1, 73), (30, 1))
    fish = np.random.default_rng(0).negative_binomial(1, 0.2, (30, 72)).astype(float)
    dates = np.arange(30).astype("datetime64[D]")
    return ax.migration.DailyCounts(
        dates=dates, counts=fish, edges=edges, daylight=np.full(30, 720.0), interval=10.0
    )


# Functions of one number. Each is lowered with its gradient, in float32.
MODELS = {
    "own simulator": lambda x: (
        ax.montecarlo.estimate(lambda key: x * jax.random.normal(key), target_error=0.1, **RUN).mean
    ),
    "bridge expectation": lambda x: ax.migration.expectation(bridge(x), jnp.sqrt, steps=9, **RUN),
    "bridge functional": lambda x: (
        ax.migration.estimate(bridge(x), ax.montecarlo.Path.maximum, steps=9, **RUN).mean
    ),
    "bridge paths": lambda x: ax.migration.sample_paths(bridge(x), key=0, paths=2**21, steps=9),
    "bridge cumulants": lambda x: bridge(x).cumulants(0.5),
    "fish with jumps": lambda x: ax.stochastic.expectation(
        fish(x, ax.stochastic.CompoundPoisson), jnp.sqrt, [1, 2], **RUN
    ),
    "fish moments": lambda x: fish(x, ax.stochastic.GammaProcess).moment(2.0, 2),
    "Jacobi paths": lambda x: jacobi(x).sample_paths([1, 2], key=0, paths=9),
    "Jacobi moments": lambda x: jacobi(x).std(3.0),
    "Putter": lambda x: ax.growth.Putter(a=x, b=0.9, p=2.0, q=0.5, m0=1.0)(AGES),
    "harvest": lambda x: ax.harvest.solve(fishery(), eta=x, psi=1.5, times=2).value,
}

# Calls that return plain numbers. Each is stopped at its first batch kernel, which is lowered.
BATCHES = {
    "bursts": lambda: ax.migration.simulate(bridge(0.5), steps=9, bursts=True, **RUN),
    "seasons": lambda: ax.harvest.simulate(fishery(), ax.harvest.ConstantEffort(0.3), **RUN),
}
FITS = {
    "length": lambda: ax.growth.fit(AGES, SIZES, kind="length"),
    "mass": lambda: ax.growth.fit(AGES, SIZES**3, kind="mass", model="putter"),
    "cohort": lambda: ax.spectrum.fit(20 * AGES, SIZES),
    "individuals": lambda: ax.stochastic.fit(*weighings(truth("none")[0], 20, 0)),
    "bridge": lambda: ax.migration.fit(counts()),
}


@pytest.fixture
def on_a_gpu(monkeypatch):
    """Our choices of batch and kernel are those for a GPU."""
    monkeypatch.setattr(_devices, "_platform", lambda: "gpu")
    _programs._our_jit.cache_clear()
    yield
    _programs._our_jit.cache_clear()


def stalls(function, *args):
    """What in the CUDA program would stop for the host, split a kernel, or round to TF32."""
    traced = jax.jit(function).trace(*args)
    if "callback[" in str(traced.jaxpr):  # which cannot even be lowered without a CUDA backend
        return {"host callback"}
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {str(f.attributes["sym_name"]).strip('"'): f for f in module.body.operations}
    found, seen = set(), set()

    def visit(operation, in_loop):
        name, attributes = operation.operation.name.partition(".")[2], operation.attributes
        if in_loop and name in ("case", "if") and len(operation.regions) > 1:
            found.add("conditional in a loop")
        if in_loop and name == "optimization_barrier":
            found.add("barrier in a loop")
        in_float32 = name == "dot_general" and "f32" in str(operation.operands[0].type)
        if in_float32 and "HIGHEST" not in str(operation):
            found.add("product in TF32")
        if name == "call":
            if "mhlo.frontend_attributes" in attributes:
                found.add("call that cannot be fused")
            callee = str(attributes["callee"])[1:].strip('"')
            if (callee, in_loop) not in seen:
                seen.add((callee, in_loop))
                visit(functions[callee], in_loop)
        for region in operation.regions:
            for block in region:
                for inner in block:
                    visit(inner, in_loop or name == "while")

    visit(functions["main"], False)
    return found


def test_the_search_finds_each_kind_of_stall():
    def step(_, x):
        x = jax.lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, jax.lax.optimization_barrier(x))
        return jax.jit(jnp.matmul)(x, fusion_barrier(x, firmly=True))

    square = np.eye(2, dtype=np.float32)
    found = stalls(lambda x: jax.lax.fori_loop(0, 3, step, x), square)
    assert found == {"conditional in a loop", "barrier in a loop", "product in TF32"}
    assert stalls(lambda x: jax.pure_callback(np.exp, x, x), square) == {"host callback"}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_gradient_would_not_stall(name, on_a_gpu, float32):
    assert not stalls(jax.value_and_grad(lambda x: MODELS[name](x).sum()), 0.5)


class Reached(BaseException):
    pass


@pytest.mark.parametrize("name", [*BATCHES, *FITS])
def test_a_batch_kernel_would_not_stall(name, on_a_gpu, float32, monkeypatch):
    runner, found = _programs._runner, []

    def stop_at_a_kernel(call, inputs, options):
        if _programs.ONE_CORE[0] not in options:
            return runner(call, inputs, options)
        found.append(stalls(call, *inputs))
        raise Reached

    monkeypatch.setattr(_programs, "_runner", stop_at_a_kernel)
    with pytest.raises(Reached):
        (BATCHES | FITS)[name]()
    assert not found[0]


def test_batches_are_sized_by_the_device(monkeypatch):
    assert _devices.side_by_side(4, 1) == 1
    assert _blocks.block_size(10**8) == 8192
    monkeypatch.setattr(_devices, "_platform", lambda: "gpu")
    assert _devices.side_by_side(4, 1) == 4
    assert _devices.side_by_side(10**6, 16, width=100) > 10_000
    assert _blocks.block_size(10**8) == 2**20
    assert _blocks.block_size(10**8, width=1000) * 1000 <= 2**26
