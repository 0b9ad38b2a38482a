import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from ayujax import InputError, fitting, tags
from tests import data
from tests.tags.simulated import returns


def table(name):
    return pd.read_csv(data.path(f"tags/{name}.csv"))


def assert_reproduces(fit, loss, **published):
    """Each is an estimate, or an estimate and its standard error."""
    assert -fit["log_likelihood"] == pytest.approx(loss, abs=1e-3)
    for name, reference in published.items():
        value, *error = np.atleast_1d(reference)
        assert fit["parameters"][name] == pytest.approx(value, rel=1e-3), name
        assert [fit["standard_errors"][name]][: len(error)] == pytest.approx(error, rel=0.01), name


def test_trout_match_nls(ayujax):
    options = "--released L1 --recaptured L2 --liberty dt --model fabens --json"
    (fit,) = ayujax("tags", data.path("tags/trout.csv"), options).json["fits"]
    assert_reproduces(fit, 483.3519, Linf=(671.358, 46.276), K=(0.271090, 0.04463))


def test_bonito_match_grotagplus_and_have_no_fabens_asymptote(ayujax):
    options = "--released L1 --recaptured L2 --from T1 --to T2 --reference 35 55 --json"
    run = ayujax("tags", data.path("tags/bonito.csv"), options)
    fits = {fit["model"]: fit for fit in run.json["fits"]}
    plain = {"g_alpha": (8.6051, 0.6865), "g_beta": (6.1972, 1.0289), "s": 0.9906, "nu": 0.4396}
    assert_reproduces(fits["francis"], 227.3031, **plain)
    biased = {"g_alpha": 11.0511, "g_beta": 8.3232, "s": 0.8055, "nu": 0.4275, "m": -0.5667}
    assert_reproduces(fits["francis+bias+outliers"], 217.4288, p=0, **biased)
    full = {"g_alpha": (11.0005, 0.7872), "g_beta": (7.4814, 0.8892), "s": 0.7571, "nu": 0.3532}
    full |= {"m": -0.7251, "u": 0.6598, "w": 0.6528, "p": 0}
    assert_reproduces(fits["francis+bias+outliers+season"], 205.3473, **full)
    assert fits["fabens"]["status"] == "unidentified"
    assert [name for name, fit in fits.items() if fit["preferred"]] == ["francis+bias+season"]
    assert fits.pop("random-asymptote")["weight"] is None
    assert sum(fit["weight"] for fit in fits.values()) == pytest.approx(1)


def test_the_random_asymptote_beats_laplaces_approximation_and_is_the_exact_integral():
    fish = table("simulated_lep")
    fit = tags.fit(fish.l1, fish.l2, fish.dt, model="random-asymptote")
    found = fit.parameters
    published = {"Linf": (99.2228, 0.8026), "Linf_sd": (5.0209, 0.4568), "K": (0.51662, 0.01478)}
    for name, (value, error) in published.items():
        assert found[name] == pytest.approx(value, abs=error / 4)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.15)
    others = np.log(found["age_median"]), found["age_spread"], found["measurement"]
    assert others == pytest.approx((0.47576, 0.53918, 1.9982), rel=0.05)
    assert -fit.statistics["log_likelihood"] < 3493.67

    z = np.linspace(-8, 8, 1601)[:, None]
    age = found["age_median"] * np.exp(found["age_spread"] * z)
    a, b = (-np.expm1(-found["K"] * t) for t in (age, age + fish.dt.to_numpy()))
    x, y = fish.l1.to_numpy() - found["Linf"] * a, fish.l2.to_numpy() - found["Linf"] * b
    v, e = found["Linf_sd"] ** 2, found["measurement"] ** 2
    determinant = (v * a * a + e) * (v * b * b + e) - (v * a * b) ** 2
    square = (
        (v * b * b + e) * x * x - 2 * v * a * b * x * y + (v * a * a + e) * y * y
    ) / determinant
    density = np.exp(-square / 2) / (2 * np.pi * np.sqrt(determinant)) * stats.norm.pdf(z)
    exact = np.log(integrate.simpson(density, x=z[:, 0], axis=0)).sum()
    assert fit.statistics["log_likelihood"] == pytest.approx(exact, abs=0.01)


def test_skipjack_otoliths_and_tags_come_nearer_the_truth_than_free_ages_do(ayujax):
    options = "--released lenRel --recaptured lenRec --liberty liberty --age age --length len"
    otoliths = data.path("tags/simulated_skipjack_otoliths.csv")
    file = data.path("tags/simulated_skipjack_tags.csv")
    (fit,) = ayujax("tags", file, options, "--json --otoliths", otoliths).json["fits"]
    found = fit["parameters"]
    assert abs(found["K"] - 0.34) < min(0.413 - 0.34, 2 * fit["standard_errors"]["K"])
    at_0, at_4 = found["Linf"] * -np.expm1(-found["K"] * (np.array([0, 4]) - found["t0"]))
    assert abs(at_0 - 30) < 30 - 29.77
    assert abs(at_4 - 80) < 80 - 77.92
    assert 1.4 < found["measurement"] < 1.8


def test_where_fish_differ_fabens_is_biased_and_the_random_asymptote_is_preferred(tmp_path):
    fits = tags.compare(*returns(500, 0), models=["fabens", "random-asymptote"])

    def miss(fit):
        return abs(fit.parameters["K"] - 0.4) / fit.standard_errors["K"]

    assert miss(fits[0]) > 3 > miss(fits[1])
    fitting.save(tmp_path / "fit.json", fits)
    assert fitting.preferred(fitting.load(tmp_path / "fit.json")).name == "random-asymptote"
    assert stats.kstest(fitting.residuals(fits[1]), "norm").pvalue > 0.001


def test_a_slip_that_unseats_the_random_asymptote_is_said_to():
    released, recaptured, liberty = returns(150, 0)
    recaptured[3] *= 2
    best = fitting.preferred(tags.compare(released, recaptured, liberty, terms=["outliers"]))
    assert (best.name, best.settings["outliers"]) == ("francis+outliers", [3])
    others = tags.fit(
        *(np.delete(c, 3) for c in (released, recaptured, liberty)), terms=["outliers"]
    )
    assert best.concerns[0].numbers["without_rows"] == pytest.approx(others.derived, rel=1e-4)
    assert "may have lost for that reason" in best.warnings[-1]


def test_a_field_sheet_with_dates_and_its_ordinary_oddities(ayujax, tmp_path):
    released, recaptured, liberty = returns(150, 1, Linf_sd=0.01)
    start = pd.Timestamp("2019-03-01") + pd.to_timedelta(np.arange(150) * 3, "D")
    days = np.round(liberty * 365.25)
    days[:6] = 0  # back on the day, unchanged
    recaptured[:6] = released[:6]
    recaptured[6] = np.nan
    days[7] = -30
    recaptured[8] *= 10
    end = start + pd.to_timedelta(days, "D")
    sheet = pd.DataFrame({"out": start, "back": end, "a": released, "b": recaptured})
    sheet.to_csv(tmp_path / "tags.csv", index=False, date_format="%d/%m/%Y")
    options = "--released a --recaptured b --from out --to back --model francis --terms outliers"
    run = ayujax("tags", tmp_path / "tags.csv", options, "--json --out", tmp_path / "out")
    (fit,) = run.json["fits"]
    assert run.json["n"] == 148
    assert "back is before out" in run.err
    assert "Line 10: far from" in run.err
    assert fit["derived"]["K"] == pytest.approx(0.4, abs=4 * fit["standard_errors"]["K"])
    assert (tmp_path / "out" / "tags.png").exists()


def test_missing_recaptures_are_counted_and_bad_requests_refused():
    released, recaptured, liberty = returns(60, 2)
    recaptured[:5] = liberty[:5] = np.nan
    fit = tags.fit(released, recaptured, liberty, model="fabens")
    assert fit.n == 55
    assert "5 fish with no recapture" in " ".join(fit.warnings)
    slipped = np.where(np.arange(60) == 20, 3 * recaptured, recaptured)
    assert tags.fit(released, slipped, liberty, terms=["outliers"]).settings["outliers"] == [20]
    for options, words in [
        ({"terms": ["season"]}, "dates of release"),
        ({"reference": (50, 30)}, "smaller first"),
        ({"model": "fabens", "otoliths": ([1, 2], [30, 50])}, "need the random-asymptote"),
    ]:
        with pytest.raises(InputError, match=words):
            tags.fit(released, recaptured, liberty, **options)


def test_one_time_at_liberty_cannot_show_a_bias():
    fish = pd.read_csv(data.case("tags_one_year"))
    fits = tags.compare(fish.L1, fish.L2, fish.years, models=["francis"])
    assert [fit.name for fit in fits] == ["francis", "francis+outliers"]
    best = fitting.preferred(fits)
    lower, upper = fitting.intervals(best, "wald")["Linf"]
    assert lower < 174.4 < upper
    assert best.parameters["g_alpha"] == pytest.approx(22.4, abs=best.standard_errors["g_alpha"])
    biased = tags.fit(fish.L1, fish.L2, fish.years, terms=["bias"])
    assert biased.status == "unidentified"
    assert "cannot be told from growth" in biased.warnings[0]


def test_francis_model_holds_the_asymptote_that_it_prints():
    fish = pd.read_csv(data.case("tags_one_year"))
    fit = tags.fit(fish.L1, fish.L2, fish.years, fixed={"Linf": 175})

    def loss(p):
        mean = (175 - fish.L1) * -np.expm1(-p[0])
        return -stats.norm.logpdf(fish.L2 - fish.L1, mean, np.hypot(p[1] * mean, p[2])).sum()

    best = optimize.minimize(loss, [0.25, 0.2, 1])
    assert fit.derived == pytest.approx({"Linf": 175, "K": best.x[0]}, rel=1e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert (fit.model.Linf, fit.standard_errors["Linf"]) == (pytest.approx(175), 0)
    with pytest.raises(InputError, match="one pair or the other"):
        tags.fit(fish.L1, fish.L2, fish.years, fixed={"Linf": 175, "g_alpha": 22})


def test_a_random_asymptote_that_contradicts_francis_must_predict_better(ayujax):
    options = "--released L1 --recaptured L2 --liberty years --terms none"
    run = ayujax("tags", data.case("tags_slow_growers"), options)
    finding = " ".join(run.out.split())
    assert "The francis fit converged" in finding
    assert "K runs from 0.129 (francis) to 0.598 (random-asymptote)" in finding
    assert "contradict each other" in run.err
