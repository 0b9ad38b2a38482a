"""The method of simulated moments, which repeats the steps by which the counts were observed.

Dividing a day by its total leaves only the clock and σ²/a, so the search runs at a = 1, and a is
then set by the integral of the mean. Each day is summarised by eight numbers:

    the mean of cos(kπs) over its fish, k = 1 to 4, for the shape of the day;
    the chance that two of its fish pass in the same interval, 1/24, 1/8 or 1/3 of the day.

Given a path, fish fall multinomially, and these have the same expectation for 2 fish as for a
million. Counting noise is so averaged exactly, and the simulation stays differentiable.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax._jax._precision import with_exact_products
from ayujax._jax._programs import compiled, quick_program
from ayujax._jax._random_keys import key_words
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import inverse_root
from ayujax._math._numerics import gauss_legendre
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._solve._levenberg_marquardt import FAR, NEAR, minimise
from ayujax.migration._bridge._common import CLOCKS, BridgeEstimate, ClockFamily, gauss_newton
from ayujax.migration._counts._days import ByDay, DailyCounts
from ayujax.migration._counts._simulated import interval_shares
from ayujax.migration._process._cir_bridge import REFERENCE_MINUTES, CIRBridge

_STEPS, _LAYOUTS, _REPEATS = 256, 128, 8
_PRECISE_BATCHES, _MOST_TRIALS = 32, 40
_RIDGE = 1e-6  # on the curvature, which is singular where the summaries ignore a parameter
_UNIT = 8  # of the search in logarithms, so that a last step of up to 0.4 needs no costly trial
NOISE_LIMITS = (0.02, 30.0)  # of σ/√a
_MEANINGS = {  # what it means for each summary to be above the bridge's, and below it
    "cosine-1": ("fish pass earlier in the day", "fish pass later in the day"),
    "cosine-2": ("more fish pass near dawn and dusk", "more fish pass around midday"),
    "cosine-3": (
        "more fish pass at dawn and in the afternoon",
        "more fish pass in the morning and at dusk",
    ),
    "cosine-4": (
        "more fish pass at dawn, noon and dusk",
        "more fish pass in mid-morning and mid-afternoon",
    ),
    **{
        f"bunching-{i}": (f"fish are more bunched within {s}", f"fish are less bunched within {s}")
        for i, s in enumerate(
            ("one count", "1/24 of the day", "1/8 of the day", "1/3 of the day"), 1
        )
    },
}


def limits_of(clock: ClockFamily) -> np.ndarray:
    """Return the lower and the upper limits of x = ln(the clock's parameter, σ/√a)."""
    return np.log([(clock.lower, clock.upper), NOISE_LIMITS]).T


class DayLayout(NamedTuple):
    """The intervals and gaps of a fixed number of days that stand for the season."""

    edges: Float[Any, "days intervals+1"]
    watched: Bool[Any, "days intervals"]
    cosines: Float[Any, "days intervals 4"]  # cos(kπs) at the middle s of each interval
    blocks: Float[Any, "days intervals 24"]  # 1 for the 24th of the day that holds each interval

    @staticmethod
    def of(days: DailyCounts, rows: np.ndarray) -> "DayLayout":
        padding = -days.counts.shape[1] % 48  # so that seasons share a compiled program
        edges = np.pad(days.edges[rows], ((0, 0), (0, padding)), mode="edge")
        times = (edges[:, 1:, None] + edges[:, :-1, None]) / 2
        return DayLayout(
            edges,
            np.pad(~np.isnan(days.counts[rows]), ((0, 0), (0, padding))),
            np.cos(np.pi * np.arange(1, 5) * times),
            1.0 * (np.minimum(times * 24, 23).astype(int) == np.arange(24)),
        )

    def summaries(
        self, share: Float[Any, "days repeats intervals"]
    ) -> Float[Any, "days repeats 8"]:
        """Return the eight summaries from each interval's share of its day, in NumPy or JAX."""
        fine = share @ self.blocks
        pooled = [fine.reshape(*fine.shape[:2], n, -1).sum(axis=-1) for n in (8, 3)]
        pairs = [(p * p).sum(axis=-1, keepdims=True) for p in (share, fine, *pooled)]
        return namespace_of(share).concat([share @ self.cosines, *pairs], axis=-1)


class DaySummaries(NamedTuple):
    """The eight summaries of each observed day. They are NumPy's arrays, unless they are traced.

    Attributes:
        weights: The weight of each day in the season's mean, for each time that it counts.
        frequencies: How many times each day counts.
    """

    values: Float[Any, "days 8"]
    weights: Column
    frequencies: Column

    @staticmethod
    def of(
        days: DailyCounts, fish: ByDay | None = None, frequencies: Column = 1.0
    ) -> "DaySummaries":
        """Summarise the days. `fish` can replace their counts, and has 0 in the gaps."""
        fish = np.nan_to_num(days.counts) if fish is None else fish
        xp, each = namespace_of(fish), DayLayout.of(days, np.arange(len(days)))
        totals = fish.sum(axis=1, keepdims=True)
        share = xp.pad(fish / totals, ((0, 0), (0, each.watched.shape[1] - fish.shape[1])))
        cosines, pairs = xp.split(each.summaries(share[:, None])[:, 0], 2, axis=1)
        distinct = (totals * pairs - 1) / xp.where(totals < 2, 1, totals - 1)
        weights = ((totals - 1) / (totals + 4))[:, 0]  # a day of few fish says less
        if xp is np and np.count_nonzero(weights) < 3:
            raise InputError("The simulated method needs at least 3 days with 2 fish or more.")
        return DaySummaries(
            xp.hstack([cosines, distinct]), weights / (frequencies * weights).sum(), frequencies
        )

    def layout(self, days: DailyCounts) -> DayLayout:
        """Choose the days to simulate, each in proportion to its weight."""
        places = (np.arange(_LAYOUTS) + 0.5) / _LAYOUTS
        return DayLayout.of(days, np.searchsorted(np.cumsum(self.weights), places))

    @property
    def mean(self) -> Float[Any, "8"]:
        return (self.frequencies * self.weights) @ self.values

    @property
    def covariance(self) -> Float[Any, "8 8"]:
        """The covariance of the mean summaries, if the days are independent."""
        squares, gaps = self.frequencies * self.weights**2, self.values - self.mean
        return (gaps.T * squares) @ gaps / (1 - squares.sum())

    @property
    def precision(self) -> Float[Any, "8"]:
        """The inverse variances. An estimated full matrix would bias a fit to few days."""
        return 1 / (self.covariance.diagonal() + 1e-8)


@with_exact_products
def simulated_summaries(bridge: CIRBridge, layout: DayLayout, key: Array) -> Array:
    """Return the mean summaries of one batch of simulated days."""
    edges, watched = (jnp.repeat(part, _REPEATS, axis=0) for part in layout[:2])
    path = jnp.arange(len(edges), dtype=jnp.uint32)
    share = interval_shares(bridge, edges, watched, key_words(key), path, _STEPS)
    return layout.summaries(share.reshape(_LAYOUTS, _REPEATS, -1)).mean(axis=(0, 1))


class _EitherClock(eqx.Module):
    """A clock whose kind is an array, so that the fits of both kinds share one program."""

    one_sided: Array
    value: Array

    def __call__(self, t: Array) -> Array:
        one, two = (CLOCKS[name](self.value)(t, 1.0) for name in ("one-sided", "two-sided"))
        return jnp.where(self.one_sided, one, two)


class Linearisation(NamedTuple):
    """The simulated summaries at x = ln(the clock's parameter, σ/√a), and their slopes in x."""

    x: Float[Any, "2"]
    value: Float[Any, "8"]
    slopes: Float[Any, "8 2"]


def _descend(
    start: Point,
    goal: tuple[Array, Array],
    simulation: tuple[Array, DayLayout, Array, Array],
    tolerance: Array,
    damping: Array,
) -> tuple[Array, Array, Array, Linearisation]:
    """Minimise the distance between the simulated summaries and the observed ones.

    The results are x, whether it converged, and the distance and the linearisation at every trial.
    Those are recorded on the way, since to simulate again would double the time to compile and run.
    """
    (target, scale), (one_sided, layout, keys, batches) = goal, simulation
    blank = Linearisation(start.x, target, jnp.outer(target, start.x))
    record = jax.tree.map(
        lambda a: jax.new_ref(jnp.full((_MOST_TRIALS + 1, *a.shape), jnp.nan, a.dtype)), blank
    )
    trials = jax.new_ref(jnp.zeros((), int))

    def summaries(x: Array) -> Array:
        bridge = CLOCKS["one-sided"].bridge(1.0, *jnp.exp(x))
        bridge = eqx.tree_at(lambda b: b.clock, bridge, _EitherClock(one_sided, jnp.exp(x[0])))

        def add(batch: Array, total: Array) -> Array:
            return total + simulated_summaries(bridge, layout, keys[batch])

        return lax.fori_loop(0, batches, add, jnp.zeros_like(target)) / batches

    def expand(point: Point) -> Expansion:
        point = Point(*(_UNIT * part for part in point))
        value, slopes = with_slopes(summaries, point)
        for column, entry in zip(record, (point.x, value, slopes), strict=True):
            column[trials[...]] = entry
        trials[...] += 1
        return with_ridge(gauss_newton(scale * (value - target), _UNIT * scale[:, None] * slopes))

    start = Point(*(part / _UNIT for part in start))
    x, _, converged = minimise(expand, start, _MOST_TRIALS, tolerance, damping)
    linearisations = Linearisation(*(column[...] for column in record))
    distances = jnp.sum((scale * (linearisations.value - target)) ** 2, axis=1)
    return _UNIT * x, converged, distances, linearisations


def with_ridge(expansion: Expansion) -> Expansion:
    return expansion._replace(curvature=expansion.curvature + _RIDGE * jnp.eye(2))


@with_exact_products
def log_area(bridge: CIRBridge) -> Array:
    """Return ln ∫ E[X(t)] dt over a normalised day, by Gauss-Legendre quadrature."""
    nodes, weights = gauss_legendre(8, 8)
    graded = (1 - np.cos(np.pi * nodes)) / 2
    return jnp.log(bridge.mean(graded) @ (weights * np.pi / 2 * np.sin(np.pi * nodes)))


@quick_program
@with_exact_products
def estimate_at(
    clock: ClockFamily,
    x: Array,
    linearisation: Linearisation,
    observed: tuple[Float[Any, "..."], ...],
    daylight: Column,
) -> tuple[tuple[Array, Array, Array], Array]:
    """Turn a minimum into (a, clock, σ), the covariance of their logs, and whether σ is on a limit.

    The second result maps a gap in the summaries to the part that no parameter can take up.

    Args:
        observed: The summaries' mean, covariance and precision, and the number of days.
        daylight: The minutes from sunrise to sunset on each day.
    """
    (mean, covariance, precision, days), point = observed, Point(x, *limits_of(clock))
    weighted = linearisation.slopes.T * precision
    free = point.can_descend(weighted @ (linearisation.value - mean))
    half = inverse_root(weighted @ linearisation.slopes + _RIDGE * jnp.eye(2), free)
    influence = half @ half.T @ weighted
    area, by_x = jax.value_and_grad(lambda x: log_area(clock.bridge(1.0, *jnp.exp(x))))(x)
    log_a = jnp.log(jnp.mean(REFERENCE_MINUTES / daylight)) - area
    to_logs = jnp.stack([-by_x, np.array([1, 0]), np.array([0, 1]) - by_x / 2]) @ influence
    with_noise = covariance * (1 + days / (_PRECISE_BATCHES * _LAYOUTS * _REPEATS))
    values = jnp.exp(jnp.stack([log_a, x[0], x[1] + log_a / 2]))
    residual_map = jnp.eye(len(mean)) - linearisation.slopes @ influence
    return (values, to_logs @ with_noise @ to_logs.T, ~point.interior[1]), residual_map


def _lack_of_fit(gap: np.ndarray, covariance: np.ndarray, n: float) -> float:
    """Return the p-value of Hansen's test, with Hotelling's allowance for few days."""
    from scipy import special

    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-8 * values.max()
    k = int(kept.sum())
    if not 0 < k < n - 1:
        return math.nan
    statistic = np.sum((gap @ vectors[:, kept]) ** 2 / values[kept])
    return float(special.fdtrc(k, n - k, statistic * (n - k) / (k * (n - 1))))


def _misfit(p_value: float, gap: np.ndarray, variance: np.ndarray) -> Concern:
    """Return a concern that names the summaries that the fitted bridge misses most."""
    scores = gap / np.sqrt(np.maximum(variance, 1e-300))
    first, second = np.argsort(-np.abs(scores))[:2]
    worst = [first, second] if abs(scores[second]) > 2.58 else [first]
    return _not_reproduced(p_value, {list(_MEANINGS)[i]: scores[i] for i in worst})


@concern("lack-of-fit", "ok")
def _not_reproduced(p_value: float, scores: Mapping[str, float]) -> str:
    faults = [
        f"{_MEANINGS[name][int(z < 0)]} ({abs(z):.1f} standard errors)"
        for name, z in scores.items()
    ]
    return (
        f"The bridge does not reproduce these days closely (p = {p_value:.1g}). Compared with it, "
        f"{', and '.join(faults)}. Treat the parameters as a description. `migration run` has a "
        "free daily rhythm, and gives the size and timing of the run."
    )


def by_simulation(
    days: DailyCounts, clock: ClockFamily, start: np.ndarray, rng: np.random.Generator
) -> tuple[BridgeEstimate, Linearisation]:
    """Search with a small sample of simulated days, and from near the answer with a large one."""
    summary = DaySummaries.of(days)
    mean, covariance, precision = summary.mean, summary.covariance, summary.precision
    lower, upper = limits_of(clock)
    x = np.log(np.clip([start[1], start[2] / math.sqrt(start[0])], [0.05, 0.3], [5, 5]))
    keys = rng.integers(2**32, size=(_PRECISE_BATCHES, 2), dtype=np.uint32)
    given = np.bool_(clock.name == "one-sided"), summary.layout(days), keys
    history, least = [], 0.0
    for batches, damping in ((2, FAR), (_PRECISE_BATCHES, NEAR)):
        # A fall of 0.05 is a step of a third of a standard error. Simulation adds noise to that.
        tolerance = 0.05 + math.sqrt(least * len(days) / (batches * _LAYOUTS * _REPEATS))
        goal, simulation = (mean, precision**0.5), (*given, np.int64(batches))
        inputs = Point(x, lower, upper), goal, simulation, tolerance, damping
        run = compiled(_descend, *inputs, effort="some")
        x, converged, distances, linearisations = jax.device_get(run(*inputs))
        history += distances[~np.isnan(distances)].tolist()
        least = min(history, default=0.0)

    nearest = np.nanargmin(np.abs(linearisations.x - x).sum(axis=1))
    linearisation = Linearisation(*(column[nearest] for column in linearisations))
    observed = mean, covariance, precision, float(len(days))
    found, residual_map = jax.device_get(
        estimate_at(clock, x, linearisation, observed, days.daylight)
    )
    gap = residual_map @ (mean - linearisation.value)
    of_gap = residual_map @ covariance @ residual_map.T
    p_value = _lack_of_fit(gap, of_gap, 1 / np.sum(summary.weights**2))
    misfit = _misfit(p_value, gap, np.diag(of_gap))
    statistics = {"distance": float(precision @ gap**2), "p_value": p_value}
    concerns = (misfit,) if p_value < 0.01 else ()
    values, log_covariance, at_limit = found
    estimate = BridgeEstimate(
        values, log_covariance, converged, at_limit, statistics, concerns, np.log1p(history)
    )
    return estimate, Linearisation(x, mean - gap, linearisation.slopes)
