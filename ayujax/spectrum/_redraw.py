"""A bootstrap that draws new days as well as new fish.

Resampling a dozen days gives intervals that are too narrow. Here every resample keeps the dates
and their numbers of fish, and the variance of the day is itself drawn from its uncertainty.
"""

import dataclasses

import numpy as np

from ayujax._types import Labels
from ayujax.fitting._likelihood._base import Table
from ayujax.fitting._result._optimum import Clusters, Optimum
from ayujax.fitting._solve._problem import Problem, Separate
from ayujax.fitting._solve._search import Points
from ayujax.spectrum._days import effective_freedom, variance_ratios
from ayujax.spectrum._examine import examined
from ayujax.spectrum._law import log_noise
from ayujax.spectrum._rows import Rows

UNIT = "days and fish from the fitted model"


def redrawn(
    problem: Separate,
    point: Points,
    law: str,
    rng: np.random.Generator,
    draws: int,
    about_the_data: bool = False,
) -> Separate:
    """One group's problem, with an owner for each draw: about the fit, or each date's own fish."""
    (sample,) = problem.samples
    days, effects, _ = examined(problem, point, law)
    ratio = variance_ratios(days, effects)
    (freedom,) = effective_freedom(effects.freedom, days.precision, np.maximum(ratio, 1))
    doubt = freedom / rng.chisquare(freedom, (draws, 1)) if freedom < 1e6 else np.ones((draws, 1))
    of_days = np.maximum(ratio * doubt - effects.within, 0) / np.maximum(days.precision, 1e-300)
    slot = sample.layout.slot
    rows, weights = sample.table
    centre = days.rows.centre
    of_fish = effects.within / days.rows.precision
    if about_the_data:
        centre = centre + np.log1p(days.miss[0, days.index])
        np.divide(rows.variance, rows.mean**2, out=of_fish, where=rows.k >= 3)
    logs = centre[0, slot] + log_noise(law, np.tile(of_fish[0, slot], (draws, 1)), rng)
    logs += log_noise(law, np.minimum(of_days, 1), rng)[:, days.index[0, slot]]

    width = weights.shape[1]
    place = (slot + width * np.arange(draws)[:, None]).ravel()
    sizes = np.exp(logs)
    sums = (
        np.bincount(place, column.ravel(), draws * width).reshape(draws, width)
        for column in (sizes, 1 / sizes, logs, logs * logs, sizes * sizes)
    )
    time, fish, k, weights = (
        np.tile(c, (draws, 1)) for c in (rows.time, rows.fish, rows.k, weights)
    )
    return dataclasses.replace(problem, given=(Table(Rows(time, fish, k, *sums), weights),))


class ByDays(Optimum):
    """The fit of a cohort whose days differ."""

    def optimum(self) -> Optimum:
        """With days for its clusters, which a refit inherits."""
        self.clusters = Clusters([self.problem.samples[0].rows.time], "days")
        return self

    def _resampled(
        self, rng: np.random.Generator, draws: int, cluster: Labels
    ) -> tuple[Problem, str]:
        if cluster is not None:
            return super()._resampled(rng, draws, cluster)
        law = self.likelihood.law  # type: ignore[attr-defined]
        return redrawn(self.problem, self.point, law, rng, draws), UNIT  # type: ignore[arg-type]
