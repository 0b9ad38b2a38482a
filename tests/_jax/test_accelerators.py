"""Every simulator, solver and fit gives the CPU's results on a GPU, and would not stall there.

On a machine with a GPU these tests use it. Elsewhere they make our choices for a GPU, run the
result on the CPU, and lower its kernels for CUDA.
"""

import contextlib
import functools
import inspect
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ayujax as ax
from ayujax._jax import _devices, _programs
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax.montecarlo import _blocks, _stream
from tests.lengths.simulated import SHORT
from tests.models import table
from tests.stochastic.simulated import truth, weighings
from tests.tags.simulated import returns

pytestmark = pytest.mark.usefixtures("float32")

HAS_A_GPU = jax.default_backend() == "gpu"
AGES = np.tile(np.arange(1.0, 9), 4)
SIZES = 60 * -np.expm1(-0.3 * AGES) * np.random.default_rng(0).lognormal(0, 0.05, 32)
RUN = {"key": 0, "paths": 10**6}
SOME = {"key": 0, "paths": 3000}  # one block on a GPU, and two on a CPU


@contextlib.contextmanager
def as_on_a_gpu():
    if HAS_A_GPU:
        yield
        return
    _programs._our_jit.cache_clear()
    try:
        with (
            mock.patch.object(_devices, "_platform", return_value="gpu"),
            # A CPU must compile this and run it, padding and all, so the GPU is a small one.
            mock.patch.object(_programs, "on_cpu", return_value=True),
            mock.patch.object(_devices, "_FILLS_AN_ACCELERATOR", 2**12),
        ):
            yield
    finally:
        _programs._our_jit.cache_clear()


def on_the_cpu():
    return jax.default_device(jax.devices("cpu")[0] if HAS_A_GPU else None)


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


def seasons():
    stock = table.fishery()
    rules = ax.harvest.solve(stock, eta=0.6, psi=1.5), ax.harvest.ConstantEffort(0.3)
    found = [ax.harvest.simulate(stock, rule, **SOME) for rule in rules]
    return [(each.catch.mean, each.stock.mean, each.stock.std) for each in found]


def bursts():
    found = ax.migration.simulate(bridge(0.5), steps=50, bursts=True, **SOME)
    return found.mean, found.std, found.bursts.count.mean, found.bursts.duration.mean


def run():
    hours = pd.date_range("2024-05-01", periods=8 * 24, freq="h")
    expected = 30 * np.exp(-(np.linspace(-2, 2, len(hours)) ** 2))
    counted = np.random.default_rng(0).negative_binomial(2, 2 / (2 + expected))
    (season,) = ax.migration.run(hours, counted, minutes=10).seasons
    return season.fit


def curve():
    return ax.growth.fit(AGES, SIZES, kind="length")


def log_likelihood(model, age, size):
    return jax.scipy.stats.norm.logpdf(size, model(age), 2.0)


def own(fit):
    start = ax.growth.VonBertalanffy(Linf=50.0, K=0.4, t0=-0.1)
    return fit(start, log_likelihood, (AGES, SIZES))


def calibrate(model, log_likelihood, data):
    return ax.fitting.calibrate(model, lambda m: -log_likelihood(m, *data).sum(), likelihood=True)


def solved():
    return ax.harvest.solve(table.fishery(), eta=0.6, psi=1.5).value


def harvest_tool(name, **options):
    return lambda: getattr(ax.harvest, name)(table.fishery(), psi=1.5, **options)


def simulated(function, model, *args, **options):
    return lambda: function(model(), *args, **options, **SOME)


BRIDGE = functools.partial(bridge, 0.5)
FISH = functools.partial(fish, 2.0, ax.stochastic.GammaProcess)
# Each of these is run to its end. Both devices get the same draws, and differ only in rounding.
CALLS = {
    "montecarlo.estimate": lambda: ax.montecarlo.estimate(jax.random.exponential, **SOME),
    "migration.simulate": bursts,
    "migration.sample_paths": simulated(ax.migration.sample_paths, BRIDGE, steps=3),
    "migration.expectation": simulated(ax.migration.expectation, BRIDGE, jnp.sqrt, steps=3),
    "migration.estimate": simulated(ax.migration.estimate, BRIDGE, table.functionals, steps=3),
    "migration.simulate_counts": lambda: (
        ax.migration.simulate_counts(BRIDGE(), [900, 300], key=0, steps=9).counts
    ),
    "migration.partial_count_error": lambda: (
        ax.migration.partial_count_error(BRIDGE(), daylight=60, **SOME).rms
    ),
    "stochastic.sample_paths": simulated(ax.stochastic.sample_paths, FISH, [1, 2]),
    "stochastic.solution": lambda: ax.stochastic.solution(table.fish(), [1, 2], **SOME).weight,
    "stochastic.expectation": simulated(ax.stochastic.expectation, table.fish, jnp.sqrt, [1, 2]),
    "stochastic.estimate": simulated(ax.stochastic.estimate, table.fish, table.functionals, [1, 2]),
    "spectrum.JacobiSpectrum": lambda: jacobi(0.1).sample_paths([1, 2], **SOME).mean(axis=0),
    "harvest.solve": solved,
    "harvest.simulate": seasons,
    "harvest.trade_off": harvest_tool("trade_off", eta=[0.3, 0.6]),
    "harvest.best_rule": harvest_tool("best_rule", eta=0.6),
    "harvest.sensitivity": harvest_tool("sensitivity", eta=0.6),
    "harvest.advise": lambda: harvest_tool("advise", eta=0.6, brief=True)().policy.value,
    "growth.fit": lambda: [curve(), ax.growth.fit(AGES, SIZES**3, kind="mass", model="putter")],
    "spectrum.fit": lambda: ax.spectrum.fit(20 * AGES, SIZES),
    "stochastic.fit": lambda: ax.stochastic.fit(*weighings(truth("none")[0], 20, 0)),
    "tags.fit": lambda: ax.tags.fit(*returns(100, 0), model="francis"),
    "lengths.fit": lambda: ax.lengths.fit(*SHORT.sample(0), model="von-bertalanffy", bin=2),
    "migration.fit": lambda: ax.migration.fit(counts()),
    "migration.run": run,
    "fitting.fit": lambda: own(ax.fitting.fit),
    "fitting.solve": lambda: own(ax.fitting.solve).parameters,
    "fitting.calibrate": lambda: own(calibrate),
    "fitting.intervals": lambda: dict(ax.fitting.intervals(curve(), "profile")),
    "fitting.bootstrap": lambda: dict(ax.fitting.bootstrap(curve(), draws=40).intervals()),
}


def stalls(jitted, *args):
    """What in the CUDA program would stop for the host, split a kernel, or round to TF32."""
    traced = jitted.trace(*args)
    if "callback[" in str(traced.jaxpr):  # which cannot even be lowered without a CUDA backend
        return {"host callback"}
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {str(f.attributes["sym_name"]).strip('"'): f for f in module.body.operations}
    found, seen = set(), set()

    def is_settled(operation):
        """Whether it is a constant or a choice made by one, as a choice of platform is."""
        name = getattr(operation, "name", "")
        chosen = name == "stablehlo.case" and is_settled(operation.operands[0].owner)
        return chosen or name == "stablehlo.constant"

    def visit(operation, in_loop):
        name, attributes = operation.operation.name.partition(".")[2], operation.attributes
        branches = name in ("case", "if") and len(operation.regions) > 1
        if in_loop and branches and not is_settled(operation):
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
    found = stalls(jax.jit(lambda x: jax.lax.fori_loop(0, 3, step, x)), square)
    assert found == {"conditional in a loop", "barrier in a loop", "product in TF32"}
    assert stalls(jax.jit(lambda x: jax.pure_callback(np.exp, x, x)), square) == {"host callback"}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_gradient_would_not_stall(name):
    with as_on_a_gpu():
        assert not stalls(jax.jit(jax.value_and_grad(lambda x: MODELS[name](x).sum())), 0.5)


def numbers(result):
    """A result's arrays. A fit gives its status, likelihood, estimates and standard errors."""

    def of(leaf):
        if isinstance(leaf, ax.fitting.Fit):
            found = leaf.parameters, leaf.standard_errors, leaf.statistics
            return leaf.status == "ok", *map(dict, found)
        return vars(leaf) if hasattr(leaf, "__dict__") and not hasattr(leaf, "shape") else leaf

    leaves = jax.tree.leaves(jax.tree.map(of, result))
    return [np.asarray(leaf, float) for leaf in leaves if not isinstance(leaf, str)]


@pytest.mark.parametrize("name", CALLS)
def test_a_call_ends_with_the_cpus_result_and_no_batch_kernel_would_stall(name):
    runner, kernels = _programs._runner, {}

    def note_batch_kernels(call, inputs, options):
        if _programs.ONE_CORE[0] in options:
            kernels[id(call)] = stalls(_programs._our_jit(call, ()), *inputs)
        return runner(call, inputs, options)

    with on_the_cpu():
        expected = numbers(CALLS[name]())
    with as_on_a_gpu(), mock.patch.object(_programs, "_runner", note_batch_kernels):
        found = numbers(CALLS[name]())
    # The line search of optax's L-BFGS branches at each trial, as docs/large-runs.md says.
    known = {"conditional in a loop"} if name == "fitting.calibrate" else set()
    assert set().union(*kernels.values()) == known
    assert any(np.isfinite(part).all() and part.any() for part in expected)
    for ours, cpus in zip(found, expected, strict=True):
        scale = np.max(np.abs(cpus), initial=0, where=np.isfinite(cpus))
        np.testing.assert_allclose(ours, cpus, rtol=1e-4, atol=1e-5 * scale)


def test_a_posterior_whose_chains_run_side_by_side_is_the_cpus():
    """Rounding soon parts two chains, so they agree only within their errors of simulation."""

    def mean_and_error():
        found = ax.fitting.posterior(curve(), draws=500, warmup=200)
        draws = found.values["Linf"]
        return draws.mean(), draws.std() / np.sqrt(found.ess["Linf"])

    with on_the_cpu():
        expected, first = mean_and_error()
    with as_on_a_gpu():
        found, second = mean_and_error()
    assert abs(found - expected) < 4 * np.hypot(first, second)


def test_every_public_simulator_solver_and_fit_is_run():
    def is_one(name, member):
        verbs = ("fit", "solve", "run", "calibrate")
        return inspect.isfunction(member) and (
            name in verbs or "paths" in inspect.signature(member).parameters
        )

    packages = [name for name in ax.__all__ if inspect.ismodule(getattr(ax, name))]
    public = {
        f"{package}.{name}"
        for package in set(packages) - {"report"}
        for name in getattr(ax, package).__all__
        if is_one(name, getattr(getattr(ax, package), name))
    }
    assert "lengths.fit" in public
    assert public <= CALLS.keys()


def test_batches_are_sized_by_the_device_and_its_memory(monkeypatch):
    with on_the_cpu():
        assert _devices.side_by_side(4, 1) == 1
        assert _blocks.block_size(10**8) == 8192
    monkeypatch.setattr(_devices, "_platform", lambda: "gpu")
    assert _devices.side_by_side(4, 1) == 4
    assert _devices.side_by_side(10**6, 16, width=100) > 10_000
    assert _blocks.block_size(10**8) == 2**20
    for gib, block in ((4, 2**13), (32, 2**16)):
        monkeypatch.setattr(_blocks, "accelerator_memory", lambda gib=gib: gib * 2**30)
        assert _blocks.block_size(10**8, width=1000) == block


def cohort(mortalities):
    def one_path(key):
        yearly = jnp.resize(mortalities, 50) * jnp.exp(0.3 * jax.random.normal(key, (50,)))
        return jnp.exp(-jnp.cumsum(yearly)).sum()

    return ax.montecarlo.estimate(one_path, **RUN).mean


def peak(sigma):
    return ax.migration.estimate(bridge(sigma), ax.montecarlo.Path.maximum, steps=50, **RUN).mean


@pytest.mark.parametrize(
    ("function", "size"), [(jax.grad(cohort), 24), (jax.vmap(jax.jit(peak)), 64)]
)
def test_a_block_allows_for_derivatives_and_batches(function, size, monkeypatch):
    monkeypatch.setattr(_devices, "_platform", lambda: "gpu")
    monkeypatch.setattr(_blocks, "accelerator_memory", lambda: 30 * 2**30)
    with jax.enable_x64(True):
        program = jax.jit(function).lower(np.full(size, 0.2)).compile()
    _programs._our_jit.cache_clear()
    assert 2**26 < program.memory_analysis().temp_size_in_bytes < 2 * 2**30


def test_the_most_values_that_are_stored_follow_the_devices_memory(monkeypatch):
    monkeypatch.setattr(_stream, "host_memory", lambda: 8000)
    monkeypatch.setattr(_stream, "accelerator_memory", lambda: 800)
    for place, most in ((on_the_cpu, "1,000"), (as_on_a_gpu, "100")):
        with place(), pytest.raises(ax.InputError, match=f"the limit is {most}\\."):
            jacobi(0.1).sample_paths([1, 2], key=0, paths=501)
