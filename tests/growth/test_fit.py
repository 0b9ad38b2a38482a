"""What a fit promises on any data: the optimum, its errors, and an honest status."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit, least_squares

from ayujax import InputError, growth
from ayujax.fitting._solve import _search
from ayujax.fitting._solve._multistart import Schedule
from ayujax.growth._models._presets import PRESETS
from tests import data


def bertalanffy(t, Linf, K, t0):
    return Linf * -np.expm1(-K * (t - t0))


def fish(ages=range(1, 13), each=15, seed=0, t0=-0.5, noise=0.08):
    age = np.repeat(np.array(ages, float), each)
    scatter = np.random.default_rng(seed).lognormal(0, noise, len(age))
    length = bertalanffy(age, 60, 0.3, t0) * scatter
    return age, length, 0.01 * length**3


@pytest.mark.parametrize("model", PRESETS)
def test_noise_free_curves_are_recovered(model):
    truth = {"linear": (0, 0), "power-law": (0.4, 0.4), "bounded-exponential": (0, 1)}
    truth |= {"von-bertalanffy": (2 / 3, 1), "generalised-von-bertalanffy": (0.4, 1)}
    truth |= {"west": (0.75, 1), "logistic": (1, 2), "richards": (1, 1.6), "gompertz": (1, 1)}
    truth |= {"generalised-gompertz": (0.6, 0.6), "parks": (1.2, 1.2 + 1 / 3), "putter": (0.5, 1.3)}
    (a, b), age = truth[model], np.arange(1.0, 15)
    damping = (
        0
        if model in ("linear", "power-law")
        else 0.9 / (np.expm1(3 * (b - a)) / (b - a) if b > a else 3)
    )
    curve = growth.Putter(a=a, b=b, m0=5, rate0=0.9, damping=damping, age0=1)
    fit = growth.fit(age, curve(age), model=model)
    assert fit.status == "ok"
    expected = {name: float(getattr(curve, name)) for name in fit.parameters}
    assert fit.parameters == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_no_scipy_start_beats_the_search(seed):
    rng = np.random.default_rng(seed)
    age, _, mass = fish(np.sort(rng.choice(20, 8, replace=False)), 4, seed, noise=0.2)
    fit = growth.fit(age, mass, model="richards")

    def residuals(x):
        top, K, ti, d = x[0], np.exp(x[1]), x[2], np.exp(x[3])
        return top - np.logaddexp(0, x[3] - K * (age - ti)) / d - np.log(mass)

    starts = rng.uniform([6, -3, 0, -3], [9, 1, 10, 2], (25, 4))
    bounds = [0, -8, -99, -12], [20, 4, 99, np.log(20)]
    best = min(2 * least_squares(residuals, x, bounds=bounds).cost for x in starts)
    assert np.sum(np.log(fit.model(age) / mass) ** 2) <= best * (1 + 1e-7)


@pytest.mark.parametrize("error", ["lognormal", "normal"])
def test_the_unit_of_mass_changes_nothing(error):
    age, _, grams = fish()
    kg, mg = (growth.compare(age, grams * unit, error=error) for unit in (1e-3, 1e3))
    for small, large in zip(kg, mg, strict=True):
        assert small.status == large.status
        assert small.statistics["weight"] == pytest.approx(large.statistics["weight"], abs=1e-7)
        assert small.parameters["b"] == pytest.approx(large.parameters["b"], rel=1e-4)
        np.testing.assert_allclose(1e6 * small.model(age[::15]), large.model(age[::15]), rtol=1e-5)


def test_summaries_give_the_fit_of_the_raw_fish():
    age, length, mass = fish()
    for size, options in ((length, {"kind": "length"}), (mass, {"geometric": True})):
        log = "geometric" in options
        classes = pd.Series(np.log(size) if log else size).groupby(age).agg(["mean", "std", "size"])
        mean = np.exp(classes["mean"]) if log else classes["mean"]
        summary = growth.fit(
            classes.index, mean, count=classes["size"], sd=classes["std"], **options
        )
        raw = growth.fit(age, size, kind=options.get("kind", "mass"))
        assert summary.statistics == pytest.approx(raw.statistics)
        assert summary.standard_errors == pytest.approx(raw.standard_errors, rel=1e-5)
    classes = pd.Series(mass).groupby(age).agg(["mean", "std", "size"])
    arithmetic = growth.fit(
        classes.index, classes["mean"], count=classes["size"], sd=classes["std"]
    )
    assert arithmetic.parameters == pytest.approx(raw.parameters, rel=0.01)


def test_thousands_of_distinct_ages_give_scipys_estimates_and_errors():
    age, length, _ = fish(np.random.default_rng(0).uniform(0.5, 12, 3000), 1)
    fit = growth.fit(age, length, kind="length")
    best, covariance = curve_fit(bertalanffy, age, length, (60, 0.3, 0), xtol=1e-13, ftol=1e-13)
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "kind", "name"),
    [("putter", "mass", name) for name in ("a", "b", "p", "q", "m0", "asymptote")]
    + [("gompertz", "mass", "p"), ("gompertz", "mass", "q"), ("richards", "length", "ti")]
    + [("von-bertalanffy", "length", name) for name in ("Linf", "K", "t0", "L0")],
)
def test_fixing_a_parameter_at_its_estimate_gives_the_same_fit(model, kind, name):
    age, length, mass = fish(noise=0.02)
    size = mass if kind == "mass" else length
    free = growth.fit(age, size, model=model, kind=kind)
    value = {**free.parameters, **free.derived}[name]
    held, moved = (
        growth.fit(age, size, model=model, kind=kind, fixed={name: v}) for v in (value, 1.1 * value)
    )
    assert held.statistics["lfss"] == pytest.approx(free.statistics["lfss"], rel=1e-5)
    assert held.statistics["k"] == free.statistics["k"] - 1
    assert moved.statistics["lfss"] > free.statistics["lfss"]
    assert getattr(moved.model, name) == pytest.approx(1.1 * value)
    assert moved.standard_errors[name] == 0


def test_three_ages_are_too_few_and_are_never_ranked():
    age, _, mass = (column[:28] for column in fish((2, 3, 4), 10))
    fits = {fit.name: fit for fit in growth.compare(age, mass)}
    for name in ("von-bertalanffy", "putter"):
        assert fits[name].status == "too-few-data"
        assert np.isnan([fits[name].statistics[s] for s in ("paic", "pprob", "weight")]).all()
    assert growth.sigmoid_test(age, mass).sigmoid is None


@pytest.mark.parametrize("kind", ["length", "mass"])
def test_old_fish_alone_and_falling_sizes_are_flagged(kind):
    column = 1 if kind == "length" else 2
    for seed in range(3):
        old = fish(range(14, 24), seed=seed)
        assert growth.fit(old[0], old[column], kind=kind).status == "unidentified"
    sample = fish()
    for fit in growth.compare(13 - sample[0], sample[column], kind=kind):
        assert fit.status == "unidentified"
        assert "do not rise with age" in fit.warnings[0]


def test_a_positive_t0_is_reported_and_gives_size_zero_at_age_zero():
    age, length, mass = fish(range(2, 12), t0=0.8)
    for fit in (growth.fit(age, length, kind="length"), growth.fit(age, mass)):
        assert fit.model(0.0) == 0
        assert "is positive" in fit.warnings[0]


def test_von_bertalanffy_follows_its_formula_below_zero_as_r_does():
    age = np.repeat(np.arange(0.0, 10), 3)
    length = 60 / (1 + np.exp(-1.2 * (age - 3))) + np.tile([-0.5, 0, 0.5], 10)
    fit = growth.fit(age, length, kind="length")
    best, _ = curve_fit(bertalanffy, age, length, (60, 0.3, 0), xtol=1e-13, ftol=1e-13)
    assert best[2] > 0
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-5)


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(_search, "Schedule", functools.partial(Schedule, iterations=0))
    age, _, mass = fish()
    fit = growth.compare(age, mass, models=["gompertz", "linear"])[0]
    assert fit.status == "not-converged"
    assert np.isnan(fit.statistics["weight"])
    assert "estimate " not in fit.summary()


def test_fits_use_float64_and_leave_the_callers_precision_alone(float32):
    age, length, _ = fish()
    fit = growth.fit(age, length, kind="length")
    best, _ = curve_fit(bertalanffy, age, length, (60, 0.3, 0), xtol=1e-13, ftol=1e-13)
    assert pytest.approx(best[1], rel=1e-7) == fit.model.K
    assert fit.model(age).dtype == np.float32
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"size": [1, np.nan, 3]}, "size is missing or infinite in 1 of 3 rows, first at index 1"),
        ({"size": [1, 0, 3]}, "size is 0 or less"),
        ({"size": [1, 2]}, "size has 2 values"),
        ({"age": [2, 2, 2]}, "all of one age"),
        ({"model": "bertalanffy"}, "Did you mean 'von-bertalanffy'"),
        ({"fixed": {"t0": 0}}, "no free parameter"),
        ({"kind": "length", "error": "lognormal", "fixed": {"t0": 2}}, "positive, finite size"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, words):
    with pytest.raises(InputError, match=words):
        growth.fit(**{"age": [1, 2, 3], "size": [1, 2, 3], **options})


def test_every_curve_holds_a_length_at_birth():
    age, length = pd.read_csv(data.case("birth")).to_numpy().T
    fits = {fit.name: fit for fit in growth.compare(age, length, kind="length", fixed={"L0": 12})}
    for fit in fits.values():
        assert fit.model(0.0) == pytest.approx(12)
    gompertz = fits["gompertz"]
    found = gompertz.parameters["Linf"], gompertz.parameters["K"], gompertz.statistics["aicc"]
    np.testing.assert_allclose(found, [56.73, 0.472, 75.93], rtol=1e-3)


@pytest.mark.parametrize("fixed", [{"t0": 0}, {"L0": 0}])
def test_a_model_that_cannot_hold_a_value_says_so_and_is_not_ranked(fixed):
    age, length, _ = fish()
    held, free = growth.compare(
        age, length, kind="length", models=["von-bertalanffy", "gompertz"], fixed=fixed
    )
    assert (held.model.t0, held.statistics["weight"]) == (0, 1)
    assert np.isnan([free.statistics["weight"], free.statistics["pprob"]]).all()
    assert f"cannot hold {min(fixed)}" in free.warnings[0]


def test_richards_reaches_between_gompertz_and_von_bertalanffy():
    fits = growth.compare(*pd.read_csv(data.case("richards_between")).to_numpy().T, kind="length")
    best = max(fits, key=lambda fit: fit.statistics["weight"])
    assert (best.name, best.status) == ("richards", "ok")
    found = [*(best.parameters[name] for name in ("Linf", "K", "d")), best.statistics["aicc"]]
    np.testing.assert_allclose(found, [70.0, 0.350, -0.600, 48.2], rtol=2e-3)
    assert best.model(best.model.age_at(30.0)) == pytest.approx(30)


@pytest.mark.parametrize("model", ["generalised-gompertz", "parks", "putter"])
def test_a_curve_that_blows_up_just_after_the_oldest_age_is_still_found(model):
    age = np.repeat([5.0, 12, 14, 16, 18, 20, 22, 23], 2)
    mass = np.exp(np.repeat([1.9, 2, 2, 2.1, 2, 1.9, 2.2, 2.9], 2) + np.tile([-0.1, 0.1], 8))
    nested, fit = (growth.fit(age, mass, model=name) for name in ("power-law", model))
    assert fit.status != "not-converged"
    assert fit.statistics["lfss"] <= nested.statistics["lfss"] + 1e-6
    misses = np.log(fit.model(age) / mass)
    assert misses @ misses == pytest.approx(fit.statistics["lfss"] + 0.16, rel=1e-4)
