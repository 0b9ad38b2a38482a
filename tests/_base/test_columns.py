"""Dates, durations and labels, in each form that Python users pass them."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special

from ayujax import InputError, fitting, growth, lengths, migration, spectrum, stochastic, tags
from ayujax._base._checks import group_numbers
from ayujax.tables._cells._years import years

RNG = np.random.default_rng(0)
DAY = np.repeat(np.arange(0, 171, 12), 20)
MASS = RNG.gamma(8, 7, len(DAY)) * special.expit(0.05 * DAY - 3)
SPANS = DAY.astype("timedelta64[D]")
DATES = np.datetime64("2021-05-01") + SPANS
AGE = np.repeat(np.arange(1.0, 13), 10)
LENGTH = 60 * -np.expm1(-0.3 * (AGE + 0.5)) + RNG.normal(0, 2, len(AGE))


def forms(values):
    def at(unit):
        return values.astype(f"{values.dtype.kind}8[{unit}]")

    series = [pd.Series(at(unit)) for unit in ("s", "ns")]
    typed = [series[0].astype(object), pl.Series(at("ms")), pa.array(at("s"))]
    return [values, at("ns"), values.tolist(), list(values), *series, *typed]


def in_tokyo(clock):
    series = pd.Series(clock.astype("M8[us]")).dt.tz_localize("Asia/Tokyo")
    return [series, list(series), pl.from_pandas(series), pa.array(series)]


EVERY_DATE = [*forms(DATES), *in_tokyo(DATES), pl.Series(DATES), DATES.astype(str)]


def test_a_cohort_counts_days_from_its_first_date():
    expected = spectrum.fit(DAY, MASS).parameters
    for dates in EVERY_DATE:
        fit = spectrum.fit(dates, MASS)
        assert (fit.parameters, fit.settings["origin"]) == (pytest.approx(expected), "2021-05-01")
    for spans in forms(SPANS):
        assert spectrum.fit(spans, MASS).parameters == pytest.approx(expected)


def test_dates_and_durations_are_years_of_the_calendar():
    for dates in EVERY_DATE:
        np.testing.assert_allclose(years(dates), 2000 + (7791 + DAY) / 365.25, rtol=1e-14)
    for spans in forms(SPANS):
        np.testing.assert_allclose(years(spans), DAY / 365.25)
    np.testing.assert_equal(years([dt.timedelta(1461), None, pd.NaT]), [4, np.nan, np.nan])
    np.testing.assert_equal(years([dt.date(2004, 1, 1), None, pd.NaT]), [2004, np.nan, np.nan])


def test_time_at_liberty_is_in_years():
    released = np.linspace(20, 50, len(DAY))
    recaptured = released + (60 - released) * -np.expm1(-0.3 * DAY / 365.25) + MASS / 100
    expected = tags.fit(released, recaptured, DAY / 365.25, model="fabens").parameters
    for spans in forms(SPANS):
        fit = tags.fit(released, recaptured, spans, model="fabens")
        assert fit.parameters == pytest.approx(expected)


def test_counts_keep_the_clock_of_their_zone():
    hours = np.arange("2024-05-01", "2024-05-04", dtype="datetime64[h]")
    site = {"tz": "Asia/Tokyo", "lat": 35, "lon": 135}
    for times in (*forms(hours), *in_tokyo(hours)):
        days = migration.daily_counts(times, np.arange(72) % 24, **site)
        np.testing.assert_equal(np.nansum(days.counts, axis=1), [sum(range(5, 19))] * 3)


@pytest.mark.parametrize(("values", "words"), [(SPANS, "durations"), (DATES, "dates")])
def test_times_are_refused_with_their_conversion_where_they_have_no_unit(values, words):
    fit = growth.fit(DAY, MASS, kind="length")
    curve = fit.model
    calls = [
        lambda x: growth.fit(x, MASS),
        lambda x: growth.fit(x, MASS, stratified=5),
        lambda x: growth.fit(DAY, MASS, kind="length", covariates={"K": {"when": x}}),
        lambda x: growth.fit_length_weight(x, MASS),
        lambda x: growth.VonBertalanffy(Linf=60, K=0.3, t0=x),
        lambda x: fitting.refit(fit, covariates={"K": {"when": x}}),
        lambda x: fitting.fit(curve, lambda curve, x: curve(x), (np.asarray(x),)),
        lambda x: fitting.calibrate(curve, lambda curve, x: curve(x).sum(), (np.asarray(x),)),
        lambda x: tags.fit(MASS, MASS + 1, DAY, otoliths=(x, MASS)),
        lambda x: lengths.fit(DATES, x),
        lambda x: stochastic.fit(DAY, DAY, x),
        lambda x: migration.run(DATES, DAY, covariates={"when": x}),
        curve,
    ]
    for call in calls:
        for form in forms(values):
            with pytest.raises(InputError, match=f"not as {words}.*timedelta64"):
                call(form)


def test_numbers_of_any_type_are_a_covariate_with_one_slope():
    fit, celsius = growth.fit(AGE, LENGTH, kind="length"), np.arange(120) % 7 + 0.5
    expected = fitting.refit(fit, covariates={"K": {"x": celsius}}).parameters
    for column in (pd.Series(celsius, dtype=object), list(map(decimal.Decimal, celsius))):
        assert fitting.refit(fit, covariates={"K": {"x": column}}).parameters == expected
    for gap in (None, pd.NA):
        with pytest.raises(InputError, match="x is missing or infinite in 1 of 120 rows"):
            fitting.refit(fit, covariates={"K": {"x": [gap, *celsius[1:]]}})


def test_a_missing_label_is_refused_and_the_word_none_is_a_label():
    fit = growth.fit(AGE, LENGTH, kind="length")
    dates = np.append(np.datetime64("NaT", "D"), DATES[:119])
    gaps = [[gap, *"ab" * 59, "a"] for gap in (None, np.nan, pd.NA, pd.NaT)]
    for labels in (*gaps, *forms(dates), np.ma.masked_equal(np.arange(120), 0)):
        with pytest.raises(InputError, match="no label in 1 of 120 rows"):
            growth.compare(AGE, LENGTH, by=labels)
        with pytest.raises(InputError, match="no label in 1 of 120 rows"):
            fitting.bootstrap(fit, cluster=labels)
    clips = ["None", "Left"] * 60
    for labels in (clips, np.array(clips), pd.Series(clips), pl.Series(clips)):
        fits = growth.compare(AGE, LENGTH, by=labels, kind="length", models=["von-bertalanffy"])
        assert [each.group for each in fits] == ["Left", "None"]
    for labels in forms(DATES):
        assert group_numbers(labels, len(DATES))[0][0].startswith("2021-05-01")
