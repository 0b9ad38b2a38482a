"""A user's curve, or any module with a log-likelihood, gets every tool."""

import copy
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import optimize, special, stats

from ayujax import InputError, fitting, growth, lengths, spectrum, tags

RNG = np.random.default_rng(0)
AGE = np.repeat(np.arange(1.0, 13), 10)
LENGTH = 70 * AGE**2 / (16 + AGE**2) + RNG.normal(0, 1.5, len(AGE))
X = np.linspace(0, 2, 200)
COUNTS = RNG.poisson(np.exp(0.5 + 0.8 * X))
SHIFT = np.zeros(1)


class Hill(growth.GrowthCurve):
    top: jax.Array
    half: jax.Array
    power: jax.Array

    def __call__(self, age):
        return self.top * age**self.power / (self.half**self.power + age**self.power)


class Line(eqx.Module):
    level: jax.Array
    slope: jax.Array

    def __call__(self, x):
        return jnp.exp(self.level + self.slope * x)


def of_counts(line, x, y):
    return poisson.logpmf(y, line(x + SHIFT))


@pytest.fixture(scope="module")
def hill():
    start = Hill(500.0, 0.5, 1.0)
    positive = dict.fromkeys(["top", "half", "power"], (0, None))
    return growth.fit(AGE, LENGTH, kind="length", model=start, bounds=positive)


@pytest.fixture(scope="module")
def counts():
    return fitting.fit(Line(0.0, 0.0), of_counts, (X, COUNTS))


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-7), (False, 2e-3)])
def test_a_curves_landmarks_are_found_from_its_values(x64, rtol):
    with jax.enable_x64(x64):
        curve, sizes = Hill(70.0, 400.0, 2.0), np.array([1.0, 35, 69, 71])
        assert curve.asymptote == pytest.approx(70, rtol)
        np.testing.assert_allclose(curve.inflection, [400 / np.sqrt(3), 70 / 4], rtol)
        ages = 400 * np.sqrt(sizes[:3] / (70 - sizes[:3]))
        np.testing.assert_allclose(curve.age_at(sizes), [*ages, np.inf], rtol)
        slope = jax.grad(lambda half: Hill(70.0, half, 2.0).inflection.age)(400.0)
        assert slope == pytest.approx(1 / np.sqrt(3), rtol)
        assert Hill(70.0, 3.0, 1.0).inflection == (0, 0)
        assert Hill(70.0, 3.0, 0.5).asymptote == pytest.approx(70, rtol)


def test_an_own_curve_reaches_scipys_fit_from_a_poor_start(hill):
    def formula(age, top, half, power):
        return top / (1 + (half / age) ** power)

    best, covariance = optimize.curve_fit(formula, AGE, LENGTH, (70, 4, 2), xtol=1e-13, ftol=1e-13)
    assert hill.status == "ok"
    np.testing.assert_allclose(list(hill.parameters.values()), best, rtol=1e-6)
    np.testing.assert_allclose(hill.covariance, covariance, rtol=1e-4)
    _, half, power = best
    bend = half * ((power - 1) / (power + 1)) ** (1 / power)
    assert hill.derived["inflection_age"] == pytest.approx(bend, rel=1e-6)
    assert fitting.intervals(hill)["asymptote"] == pytest.approx(
        fitting.intervals(hill)["top"], 1e-4
    )
    draws = fitting.bootstrap(hill)
    assert draws.values["half"].std() == pytest.approx(hill.standard_errors["half"], rel=0.2)
    lower, upper = draws.band([3.0, 9], prediction=True)
    np.testing.assert_allclose(upper - lower, 2 * 1.96 * hill.statistics["sigma"], rtol=0.06)


def test_an_own_likelihood_is_the_poisson_regression(counts):
    design, best = np.c_[np.ones_like(X), X], np.zeros(2)
    for _ in range(40):
        information = design.T * np.exp(design @ best) @ design
        best += np.linalg.solve(information, design.T @ (COUNTS - np.exp(design @ best)))
    assert (counts.status, counts.n) == ("ok", 200)
    np.testing.assert_allclose(list(counts.parameters.values()), best, rtol=1e-6)
    np.testing.assert_allclose(counts.covariance, np.linalg.inv(information), rtol=1e-5)
    for end in fitting.intervals(counts)["slope"]:
        level = np.log(COUNTS.sum() / np.exp(end * X).sum())
        held = stats.poisson.logpmf(COUNTS, np.exp(level + end * X)).sum()
        assert 2 * (counts.statistics["log_likelihood"] - held) == pytest.approx(3.8415, rel=2e-3)


def test_a_posterior_says_that_a_frequency_has_an_alias():
    def log_likelihood(wave, t, y):
        return norm.logpdf(y, jnp.cos(2 * jnp.pi * wave["f"] * t), 0.3)

    t = np.arange(30.0)
    y = np.cos(2 * np.pi * 0.2 * t) + np.random.default_rng(0).normal(0, 0.3, 30)
    fit = fitting.fit({"f": 0.21}, log_likelihood, (t, y), bounds={"f": (0, 1)})
    found = fitting.posterior(fit, chains=2, draws=200, warmup=200)
    assert f"another mode, near f = {1 - fit.parameters['f']:.4g}" in found.warnings[0]
    assert "agree" not in found.method


def test_draws_predictions_and_residuals_follow_from_the_likelihood_alone(counts):
    draws, bayes = fitting.bootstrap(counts), fitting.posterior(counts, chains=2)
    for found in (draws, bayes):
        assert found.values["slope"].std() == pytest.approx(
            counts.standard_errors["slope"], rel=0.15
        )
    assert bayes.loo()["elpd"] == pytest.approx(counts.statistics["log_likelihood"] - 2, abs=1)
    mean = np.asarray(counts.model(X))
    band = np.ravel(draws.band(2.0, prediction=True))
    np.testing.assert_allclose(band, stats.poisson.ppf([0.025, 0.975], mean[-1]), atol=1)
    places = special.ndtr(fitting.residuals(counts))
    assert (stats.poisson.cdf(COUNTS - 1, mean) <= places + 1e-9).all()
    assert (places <= stats.poisson.cdf(COUNTS, mean) + 1e-9).all()


def test_the_likelihoods_of_two_data_sets_add():
    y = 0.5 + 0.8 * X[::10] + np.random.default_rng(1).normal(0, 0.1, 20)

    def of_logs(line, x, y):
        return norm.logpdf(y, line.level + line.slope * x, 0.1)

    def total(x):
        by_counts = stats.poisson.logpmf(COUNTS, np.exp(x[0] + x[1] * X)).sum()
        return -by_counts - stats.norm.logpdf(y, x[0] + x[1] * X[::10], 0.1).sum()

    fit = fitting.fit(Line(0.0, 0.0), [of_counts, of_logs], [(X, COUNTS), (X[::10], y)])
    best = optimize.minimize(total, [0.5, 0.8], method="Nelder-Mead", tol=1e-10)
    assert (fit.n, fit.statistics["log_likelihood"]) == (220, pytest.approx(-best.fun))
    assert fitting.bootstrap(fit).values["slope"].std() == pytest.approx(
        fit.standard_errors["slope"], rel=0.3
    )
    expected = (y - best.x[0] - best.x[1] * X[::10]) / 0.1
    np.testing.assert_allclose(fitting.residuals(fit)[200:], expected, atol=2e-3)


class ByDiffrax(growth.GrowthCurve):
    """Its default adjoint has no forward mode, and it raises an error if its steps run out."""

    Linf: jax.Array
    K: jax.Array
    L0: jax.Array

    def __call__(self, age):
        term = diffrax.ODETerm(lambda _, length, __: self.K * (self.Linf - length))
        steps = diffrax.PIDController(rtol=1e-8, atol=1e-8)
        options = {"saveat": diffrax.SaveAt(ts=age), "stepsize_controller": steps, "max_steps": 64}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 12, 0.1, self.L0, **options).ys


def test_a_diffrax_curve_gives_the_fit_of_its_closed_form():
    start, bounds = ByDiffrax(50.0, 0.5, 1.0), {"K": (0, None)}
    fit = growth.fit(AGE, LENGTH, kind="length", model=start, bounds=bounds)
    exact = growth.fit(AGE, LENGTH, kind="length")
    assert fit.status == "ok"
    assert fit.parameters["K"] == pytest.approx(exact.parameters["K"], rel=1e-5)
    assert fit.standard_errors["K"] == pytest.approx(exact.standard_errors["K"], rel=1e-3)


def test_a_likelihood_is_read_afresh_and_compiled_once(counts, monkeypatch, compilations):
    monkeypatch.setitem(globals(), "SHIFT", np.ones(1))
    with compilations() as found:
        moved = fitting.fit(Line(0.0, 0.0), of_counts, (X, COUNTS))
    assert not found
    level, slope = counts.parameters.values()
    assert moved.parameters == pytest.approx({"level": level - slope, "slope": slope}, rel=1e-5)


def test_a_calibration_reads_its_loss_afresh(monkeypatch):
    def loss(line):
        return jnp.sum((line.level - SHIFT) ** 2 + line.slope**2)

    for level in (60.0, 90.0):
        monkeypatch.setitem(globals(), "SHIFT", np.array([level]))
        assert fitting.calibrate(Line(1.0, 1.0), loss).parameters["level"] == pytest.approx(level)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_copied_fit_keeps_its_tools(duplicate, hill, counts):
    day = np.repeat(np.arange(10.0, 181, 12), 20)
    mass = np.random.default_rng(0).gamma(8, 7, len(day)) * special.expit(0.05 * day - 3)

    for fit in (growth.fit(AGE, LENGTH, kind="length"), spectrum.fit(day, mass), hill, counts):
        again, before = (fitting.bootstrap(f, draws=20).values for f in (duplicate(fit), fit))
        np.testing.assert_equal(again, before)


def test_an_own_fit_saves_and_loads_given_its_class(hill, counts, tmp_path):
    path = tmp_path / "fit.json"
    fitting.save(path, [hill, counts])
    with pytest.raises(InputError, match=r"load\(path, \[Hill, Line\]\)"):
        fitting.load(path, Hill)
    for loaded, fit in zip(fitting.load(path, [Hill, Line]), (hill, counts), strict=True):
        assert eqx.tree_equal(loaded.model, fit.model)
        assert fitting.intervals(loaded) == fitting.intervals(fit, "wald")


def test_edges_and_what_the_data_cannot_tell_are_said():
    bounded = fitting.fit(Line(0.0, 0.1), of_counts, (X, COUNTS), bounds={"slope": (0, 0.5)})
    assert (bounded.status, bounded.parameters["slope"]) == ("edge", 0.5)
    assert fitting.intervals(bounded)["slope"].upper == 0.5
    held = fitting.fit(Line(0.0, 0.1), of_counts, (X, COUNTS), fixed={"slope": 0.5})
    assert held.parameters == pytest.approx(bounded.parameters)
    assert held.standard_errors["slope"] == 0
    assert fitting.fit(Line(0.0, 0.1), of_counts, (0 * X + 1, COUNTS)).status == "unidentified"


@pytest.mark.parametrize(
    ("likelihood", "words"),
    [
        (lambda line, x, y: of_counts(line, x, y).sum(), "Do not sum it"),
        (
            lambda line, x, y: jnp.log(x) + line.slope,
            "not finite in 1 of 200 rows, first at index 0",
        ),
    ],
)
def test_a_bad_likelihood_is_refused_with_its_cause(likelihood, words):
    with pytest.raises(InputError, match=words):
        fitting.fit(Line(0.0, 0.0), likelihood, (X, COUNTS))


class Polynomial(growth.GrowthCurve):
    z: jax.Array
    shift: jax.Array = 0.0

    def __call__(self, age):
        return self.z[0] + self.z[1] * age + self.z[2] * age**2 + self.shift


def of_lengths(curve, age, length):
    return norm.logpdf(length, curve(age), 2.0)


@pytest.mark.parametrize("fixed", [["z[1]", "shift"], {"z[1]": 9.0, "shift": 1.0}])
@pytest.mark.parametrize(
    "fitter",
    [
        lambda start, **held: growth.fit(AGE, LENGTH, kind="length", model=start, **held),
        lambda start, **held: fitting.fit(start, of_lengths, (AGE, LENGTH), **held),
        lambda start, **held: fitting.calibrate(
            start, lambda curve: -of_lengths(curve, AGE, LENGTH).sum(), **held
        ),
    ],
)
def test_a_parameter_is_held_by_the_name_that_a_summary_prints(fitter, fixed):
    slope, shift = fixed.values() if isinstance(fixed, dict) else (10.0, 0.0)
    fit = fitter(Polynomial(np.array([1, 10, -0.3])), fixed=fixed, bounds={"z[2]": (None, 0)})
    level, bend = np.linalg.lstsq(np.c_[AGE**0, AGE**2], LENGTH - slope * AGE - shift)[0]
    np.testing.assert_allclose([*fit.model.z, fit.model.shift], [level, slope, bend, shift], 1e-5)
    assert fit.standard_errors.get("z[1]", 0) == 0
    with pytest.raises(InputError, match=r"'z\[3\]'.*z\[2\]"):
        fitter(Polynomial(np.ones(3)), fixed=["z[3]"])


def test_a_name_without_a_value_holds_an_estimate_or_asks_for_a_value(counts):
    held = fitting.refit(counts, fixed=["slope"])
    assert held.parameters == pytest.approx(counts.parameters)
    assert held.standard_errors["slope"] == 0
    for call in (
        lambda: growth.fit(AGE, LENGTH, fixed=["K"]),
        lambda: tags.fit(LENGTH, LENGTH + 1, AGE, fixed=["K"]),
        lambda: lengths.fit(AGE, LENGTH, fixed="K"),
    ):
        with pytest.raises(InputError, match="Give the value at which to hold K"):
            call()


class Ricker(eqx.Module):
    level: jax.Array
    crowding: jax.Array
    sigma: jax.Array


def of_recruits(model, spawners, recruits):
    return norm.logpdf(
        jnp.log(recruits / spawners), model.level - model.crowding * spawners, model.sigma
    )


def test_intervals_are_students_if_an_own_likelihood_estimates_its_spread():
    spawners = np.linspace(100, 3000, 30)
    ratio = 1.5 - 1e-3 * spawners + np.random.default_rng(0).normal(0, 0.5, 30)
    data, start = (spawners, spawners * np.exp(ratio)), Ricker(1.0, 1e-3, 1.0)
    line = stats.linregress(-spawners, ratio)
    fit = fitting.fit(start, of_recruits, data, bounds={"sigma": (0, None)})
    exact = stats.t.interval(0.95, 28, line.slope, line.stderr)
    for method in ("wald", "profile"):
        assert fitting.intervals(fit, method)["crowding"] == pytest.approx(exact, rel=2e-4)
    known = fitting.refit(fit, fixed={"sigma": 0.5})
    exact = stats.norm.interval(0.95, line.slope, 0.5 / spawners.std() / np.sqrt(30))
    assert fitting.intervals(known)["crowding"] == pytest.approx(exact, rel=2e-4)


def of_a_random_walk(model, y):
    def step(state, seen):
        mean, variance = state
        total = variance + jnp.exp(model.level)
        gain = variance / total
        state = mean + gain * (seen - mean), (1 - gain) * variance + jnp.exp(model.slope)
        return state, norm.logpdf(seen, mean, jnp.sqrt(total))

    return jax.lax.scan(step, (0.0, 1.0), y)[1]


def test_the_tools_say_when_rows_depend_on_each_other(counts):
    steps, errors = np.random.default_rng(0).normal(size=(2, 100))
    fit = fitting.fit(Line(0.0, 0.0), of_a_random_walk, (steps.cumsum() + errors,))
    with pytest.raises(InputError, match="depends on the responses of other rows"):
        fitting.residuals(fit)
    draws = fitting.bootstrap(fit, draws=20)
    assert "taken to be independent" in draws.method
    assert "as in a time series" in draws.warnings[0]
    assert not fitting.bootstrap(counts, draws=20).warnings
