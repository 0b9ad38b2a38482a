"""From a fit and a count to a rule, its intervals and its sensitivities."""

import dataclasses
import itertools
import json

import equinox as eqx
import numpy as np
import pytest
from scipy import stats

from ayujax import InputError, fitting, harvest, published, report, spectrum
from ayujax.harvest import Fishery, Stock
from tests.harvest.exact import Chain, exact, power
from tests.harvest.literal import mean_weight
from tests.samples.cohorts import weighings

COHORT = published.model("hii-2025")


@pytest.fixture(scope="module")
def fit():
    """Timed by the day of the year."""
    day, mass = weighings(np.random.default_rng(0))
    dates = np.datetime64("2025-05-01") + day.astype(int)
    return spectrum.fit(spectrum.seasons(dates, origin="01-01"), mass)


def test_a_fishery_takes_its_season_dates_and_warnings_from_a_fit(fit):
    fishery = Fishery(fit)
    assert (fishery.start, fishery.end, fishery.warnings) == (130, 298, ())
    assert Fishery(fit, start="07-01", end="1 October 2025").end == 273
    with pytest.warns(UserWarning, match="extrapolated"):
        assert "days 130 to 298" in Fishery(fit, end=320).warnings[0]
    with pytest.warns(UserWarning, match="Give Fishery the fit"):
        Fishery(fit.model)
    with pytest.warns(UserWarning, match="Cohorts are mixed"):
        Fishery(dataclasses.replace(fit, warnings=("Cohorts are mixed.",)))
    with pytest.raises(InputError, match="no calendar"):
        Fishery(COHORT, start="07-01")


def test_advice_has_a_report_in_python(fit, tmp_path):
    advice = harvest.advise(Fishery(fit, dt=0.1), eta=0.6, draws=20, brief=True)
    page = report.write(advice, tmp_path, units={"mass": "g"}).read_text()
    assert "from 11 May to 26 October" in page
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved["intervals"]["catch"] == list(advice.intervals["catch"])


def test_ayus_values_are_listed_and_its_eggs_are_not_lent_to_other_fish(fit):
    fishery = Fishery(fit, stock=900, d=0, mortality=0)
    assert set(fishery.assumptions) == {"catch", "max_effort", "k", "gamma", "kappa", "mortality"}
    rule = harvest.ConstantEffort(0.1)
    assert harvest.simulate(fishery, rule, key=0, paths=2000).eggs is None
    seasons = harvest.simulate(fishery, rule, key=0, paths=2000, eggs_per_gram=3)
    assert seasons.eggs.mean == pytest.approx(1.5 * seasons.biomass.mean)


@pytest.mark.parametrize("mortality", [0, 0.003])
def test_every_sensitivity_matches_finite_differences(mortality):
    settings = {"start": 61.0, "end": 71.0, "stock": 110.0, "catch": 31.0, "max_effort": 1.0}
    settings |= {"d": 0.004, "k": 0.03, "gamma": 2.0, "kappa": 1.0, "mortality": mortality}
    at = settings | {"eta": 0.8, "psi": 1.5, **vars(COHORT.asymptote), **vars(COHORT.curve)}

    def results(x):
        law = type(COHORT.asymptote)(x["alpha"], x["beta"])
        cohort = spectrum.SizeSpectrum(law, spectrum.LogisticShare(x["f0"], x["r"], x["r1"]))
        fishery = Fishery(cohort, **{name: x[name] for name in settings}, dt=0.050001)
        opening = harvest.solve(fishery, eta=x["eta"], psi=x["psi"], times=1).opening
        return np.array([opening.value, opening.terminal_biomass, opening.catch])

    found = harvest.sensitivity(Fishery(COHORT, **settings, dt=0.050001), eta=0.8, psi=1.5)
    assert set(found) == {name for name, value in at.items() if value}
    for name, response in found.items():
        step = 1e-7 * at[name]
        slopes = (results(at) - results(at | {name: at[name] - step})) / step
        np.testing.assert_allclose(response, [at[name], *slopes], rtol=1e-3, err_msg=name)


@pytest.mark.parametrize(("eta", "psi"), [(0.8, 0), (0.8, -0.75), (5, 0)])
def test_no_rule_in_a_table_beats_the_best(eta, psi):
    settings = {"start": 0.0, "end": 60.0, "stock": 1000.0, "k": 0.004}
    fishery = Fishery(COHORT, **settings, dt=0.1)
    best = harvest.best_rule(fishery, eta=eta, psi=psi)
    chain = Chain(settings, depth=1)

    def values(rules):
        """By the explicit steps of the jump process, for all the rules at once."""
        start, effort, floor = np.transpose(rules)[:, :, None]
        state = np.repeat(chain.ending(power(psi))[0][:, None], len(rules), axis=1)
        for t in np.arange(599, -1, -1) / 10:
            visit = state[..., chain.after_visit] - state
            visit[0] += np.minimum(chain.x, chain.catch) * mean_weight(t)
            allowed = (t >= start - 0.05) * (chain.x >= floor)
            state += 0.1 * chain.rates(effort * allowed, visit, -state)
        return state[0, :, 1] + eta * state[1, :, 1] ** (1 / (psi + 1))

    rule = best.rule
    assert best.value == pytest.approx(values([(rule.start, rule.effort, rule.floor)])[0])
    table = list(itertools.product(range(0, 60, 6), np.arange(6) / 5, (0, 50, 100, 200, 400, 700)))
    assert values(table).max() < best.value * (1 + 2e-4)
    assert (rule.effort == 0) == (eta == 5)
    equilibrium = exact(settings, eta, power(psi), steps=600).value[0]
    assert best.loss == pytest.approx(1 - best.value / equilibrium, abs=1e-9)
    assert best.loss > -1e-9 or psi != 0
    assert (rule.floor > 0) == (psi < 0)


def test_a_rule_waits_for_its_day_and_stops_at_its_floor():
    rule = harvest.ConstantEffort(1, start=120, floor=3500)
    seasons = harvest.simulate(Fishery(COHORT, d=0, k=0), rule, key=0, paths=2000)
    assert seasons.stock.values == pytest.approx([3480])
    assert 520 * mean_weight(120) < seasons.catch.values.min()


def test_the_trade_off_turns_back_in_the_equations_themselves():
    """With no time step at all, a larger eta leaves less."""
    right = [exact({}, eta, power(-0.75)).terminal_biomass[0] for eta in (0.65, 0.7)]
    found = harvest.solve(Fishery(COHORT, dt=0.002), eta=[0.65, 0.7], psi=-0.75, times=1)
    assert right[1] < 0.75 * right[0]
    np.testing.assert_allclose(found.opening.terminal_biomass, right, rtol=2e-3)


def test_an_uncertain_stock_gives_the_results_at_its_own_quantiles():
    stock = Stock(8000, 800, survival=0.5)
    advice = harvest.advise(Fishery(COHORT, stock=stock, dt=0.1), eta=0.6, brief=True, draws=400)
    ends = stats.lognorm.ppf([0.025, 0.975], np.log(1.01) ** 0.5, scale=4000)
    right = [exact({"stock": round(end, 2)}, 0.6, power(0), steps=1200).opening for end in ends]
    for name, limits in zip(advice.intervals, np.transpose(right), strict=True):
        slack = np.ptp(limits) / 20  # the 2.5% point of 400 draws is good to a twentieth of that
        np.testing.assert_allclose(advice.intervals[name], limits, atol=slack, err_msg=name)


def test_a_saved_fits_errors_agree_with_its_bootstrap_and_are_ranked(fit, tmp_path):
    fitting.save(tmp_path / "fit.json", fit)
    fishery = Fishery(fitting.load(tmp_path / "fit.json")[0], start=200, dt=0.1)
    saved = harvest.advise(fishery, eta=0.6, draws=1000)
    drawn = harvest.advise(fishery, eta=0.6, cohorts=fitting.bootstrap(fit), draws=1000, brief=True)
    width = np.ptp(drawn.intervals["value"])
    np.testing.assert_allclose(
        saved.intervals["value"], drawn.intervals["value"], atol=0.15 * width
    )
    assert saved.doubts["value"]["growth"] == pytest.approx(width / 4, rel=0.2)
    stock = Stock(8000, 40, survival=0.5, survival_error=0.1)
    advice = harvest.advise(Fishery(fit, start=200, stock=stock, dt=0.1), eta=0.6)
    assert list(advice.doubts["value"]) == ["survival", "growth", "count"]
    assert "measuring survival" in advice.summary()
    lighter = eqx.tree_at(lambda f: f.spectrum, fishery, COHORT)
    assert not harvest.advise(lighter, eta=0.6, brief=True).intervals


def test_the_doubt_of_a_pessimist_holds_the_jumps_between_rungs():
    """One standard error either side of 4,000 fish happens to leave the same last few."""
    advice = harvest.advise(Fishery(COHORT, stock=Stock(4000, 200)), eta=0.6, psi=-0.75, brief=True)
    stocks = stats.lognorm.ppf((np.arange(23) + 0.5) / 23, 0.05, scale=4000).round()
    right = [exact({"stock": x}, 0.6, power(-0.75), steps=600).terminal_biomass[0] for x in stocks]
    # The standard deviation of 23 values is good to about 15%.
    assert advice.doubts["terminal_biomass"]["count"] == pytest.approx(np.std(right), rel=0.3)
