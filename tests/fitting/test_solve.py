"""Pure fits: their values against SciPy, and their derivatives against refits."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from ayujax import InputError, fitting, growth, tags
from tests import data
from tests._jax.test_accelerators import stalls
from tests.models.tools import both_precisions, precision, quick_jit

RNG = np.random.default_rng(0)
AGE = np.repeat(np.arange(1.0, 11), 6)
POSITIVE = dict.fromkeys(["Linf", "K", "sigma"], (0, None))


def bertalanffy(age, Linf, K, t0, xp=np):
    return Linf * -xp.expm1(-K * (age - t0))


def survey(age=AGE):
    """The curve is not quite right, so that Gauss and Newton's matrix is not the Hessian."""
    return bertalanffy(age, 60, 0.3, -0.5) + 3 * np.sin(age) + RNG.normal(0, 2, len(age))


LENGTH, OTHER = survey(), survey()


class Curve(eqx.Module):
    Linf: jax.Array
    K: jax.Array
    t0: jax.Array
    sigma: jax.Array
    notes: tuple = ()


START = Curve(50.0, 0.2, 0.0, 3.0)


def log_likelihood(model, age, length):
    mean = bertalanffy(age, model.Linf, model.K, model.t0, jnp)
    return jax.scipy.stats.norm.logpdf(length, mean, model.sigma)


def by_scipy(age=AGE, length=LENGTH, weights=1.0, t0=(-np.inf, np.inf)):
    """Linf, K and t0, and their standard errors."""

    def misses(values):
        return np.sqrt(weights) * (bertalanffy(age, *values) - length)

    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    bounds = [0, 0, t0[0]], [np.inf, np.inf, t0[1]]
    start = 60, 0.3, np.clip(0, *t0)
    found = optimize.least_squares(misses, start, "cs", bounds, "dogbox", x_scale="jac", **tight)
    free = found.active_mask == 0
    for _ in range(30):  # SciPy stops when the cost is flat, which is too early for differences
        slopes = np.transpose([misses(found.x + 1e-20j * d).imag * 1e20 for d in np.eye(3)[free]])
        found.x[free] -= np.linalg.lstsq(slopes, misses(found.x))[0]
    variance = 2 * found.cost / (np.sum(weights * np.ones(len(age))) - 3)
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def slope(function, step=1e-3):
    return (function(step) - function(-step)) / (2 * step)


def check(found, expected, x64=True):
    values, errors = expected
    assert found.converged
    for name, value, error in zip(("Linf", "K", "t0"), values, errors, strict=True):
        assert abs(found.parameters[name] - value) < (1e-4 if x64 else 2e-3) * error
        assert getattr(found.model, name) == found.parameters[name]
        assert found.parameters[name].dtype == ("float64" if x64 else "float32")


@pytest.fixture(scope="module")
def fit():
    return growth.fit(AGE, LENGTH, kind="length")


@both_precisions
def test_a_batch_of_refits_is_scipys_and_a_failure_spoils_no_other(fit, x64):
    sizes = np.stack([LENGTH, np.where(AGE == 3, np.nan, OTHER), OTHER])
    with precision(x64):
        found = jax.device_get(quick_jit(jax.vmap(lambda size: fit.solve(size=size)))(sizes))
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan([found.parameters["K"][1], found.log_likelihood[1], found.model.Linf[1]]).all()
    for i in (0, 2):
        one, expected = jax.tree.map(lambda leaf, i=i: leaf[i], found), by_scipy(length=sizes[i])
        check(one, expected, x64)
        errors = [one.standard_errors[name] for name in one.names]
        assert errors == pytest.approx(expected[1], rel=1e-3)
        assert np.sqrt(np.diag(one.covariance)) == pytest.approx(expected[1], rel=1e-3)
    assert found.log_likelihood[0] == pytest.approx(fit.statistics["log_likelihood"], rel=1e-5)
    assert found.derived["L0"][0] == pytest.approx(fit.derived["L0"], rel=1e-3)


@both_precisions
def test_derivatives_in_sizes_ages_and_weights_are_those_of_refits(fit, x64):
    def rate(size, age, weights):
        found = fit.solve(size=size, age=age, row_weights=weights)
        return jnp.stack([found.parameters["K"], found.standard_errors["K"]])

    given = LENGTH, AGE, np.ones(len(AGE))
    with precision(x64):
        gradients = quick_jit(jax.jacrev(rate, (0, 1, 2)))(*given)
    for i, (name, gradient) in enumerate(zip(("length", "age", "weights"), gradients, strict=True)):
        change = RNG.normal(size=len(AGE))
        expected = slope(lambda h, a=(name, i, change): _rate(**{a[0]: given[a[1]] + h * a[2]}))
        assert np.asarray(gradient) @ change == pytest.approx(expected, rel=2e-4 if x64 else 5e-3)


def _rate(**changed):
    return np.array(by_scipy(**changed))[:, 1]


def test_forward_and_second_derivatives_need_no_jit(fit):
    change = RNG.normal(size=len(AGE))

    def rate(h):
        return fit.solve(size=LENGTH + h * change).parameters["K"]

    def exact(h):
        return by_scipy(length=LENGTH + h * change)[0][1]

    first, second = jax.jvp(jax.grad(rate), (0.0,), (1.0,))
    assert first == pytest.approx(slope(exact), rel=1e-4)
    assert second == pytest.approx((exact(0.1) - 2 * exact(0) + exact(-0.1)) / 0.01, rel=1e-2)


def test_a_refit_takes_another_design(fit):
    age = np.linspace(0.5, 14, 37)
    length = survey(age)
    check(fit.solve(age=age, size=length), by_scipy(age, length))


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_any_optax_optimiser_finds_the_same_estimate(fit, optimizer):
    check(fit.solve(size=OTHER, optimizer=optimizer), by_scipy(length=OTHER))


def test_an_optimiser_that_does_not_arrive_is_flagged(fit):
    assert not fit.solve(size=OTHER, optimizer=optax.sgd(1e-12)).converged


@both_precisions
def test_solve_is_fit_but_pure(x64):
    whole = fitting.fit(START, log_likelihood, (AGE, LENGTH), bounds=POSITIVE)

    def solve(start, length):
        return fitting.solve(start, log_likelihood, (AGE, length), bounds=POSITIVE)

    with precision(x64):
        found = jax.device_get(quick_jit(solve)(START, LENGTH))
        again = jax.device_get(whole.solve(data=(AGE, OTHER)))
    check(found, by_scipy(), x64)
    check(again, by_scipy(length=OTHER), x64)
    assert found.standard_errors == pytest.approx(whole.standard_errors, rel=1e-5 if x64 else 1e-2)
    assert found.names == tuple(whole.parameters)
    assert not found.on_edge


def test_derivatives_reach_what_is_closed_over_and_what_is_fixed():
    def rate(stretch, t0):
        def stretched(model, age, length):
            return log_likelihood(model, age, length + stretch * age)

        options = {"bounds": POSITIVE, "fixed": {"t0": t0}, "starts": 1}
        return fitting.solve(START, stretched, (AGE, LENGTH), **options).parameters["K"]

    def exact(stretch, t0):
        return by_scipy(length=LENGTH + stretch * AGE, t0=(t0, t0 + 1e-13))[0][1]

    expected = slope(lambda h: exact(h, -1)), slope(lambda h: exact(0, h - 1))
    assert quick_jit(jax.grad(rate, (0, 1)))(0.0, -1.0) == pytest.approx(expected, rel=1e-4)


def test_derivatives_hold_on_a_bound():
    change, limits = RNG.normal(size=len(AGE)), (0.5, 2)

    def estimates(h):
        start, fish = Curve(50.0, 0.2, 1.0, 3.0), (AGE + 1e-3, LENGTH + h * change)
        bounds = {**POSITIVE, "t0": limits}
        found = fitting.solve(start, log_likelihood, fish, bounds=bounds, starts=1)
        return jnp.stack([found.parameters[name] for name in ("Linf", "K", "t0")]), found.on_edge

    found, on_edge = quick_jit(jax.jacfwd(estimates, has_aux=True))(0.0)
    expected = slope(lambda h: by_scipy(AGE + 1e-3, LENGTH + h * change, t0=limits)[0])
    assert on_edge
    assert found[2] == 0
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-9)


def by_diffrax(model, age, length):
    """With diffrax's defaults, so it has no forward mode, and raises an error when it fails."""
    term = diffrax.ODETerm(lambda t, y, _: model.K * (model.Linf - y))
    steps = diffrax.PIDController(1e-8, 1e-8)
    path = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 10, 0.1, bertalanffy(0, model.Linf, model.K, model.t0, jnp),
        saveat=diffrax.SaveAt(ts=age), stepsize_controller=steps, max_steps=64,
    )  # fmt: skip
    return jax.scipy.stats.norm.logpdf(length, path.ys, model.sigma)


def test_a_users_diffrax_model_has_a_gradient_and_fails_alone():
    def rate(K, length):
        start = eqx.tree_at(lambda model: model.K, START, K)
        found = fitting.solve(start, by_diffrax, (AGE, length), bounds=POSITIVE, starts=1)
        return found.parameters["K"], found.converged

    both = jax.vmap(jax.value_and_grad(rate, 1, has_aux=True), (0, None))
    (found, converged), gradient = quick_jit(both)(np.array([0.2, 1e4]), LENGTH)
    change = RNG.normal(size=len(AGE))
    expected = slope(lambda h: by_scipy(length=LENGTH + h * change)[0][1])
    assert converged.tolist() == [True, False]
    assert found[0] == pytest.approx(by_scipy()[0][1], rel=1e-5)
    assert gradient[0] @ change == pytest.approx(expected, rel=1e-3)
    assert "host callback" not in stalls(jax.jit(rate), 0.2, LENGTH)


def test_pure_fits_and_their_gradients_would_not_stall_a_gpu(fit, float32):
    def own(length):
        return fitting.solve(START, log_likelihood, (AGE, length), bounds=POSITIVE)

    for solve in (own, lambda length: fit.solve(size=length)):
        rate = jax.value_and_grad(lambda y, s=solve: s(y).parameters["K"])
        assert not stalls(jax.jit(rate), LENGTH)


AGES = np.repeat(np.arange(1.0, 11), 24)
HALF = np.arange(len(AGES)) % 2
SIZES = survey(AGES) + 4 * HALF
UNAGED = np.where((SIZES > 45) & (np.arange(len(AGES)) % 3 > 0), np.nan, AGES)
MEANS = {"count": np.full(10, 24), "sd": np.linspace(1, 3, 10)}
OPTIONS = {
    "putter": (AGES, SIZES**3, {"model": "parks"}),
    "on an edge": (AGES, SIZES**3, {"model": "richards"}),
    "fixed": (AGES, SIZES, {"kind": "length", "fixed": {"t0": 0}}),
    "student": (AGES, SIZES, {"kind": "length", "error": "student", "fixed": {"nu": 4}}),
    "gear": (AGES, SIZES, {"kind": "length", "spread": "cv", "selection": (20, 30)}),
    "stratified": (UNAGED, SIZES, {"kind": "length", "stratified": 15}),
    "covariate": (AGES, SIZES, {"kind": "length", "covariates": {"Linf": {"half": HALF}}}),
    "means": (AGES[::24], SIZES[::24] ** 3, MEANS),
}


def same(found, fit, within=2e-3):
    assert found.converged
    assert found.log_likelihood == pytest.approx(fit.statistics["log_likelihood"], abs=within)
    assert found.standard_errors == pytest.approx(fit.standard_errors, rel=1e-2, nan_ok=True)
    for name, value in {**found.parameters, **found.derived}.items():
        if (error := fit.standard_errors[name]) >= 0:
            assert abs(value - {**fit.parameters, **fit.derived}[name]) <= 10 * within * error, name


@pytest.mark.parametrize("name", OPTIONS)
def test_a_growth_refit_is_a_new_fit_with_the_same_options(name):
    age, size, options = OPTIONS[name]
    make = functools.partial(growth.fit, age, **options)
    other = size * RNG.lognormal(0, 0.02, len(size))
    if name == "stratified":  # whose quotas stay as they were
        other = np.where(other // 15 == size // 15, other, size)
    same(make(size).solve(size=other), make(other))


def test_a_groups_refit_takes_its_own_rows_or_the_whole_column():
    fit = growth.compare(AGES, SIZES, kind="length", models=["von-bertalanffy"], by=HALF)[1]
    other = survey(AGES)
    for size in (other, other[HALF == 1]):
        check(fit.solve(size=size), by_scipy(AGES[HALF == 1], other[HALF == 1]))


def test_groups_that_share_a_parameter_are_simulated_and_solved_together():
    def shared(size):
        by = np.sort(HALF)
        ages = np.concatenate([AGES[HALF == 0], AGES[HALF == 1]])
        fits = growth.compare(ages, size, kind="length", models=["von-bertalanffy"], by=by)
        return fitting.share(fits, ["K"])[1]

    fit = shared(np.concatenate([SIZES[HALF == 0], SIZES[HALF == 1]]))
    new = fit.simulate(0)
    same(fit.solve(**new), shared(new["size"]))


def test_a_refit_runs_inside_shard_map(fit):
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "sets"), jax.sharding.PartitionSpec("sets")
    rates = jax.vmap(lambda size: fit.solve(size=size).parameters["K"])
    found = quick_jit(jax.shard_map(rates, mesh=mesh, in_specs=split, out_specs=split))(OTHER[None])
    assert found[0] == pytest.approx(by_scipy(length=OTHER)[0][1])


def test_a_wild_trial_does_not_pass_for_convergence(float32):
    def solve(K):
        start = growth.VonBertalanffy(Linf=50.0, K=K, t0=0.0)
        return fitting.solve(start, lambda m, y: -((y - m(AGE)) ** 2) / 8, LENGTH, starts=1)

    found = jax.device_get(quick_jit(jax.vmap(solve))(np.geomspace(0.02, 2, 40)))
    K, error = found.parameters["K"], found.standard_errors["K"]
    assert found.converged.all()
    # One start may end on the plateau of a very large K, which its standard error then shows.
    assert K[error < K] == pytest.approx(by_scipy()[0][1], rel=1e-3)
    assert np.mean(error < K) > 0.9


def test_a_model_keeps_its_leaves_that_are_not_arrays():
    start = Curve(50.0, 0.2, 0.0, 3.0, ("trout", 3))
    found = fitting.solve(start, log_likelihood, (AGE, LENGTH), bounds=POSITIVE, starts=1)
    check(found, by_scipy())
    assert found.model.notes == ("trout", 3)


@pytest.mark.parametrize("model", ["fabens", "francis", "random-asymptote"])
def test_a_refit_of_tags_is_a_new_fit_and_has_its_derivative(model):
    rng = np.random.default_rng(1)
    top, liberty = rng.normal(60, 5, 120), rng.uniform(0.5, 3, 120)
    first = bertalanffy(age := rng.lognormal(1, 0.3, 120), top, 0.3, 0) + rng.normal(0, 1, 120)
    second = bertalanffy(age + liberty, top, 0.3, 0) + rng.normal(0, 1, 120)
    second[3] = np.nan  # a fish that was not recaptured
    change = rng.normal(size=120)

    def make(h):
        return tags.fit(first, second + h * change, liberty, model=model, reference=(25, 45))

    def rate(h, fit=make(0)):  # noqa: B008
        found = fit.solve(recaptured=second + h * change)
        return {**found.parameters, **found.derived}["K"], found

    found, whole = quick_jit(jax.jacfwd(rate, has_aux=True))(0.1)
    same(whole, make(0.1))
    rates = slope(lambda h: {**(fit := make(0.1 + h)).parameters, **fit.derived}["K"], 0.02)
    assert found == pytest.approx(rates, rel=2e-2)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"size": np.ones((2, 60))}, "each of the 60 rows.*jax.vmap"),
        ({"row_weights": np.ones(3)}, "row_weights must hold one number for each of the 60"),
        ({"age": np.ones(7)}, "Give size for those rows too"),
        ({"size": np.ones(7)}, "size has 7 rows, where the fit had 60"),
        ({"tally": np.ones(60)}, "tally was settled"),
        ({"length": np.ones(60)}, "'length'.*size"),
        ({"optimizer": "adam"}, "one from optax"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(fit, arrays, words):
    with pytest.raises(InputError, match=words):
        fit.solve(**arrays)


def test_a_wrong_shape_is_refused_when_it_is_traced(fit, tmp_path):
    own = fitting.fit(START, log_likelihood, (AGE, LENGTH), bounds=POSITIVE)
    with pytest.raises(InputError, match=r"shapes \(\(60,\), \(60,\)\)"):
        jax.jit(lambda y: own.solve(data=(AGE, y)))(LENGTH[:5])
    with pytest.raises(InputError, match="Do not sum it"):
        jax.jit(lambda y: fitting.solve(START, lambda m, y: m.K * y.sum(), y))(LENGTH)
    fitting.save(tmp_path / "fit.json", fit)
    with pytest.raises(InputError, match="saved or calibrated fit does not hold"):
        fitting.load(tmp_path / "fit.json")[0].solve()


@pytest.mark.parametrize("bounds", [POSITIVE, {"sigma": (0, None)}], ids=["logged", "plain"])
def test_one_rule_decides_the_status_by_either_door(bounds):
    bonito = data.size_at_age("Bonito", "age", "fl")
    for age, length, status in (*bonito, "unidentified"), (AGE, LENGTH, "ok"):
        built_in = growth.fit(age, length, kind="length")
        own = fitting.fit(START, log_likelihood, (age, length), bounds=bounds)
        assert own.parameters["Linf"] == pytest.approx(built_in.parameters["Linf"], rel=1e-4)
        assert own.status == built_in.status == status
