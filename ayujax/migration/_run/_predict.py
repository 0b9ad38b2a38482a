"""The fish of the days that were watched in part, as those counted plus a prediction."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._base._types import Column
from ayujax._jax._programs import compiled, program
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._result._fit import Fit, arguments_of
from ayujax.fitting._result._optimum import Optimum, kept_optimum
from ayujax.fitting._solve._objective import Coordinates
from ayujax.migration._counts import _times
from ayujax.migration._counts._watches import HOUR, Watches
from ayujax.migration._process._filter import StateMoments, smoothed
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._likelihood import CountRows, forecasts
from ayujax.migration._run._passage import Passage
from ayujax.migration._run._totals import RunEstimate, Total

_SHORT_GAP = 4 * HOUR  # up to which a gap is a part of the sampling, and not an outage


@dataclass(frozen=True, eq=False)
class SeasonCells:
    """The whole season in order: the watches, and the time between them in short pieces."""

    rows: CountRows
    start: np.ndarray
    watch: np.ndarray  # the number of each, or −1 if it was not watched
    short: np.ndarray  # whether it is in a short gap

    @functools.cached_property
    def padded(self) -> tuple[CountRows, Column]:
        """The padded rows for a compiled program, and a column that is 1 where one was watched."""
        rows = self.rows.padded()
        return jax.device_put((rows, np.resize(1.0 * (self.watch >= 0), len(rows.fish))))

    @staticmethod
    @functools.lru_cache(maxsize=2)
    def of(watches: Watches) -> "SeasonCells":
        ends = watches.start + watches.length
        step = max(HOUR / 2, watches.usual_length)
        origin = watches.start[0]
        if step == HOUR / 2:
            origin -= _times.on_the_clock(watches.start[:1], watches.zone)[0] % step
        grid = np.arange(watches.begin + (origin - watches.begin) % step, watches.end, step)
        edges = np.unique([watches.begin, watches.end, *grid, *watches.start, *ends])
        start, length = edges[:-1], np.diff(edges)
        before = np.searchsorted(watches.start, start, side="right")
        covered = np.append(-np.inf, np.maximum.accumulate(ends))[before]
        free = (start >= covered) & watches.hours.hold(_times.on_the_clock(start, watches.zone))
        start, length, before = start[free], length[free], before[free]
        short = np.bincount(before, length)[before] <= _SHORT_GAP
        start = np.append(watches.start, start)
        length = np.append(watches.length, length)
        order = np.argsort(start, kind="stable")
        watch = np.where(order < len(watches), order, -1)
        fish = np.where(watch >= 0, watches.up[watch], 0)
        short = np.append(np.zeros(len(watches), bool), short)[order]
        rows = CountRows.of(watches, start[order], length[order], fish)
        return SeasonCells(rows, start[order], watch, short)


class SmoothedRates(NamedTuple):
    """The state of each cell given all the counts. `exposure` is its expected fish if X were 1."""

    exposure: Column
    law: StateMoments
    gain: Column
    count_variance: Column

    @property
    def fish(self) -> np.ndarray:
        return self.exposure * self.law.mean


@program
def _rates(model: Passage, rows: CountRows, watched: Column) -> SmoothedRates:
    transitions, measurements = rows.steps(model)
    law, gain = smoothed(
        transitions, measurements._replace(exposure=measurements.exposure * watched)
    )
    law = StateMoments(*(jnp.maximum(moment, 0) for moment in law))
    return SmoothedRates(measurements.exposure, law, gain, measurements.count_variance(law))


def smoothed_rates(model: Passage, cells: SeasonCells) -> SmoothedRates:
    """Run the smoother over the whole season, and return its result in NumPy."""
    found = _rates(model, *cells.padded)
    return jax.tree.map(lambda column: np.asarray(column)[: len(cells.watch)], found)


def _covariance(rates: SmoothedRates, weight: np.ndarray, day: np.ndarray, days: int) -> np.ndarray:
    """Return the covariance between days of each day's sum of weight·X, given the counts."""
    covariance = np.zeros((days, days))
    carried = np.zeros(days)  # for each earlier day, its sum's regression on the present X
    for rows in np.split(np.arange(len(day)), np.flatnonzero(np.diff(day)) + 1):
        own = 0.0
        reach = 1.0
        across = within = 0.0
        columns = (column[rows].tolist() for column in (weight, rates.law.variance, rates.gain))
        for share, variance, gain in zip(*columns, strict=True):
            within += share * variance * (share + 2 * own)
            across += share * variance * reach
            own = (own + share) * gain
            reach *= gain
        today = day[rows[0]]
        covariance[today] += carried * across
        covariance[:, today] += carried * across
        covariance[today, today] += within
        carried *= reach
        carried[today] += own
    return covariance


def dispersion(model: Passage, watches: Watches, weight: np.ndarray) -> tuple[float, float]:
    """Return the ratio of the forecasts' weighted squared errors to what the model expects.

    The likelihood is set by the many small counts, but a total by the few large ones, whose
    variance this ratio corrects. The second result is its degrees of freedom, by Satterthwaite's
    rule.
    """
    rows = CountRows.of(watches, watches.start, watches.length, watches.up)
    mean, size = (np.exp(part)[: len(watches)] for part in forecasts(model, rows.padded()))
    net_share = watches.net.sum() / watches.up.sum()
    errors = weight * (watches.net - net_share * mean) ** 2
    expected = weight * (mean + mean**2 / size)
    if not errors.any():
        return 1.0, math.inf
    return errors.sum() / expected.sum(), 3 * errors.sum() ** 2 / (errors @ errors)


def _slopes(
    locate: Coordinates, x: Array, directions: Array, rows: CountRows, watched: Column
) -> Array:
    def fish(x: Array) -> Column:
        return _rates(locate(x)[0], rows, watched).fish

    return lax.map(lambda direction: jax.jvp(fish, (x,), (direction,))[1], directions)


def _parameter_effects(optimum: Optimum, cells: SeasonCells) -> np.ndarray:
    """Return how each cell's fish change with each independent error of the parameters."""
    locate = optimum.problem.objectives(data=False).of_group(0).coordinates
    inputs = locate, optimum.point.x[0], np.nan_to_num(optimum.root).T, *cells.padded
    found = compiled(_slopes, *inputs, effort="some")(*inputs)
    return np.asarray(found)[:, : len(cells.watch)]


def _gamma_interval(
    seen: float, unseen: float, variance: float, freedom: float, level: float
) -> Total:
    """Return a total and its interval, taking the number of unseen fish as gamma.

    That number is then never negative, and may be far above its mean.
    """
    from scipy import special

    if not (unseen > 0 and variance > 0):
        return Total.symmetric(seen + unseen, variance, freedom, level)
    tail = special.ndtr(-student_quantile((1 + level) / 2, freedom))
    scale = variance / unseen
    lower, upper = seen + scale * special.gammaincinv(unseen / scale, [tail, 1 - tail])
    total = float(seen + unseen)
    return Total(
        total, math.sqrt(variance), min(float(lower), total), max(float(upper), total), freedom
    )


def by_passage(fit: Fit[Passage], level: float) -> RunEstimate:
    """Estimate the days that have a watch, as the fish counted plus those predicted between."""
    watches = arguments_of(fit, WatchArguments).watches
    cells = SeasonCells.of(watches)
    days = len(watches.dates)
    day = cells.rows.day.astype(int).clip(0, days - 1)
    seen = watches.net_by_day
    watched = cells.watch >= 0
    predicted = ~watched & np.isin(day, day[watched])
    if not predicted.any():
        return RunEstimate.exact(seen)
    rates = smoothed_rates(fit.model, cells)

    # Each count stands for its share of the short gaps of its day. Scaling those gaps so that the
    # model reproduces the counts, so weighted, keeps a wrong model from biasing a sampled total.
    gaps, time = (
        np.bincount(day, cells.rows.hours * kind, days) for kind in (cells.short, watched)
    )
    expansion = gaps[day[watched]] / time[day[watched]]
    net_share = watches.net.sum() / watches.up.sum()
    one_fish = expansion.max() + 1e-12
    calibration = (expansion @ watches.net + one_fish * net_share) / (
        expansion @ rates.fish[watched] + one_fish
    )
    scale = np.where(cells.short, calibration, net_share) * predicted
    unseen = np.bincount(day, scale * rates.fish, days)

    ratio, freedom = dispersion(fit.model, watches, expansion * (1 + expansion))
    weight = np.where(cells.short, math.sqrt(ratio), 1) * predicted
    covariance = _covariance(rates, weight * rates.exposure, day, days)
    covariance += np.diag(np.bincount(day, weight**2 * rates.count_variance, days))
    for by_cell in _parameter_effects(kept_optimum(fit), cells):
        change = np.bincount(day, weight * by_cell, days)
        covariance += np.outer(change, change)
    sampled = rates.fish[cells.short].sum() / rates.fish[predicted].sum()
    freedom = max(freedom / max(sampled, 1e-6) ** 2, 2)
    whole = _gamma_interval(seen.sum(), unseen.sum(), covariance.sum(), freedom, level)
    each = zip(seen, unseen, np.diag(covariance), strict=True)
    return RunEstimate(
        whole, [_gamma_interval(*parts, math.inf, level) for parts in each], covariance
    )
