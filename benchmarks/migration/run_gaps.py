"""Totals of real seasons from which days were taken out, against the complete counts.

The model was tuned on the even years. This reports the odd ones, unless it is given "even".
"""

import sys

import numpy as np
import pandas as pd

from ayujax import migration
from benchmarks._tools import table
from tests import data

DATES = {"smolts": ("03-20", "07-10"), "eels": ("08-25", "12-30")}
GAPS = 1, 5, 10
PLACES = 3  # of random gaps of each length in each season
FOLDS = 5  # among which the years are cut short in turn
INVENTED = {"steady": (20_000, 0.2, 0.6), "bursty": (300, 1.3, 0.5)}


def real_seasons(fish, first_year):
    counts = pd.read_csv(data.path(f"counts/burrishoole_{fish}.csv"), parse_dates=["date"])
    counts, (first, last) = counts.set_index("date").iloc[:, 0], DATES[fish]
    return [counts[f"{year}-{first}" : f"{year}-{last}"] for year in range(first_year, 2020, 2)]


def invented_season(peak, scatter, correlation, rng):
    """Poisson counts about a bell, with lognormal pulses."""
    x, day = [rng.normal()], np.arange(70)
    for shock in rng.normal(size=69):
        x.append(correlation * x[-1] + (1 - correlation**2) ** 0.5 * shock)
    bell = np.exp(-(((day - 35) / 9) ** 2) / 2) + 0.002
    fish = rng.poisson(peak * bell * np.exp(scatter * np.array(x) - scatter**2 / 2))
    return pd.Series(fish, pd.date_range("2024-06-01", periods=70))


def passed(season, share):
    """The day by whose end a share of the fish had passed."""
    return np.searchsorted(season.cumsum(), share * season.sum())


def with_gap(season, middle, days):
    first = np.clip(middle - days // 2, 1, len(season) - days - 1)
    return season.mask(np.isin(np.arange(len(season)), first + np.arange(days)))


def at_random(season, days, rng):
    return with_gap(season, rng.integers(passed(season, 0.05), passed(season, 0.95) + 1), days)


def cut(season, share):
    return season.mask(np.arange(len(season)) > passed(season, share))


def modelled(masked, together=False):
    """Estimate seasons of one calendar, each alone or as the years of one file."""
    counts = pd.concat(masked)
    by = None if together else np.repeat(np.arange(len(masked)) + 0.5, list(map(len, masked)))
    end = f"{masked[0].index[-1]:%m-%d}"
    seasons = migration.run(counts.index, counts, by=by, end=end).seasons
    if not together:
        seasons = sorted(seasons, key=lambda season: float(season.group))
    return np.array([(s.total, s.lower, s.upper, s._is_lower_bound) for s in seasons])


def interpolated(masked, rng):
    """A line across the gap, with limits from two bootstraps of its errors on the other days.

    One adds the errors of single days. The other takes the ratios of whole stretches as long as the
    gap, and so allows for both the memory and the size of the counts.
    """
    fish, days = masked.to_numpy(), int(masked.isna().sum())
    counted, total = masked.sum(), masked.interpolate().sum()
    errors = (masked - (masked.shift(1) + masked.shift(-1)) / 2).dropna()
    added = total + np.quantile(rng.choice(errors, (2000, days)).sum(axis=1), [0.025, 0.975])
    stretch = np.lib.stride_tricks.sliding_window_view(fish, days + 2)
    ratios = (stretch[:, 1:-1].sum(axis=1) + 1) / (days * stretch[:, [0, -1]].mean(axis=1) + 1)
    scaled = counted - 1 + (total - counted + 1) * np.nanquantile(ratios, [0.025, 0.975])
    return [(total, *np.maximum(limits, counted)) for limits in (added, scaled)]


def scores(found, truth):
    """The mean error, the coverage and the mean interval score, as shares of the true total."""
    total, lower, upper = (found[:, i] / truth for i in range(3))
    miss = np.maximum(lower - 1, 0) + np.maximum(1 - upper, 0)
    return np.abs(total - 1).mean(), np.mean(miss < 1e-12), np.mean(upper - lower + 40 * miss)


def gap_row(name, pairs, rng):
    """Compare the methods on pairs of lists, of whole seasons and of the same with gaps."""
    truth = np.array([season.sum() for seasons, _ in pairs for season in seasons])
    ours = np.vstack([modelled(masked) for _, masked in pairs])
    lines = np.array([interpolated(each, rng) for _, masked in pairs for each in masked])
    error, covered, score = zip(
        *(scores(f, truth) for f in (ours, *lines.swapaxes(0, 1))), strict=True
    )
    return [
        name,
        len(truth),
        f"{covered[0]:.0%} ({covered[1]:.0%}, {covered[2]:.0%})",
        f"{error[0]:.1%} ({error[1]:.1%})",
        f"{score[0]:.2f} ({score[1]:.2f}, {score[2]:.2f})",
    ]


def gap_rows(runs, rng):
    for days in GAPS:
        pairs = [(run, [at_random(s, days, rng) for s in run]) for run in runs * PLACES]
        yield gap_row(f"{days}, at random", pairs, rng)
        pairs = [(run, [with_gap(s, passed(s, 0.5), days) for s in run]) for run in runs]
        yield gap_row(f"{days}, at the peak", pairs, rng)


def invented_rows(rng):
    for name, law in INVENTED.items():
        runs = [[invented_season(*law, rng) for _ in range(50)] for _ in range(3)]
        pairs = [(run, [at_random(s, 5, rng) for s in run]) for run in runs]
        yield gap_row(f"5, at random in invented {name} runs", pairs, rng)


def among_whole_years(run, share):
    found = np.empty((len(run), 4))
    for fold in range(FOLDS):
        masked = [cut(s, share) if i % FOLDS == fold else s for i, s in enumerate(run)]
        found[fold::FOLDS] = modelled(masked, together=True)[fold::FOLDS]
    return found


def cut_rows(runs):
    truth = np.array([season.sum() for run in runs for season in run])
    for share in (0.8, 0.5, 0.2):
        alone = np.vstack([modelled([cut(season, share) for season in run]) for run in runs])
        among = np.vstack([among_whole_years(run, share) for run in runs])
        for name, found in (("no", alone), ("yes", among)):
            error, bound = found[:, 0] / truth - 1, found[:, 3] > 0
            covered = (found[:, 1] <= truth) & (truth <= found[:, 2])
            middle = f"{np.median(np.abs(error)):.0%}", f"{np.median(error):+.0%}"
            shares = covered.mean(), bound.mean(), np.mean(~covered & ~bound)
            yield [f"{share:.0%}", name, *middle, *(f"{each:.0%}" for each in shares)]


def main():
    rng = np.random.default_rng(0)
    runs = [real_seasons(fish, 1970 if "even" in sys.argv else 1971) for fish in DATES]
    header = ["days missing", "trials", "covered", "mean error", "interval score"]
    print(table(header, [*gap_rows(runs, rng), *invented_rows(rng)]), end="\n\n")
    header = ["cut after", "other years", "median error", "median bias", "covered"]
    print(table([*header, "called a lower bound", "neither"], list(cut_rows(runs))))


if __name__ == "__main__":
    main()
