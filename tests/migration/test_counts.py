"""From a log to days."""

import numpy as np
import pandas as pd
import pytest

from ayujax import InputError, tables
from ayujax.migration import daily_counts
from tests import data

TORONTO = {"lat": 43.65, "lon": -79.38, "tz": "America/Toronto"}


def log(start="2025-06-01", days=5, minutes=10):
    """Counts at every interval, on the local clock."""
    stamps = pd.date_range(
        start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz=TORONTO["tz"]
    )
    busy = (stamps.hour >= 9) & (stamps.hour < 16)
    return stamps.tz_localize(None).to_numpy(), np.random.default_rng(0).poisson(2 * busy)


def assert_same(one, other):
    np.testing.assert_array_equal(one.dates, other.dates)
    np.testing.assert_array_equal(one.counts, other.counts)


def test_daylight_matches_the_almanac():
    # Toronto's longest day runs from 05:36 to 21:03.
    days = daily_counts(*log("2025-06-21", 1), **TORONTO)
    assert days.daylight[0] == pytest.approx(927, abs=2)
    assert np.nonzero(days.counts[0])[0][0] in (20, 21)  # 09:00 is 20 intervals after 05:40


def test_order_repeats_events_and_finer_intervals_give_the_same_days():
    time, count = log()
    days = daily_counts(time, count, **TORONTO)
    assert (len(days), days.totals.sum(), days.interval) == (5, count.sum(), 10)
    order = np.random.default_rng(1).permutation(np.r_[: len(time), 60:70])
    untidy = daily_counts(time[order], count[order], **TORONTO)
    assert_same(untidy, days)
    assert len(untidy.rows_left_out["repeats another row"]) == 10
    assert_same(daily_counts(np.repeat(time, count) + np.timedelta64(3, "m"), **TORONTO), days)
    assert_same(daily_counts(time + np.timedelta64(10, "m"), count, stamp="end", **TORONTO), days)
    halves = (
        np.concatenate([time, time + np.timedelta64(5, "m")]),
        np.r_[count // 2, count - count // 2],
    )
    assert_same(daily_counts(*halves, **TORONTO), days)
    assert (
        daily_counts(np.tile(time, 2), np.r_[count, 2 * count], **TORONTO).totals.sum()
        == 3 * count.sum()
    )


def test_a_gap_is_missing_in_intervals_but_empty_in_events_unless_it_is_an_outage():
    time, count = log()
    keep = (time < np.datetime64("2025-06-02T10:00")) | (time >= np.datetime64("2025-06-02T12:00"))
    whole, gapped = (daily_counts(time[rows], count[rows], **TORONTO) for rows in (..., keep))
    assert np.isnan(gapped.counts).sum() - np.isnan(whole.counts).sum() == 12
    events = np.repeat(time[keep], count[keep])
    assert np.isnan(daily_counts(events, **TORONTO).counts).sum() == np.isnan(whole.counts).sum()
    outage = [("2025-06-02 10:00", "2025-06-02 12:00")]
    assert_same(daily_counts(events, outages=outage, **TORONTO), gapped)


@pytest.mark.parametrize("start", ["2025-03-07", "2025-10-31"])
def test_daylight_saving_moves_the_clock_but_not_the_sun(start):
    stamps = pd.date_range(start, periods=5 * 144, freq="10min", tz="UTC")
    count = 1 * (stamps.hour == 17)
    local = daily_counts(stamps.tz_convert(TORONTO["tz"]).tz_localize(None), count, **TORONTO)
    assert_same(local, daily_counts(stamps, count, **TORONTO))
    assert np.ptp(np.nansum(local.counts * local.times, axis=1) / 6) < 0.01
    assert "repeats another row" not in local.rows_left_out


def test_everything_left_out_is_reported():
    time, count = log("2025-03-07")
    count[144:288], count[70], count[10] = 0, -3, 200
    time = np.append(time, np.datetime64("2025-03-09T02:30"))
    days = daily_counts(time, np.append(count, 1), **TORONTO)
    assert days.days_left_out["no fish in daylight"].astype(str).tolist() == ["2025-03-08"]
    assert days.rows_left_out["a negative (downstream) count, taken as no fish upstream"] == [70]
    assert days.rows_left_out["a clock time that daylight saving skips"] == [len(count)]
    assert days.outside_daylight == pytest.approx(200 / count[count > 0].sum())
    assert any("outside daylight" in warning for warning in days.warnings)
    assert np.nanmin(days.counts) == 0


def test_polar_days_are_left_out_and_a_sunset_after_midnight_is_kept():
    time, count = log("2025-05-10", 20)
    tromso = {"lat": 69.65, "lon": 18.96, "tz": "Europe/Oslo"}
    days = daily_counts(time, count, **tromso)
    assert 10 <= len(days.days_left_out["no sunrise or sunset (polar day or night)"]) <= 14
    assert days.daylight.max() > 22 * 60
    with pytest.raises(InputError, match="give sunrise and sunset"):
        daily_counts(time[-400:], count[-400:], **tromso)
    midnight = time.astype("datetime64[D]")
    given = {
        "sunrise": midnight + np.timedelta64(4, "h"),
        "sunset": midnight + np.timedelta64(22, "h"),
    }
    assert daily_counts(time, count, tz="Europe/Oslo", **given).daylight.tolist() == [1080] * 20


def test_a_longitude_with_the_wrong_sign_is_questioned():
    days = daily_counts(*log(), **{**TORONTO, "lon": 20})
    assert any("west of Greenwich" in warning for warning in days.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tz": "Toronto"}, "no time zone"),
        ({"lat": 100}, "lat must be"),
        ({"lon": None}, "either the site"),
    ],
)
def test_bad_sites_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        daily_counts(*log(), **{**TORONTO, **options})


@pytest.mark.parametrize(
    ("start", "site", "minutes"),
    [
        ("2025-03-20", {"lat": 23.2, "lon": 90.6, "tz": "Asia/Dhaka"}, 729),
        ("2025-05-26", {"lat": 65.85, "lon": 24.15, "tz": "Europe/Helsinki"}, 1243),
    ],
)
def test_a_sunrise_that_crosses_midnight_at_greenwich_is_an_ordinary_one(start, site, minutes):
    days = daily_counts(*log(start), **site)
    assert len(days) == 5
    assert days.daylight[2] == pytest.approx(minutes, rel=0.01)
    assert np.abs(np.diff(days.daylight, 2)).max() < 0.2


def test_text_is_read_by_the_rules_for_files():
    time, count = log("2025-05-05", 16)
    day_first = pd.DatetimeIndex(time).strftime("%d/%m/%Y %H:%M")
    assert_same(daily_counts(day_first, count, **TORONTO), daily_counts(time, count, **TORONTO))
    with pytest.raises(InputError, match="Write the year first"):
        daily_counts(day_first[:500], count[:500], **TORONTO)
    stamps = pd.date_range("2025-10-31", periods=5 * 144, freq="10min", tz=TORONTO["tz"])
    count = count[: len(stamps)]
    with_offsets = [stamp.isoformat() for stamp in stamps]
    assert_same(
        daily_counts(with_offsets, count, **TORONTO), daily_counts(stamps, count, **TORONTO)
    )


def test_stamps_a_minute_before_the_hour_are_questioned():
    time, count = log(minutes=60)
    late = time + np.timedelta64(59, "m")
    assert any("--stamp end" in text for text in daily_counts(late, count, **TORONTO).warnings)
    ends, starts = (
        daily_counts(late, count, stamp="end", **TORONTO),
        daily_counts(time, count, **TORONTO),
    )
    assert_same(ends, starts)
    np.testing.assert_array_equal(ends.edges, starts.edges)
    assert not any("--stamp end" in text for text in ends.warnings)


@pytest.mark.parametrize(
    ("clocks", "minutes"),
    [(["0", "5", "10", "24"], [0, 300, 600, 1440]), (["0", "10", "100", "930"], [0, 10, 60, 570])],
)
def test_whole_numbers_are_hours_unless_the_column_shows_minutes(clocks, minutes):
    sheet = pd.DataFrame({"date": "2024-05-01", "hour": clocks})
    read = tables.read(sheet, {"time": tables.Time("date", clock="hour")})["time"]
    assert ((read - np.datetime64("2024-05-01")) / np.timedelta64(1, "m")).tolist() == minutes


def test_sampled_counts_are_questioned_or_scaled_up():
    mystic = {"lat": 42.43, "lon": -71.15, "tz": "America/New_York"}
    tower, watches = (pd.read_csv(data.case(name)) for name in ("tower_10_of_60", "sampled_counts"))
    start, end = (watches["date"] + " " + watches[name] for name in ("start", "end"))
    for columns, how, fish in (
        ((tower["time"], tower["fish"]), {"minutes": 10}, pytest.approx(63_150)),
        ((start, watches["fish"]), {"until": end}, pytest.approx(63_000, rel=0.02)),
    ):
        assert any("--minutes" in text for text in daily_counts(*columns, **mystic).warnings)
        days = daily_counts(*columns, **how, **mystic)
        assert (len(days), sum(days.season.values()), days.warnings) == (15, fish, ())
