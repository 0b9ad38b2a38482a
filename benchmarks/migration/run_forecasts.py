"""One-step forecasts of real counts: their calibration, and their score on days held out."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from ayujax import fitting, migration
from ayujax.migration._run._likelihood import KNOTS, CountRows, forecasts
from benchmarks._tools import table
from benchmarks.migration import _runs
from tests import data

FOLDS = 5


def rivers():
    tower = pd.read_csv(data.path("counts/gulkana_2015.csv")).query("clarity <= 4")
    hours = pd.to_datetime(tower.date) + pd.to_timedelta(tower.hour, "h")
    mystic = pd.read_csv(data.path("counts/mystic_2017.csv"), parse_dates=["start"])
    mystic = mystic.query("used == 1")
    credit = _runs.credit_events().set_index("datetime")["count"].resample("10min").sum()
    return {
        "Gulkana, sockeye": (hours, tower.sock),
        "Gulkana, Chinook": (hours, tower.chin),
        "Mystic, herring": (mystic.start, mystic["count"]),
        "Credit, Chinook": (credit.index, credit),
    }


def independent(rows, fitted):
    """Each count's log score under negative binomial regression on the same season and rhythm."""

    def scores(x, fish, design):
        size, mean = np.exp(x[0]), np.exp(design @ x[1:])
        by_size = special.digamma(fish + size) - special.digamma(size) - np.log1p(mean / size)
        by_mean = (fish - mean) / (1 + mean / size)
        slopes = np.append(np.sum(size * by_size - by_mean), by_mean @ design)
        return stats.nbinom.logpmf(fish, size, size / (size + mean)), slopes

    steps = np.diff(np.eye(1 + rows.design.shape[1])[1 : 1 + KNOTS], axis=0)
    waves = np.eye(1 + rows.design.shape[1])[1 + KNOTS :]
    penalty = steps.T @ steps + waves.T @ waves / 4

    def loss(x):
        terms, slopes = scores(x, rows.fish[fitted], rows.design[fitted])
        return x @ penalty @ x / 2 - terms.sum(), penalty @ x - slopes

    best = optimize.minimize(loss, np.zeros(len(penalty)), jac=True, method="L-BFGS-B")
    return scores(best.x, rows.fish, rows.design)[0]


def gains(time, count, season):
    """Of each held-out day's log score, over the independent model's."""
    watches = season._watches
    rows = CountRows.of(watches, watches.start, watches.length, watches.up)
    day = (np.asarray(time, "datetime64[D]") - season.daily.date[0]).astype(int)
    first, last = season.daily.date[[0, -1]]
    gain = np.empty(len(rows.fish))
    for fold in range(FOLDS):
        known = np.where(day % FOLDS == fold, np.nan, count)
        (rest,) = migration.run(time, known, minutes=10, start=first, end=last).seasons
        padded = rows.padded()
        ours = forecasts(rest.fit.model, padded).log_probability(padded.fish)[: len(gain)]
        held = rows.day % FOLDS == fold
        gain[held] = (np.asarray(ours) - independent(rows, ~held))[held]
    return np.bincount(rows.day.astype(int), gain)


def main():
    rows = []
    for name, (time, count) in rivers().items():
        (season,) = migration.run(time, count, minutes=10).seasons
        scores = fitting.residuals(season.fit)
        test = stats.kstest(scores, "norm")
        lag = np.corrcoef(scores[1:], scores[:-1])[0, 1]
        gain = gains(time, count, season)
        better = f"{gain.sum():+.0f} ± {gain.std(ddof=1) * len(gain) ** 0.5:.0f}"
        rows.append(
            [
                name,
                f"{len(scores):,}",
                f"{test.statistic:.3f}",
                f"{test.pvalue:.2g}",
                f"{lag:+.2f}",
                better,
            ]
        )
    print(
        table(
            [
                "river",
                "counts",
                "KS distance",
                "KS p",
                "lag-1 correlation",
                "gain on held-out days",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
