"""The method of simulated moments, through the steps by which the counts were observed.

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
from jax import Array

from ayujax._errors import InputError
from ayujax._numerics import gauss_legendre
from ayujax._programs import compiled, quick_program
from ayujax._random_keys import key_words
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._statistics import covariance_root
from ayujax.migration._days import DailyCounts
from ayujax.migration._estimate import CLOCKS, ClockFamily, Estimate
from ayujax.migration._observe import shares
from ayujax.migration._process import REFERENCE_MINUTES, CIRBridge

_STEPS, _LAYOUTS, _REPEATS = 256, 128, 8
_PRECISE_BATCHES = 32
NOISE_LIMITS = (0.02, 30.0)  # of σ/√a
# For each summary: what it means if the counts have more of it than the bridge, and if less.
_FAULTS = {  # what it means for each summary to be above the bridge's, and below it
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


class Layout(NamedTuple):
    """The intervals and gaps of a fixed number of days that stand for the season."""

    edges: Any
    watched: Any
    cosines: Any
    blocks: Any

    @staticmethod
    def of(days: DailyCounts, rows: np.ndarray) -> "Layout":
        spare = -days.counts.shape[1] % 48  # so that seasons share a compiled program
        edges = np.pad(days.edges[rows], ((0, 0), (0, spare)), mode="edge")
        times = (edges[:, 1:, None] + edges[:, :-1, None]) / 2
        return Layout(
            edges,
            np.pad(~np.isnan(days.counts[rows]), ((0, 0), (0, spare))),
            np.cos(np.pi * np.arange(1, 5) * times),
            1.0 * (np.minimum(times * 24, 23).astype(int) == np.arange(24)),
        )

    def summaries(self, share: Any) -> Any:
        """From shares with shape (days, repeats, intervals), in NumPy or JAX."""
        fine = share @ self.blocks
        pooled = [fine.reshape(*fine.shape[:2], n, -1).sum(axis=-1) for n in (8, 3)]
        pairs = [(p * p).sum(axis=-1, keepdims=True) for p in (share, fine, *pooled)]
        return share.__array_namespace__().concat([share @ self.cosines, *pairs], axis=-1)


class Summary(NamedTuple):
    """The eight numbers for each observed day, and how much each day counts."""

    values: np.ndarray
    weights: np.ndarray
    layout: Layout

    @staticmethod
    def of(days: DailyCounts) -> "Summary":
        totals = days.totals[:, None]
        each = Layout.of(days, np.arange(len(days)))
        share = np.zeros(each.watched.shape)
        share[:, : days.counts.shape[1]] = np.nan_to_num(days.counts) / totals
        values = each.summaries(share[:, None])[:, 0]
        values[:, 4:] = (totals * values[:, 4:] - 1) / np.maximum(totals - 1, 1)  # distinct fish
        weights = (days.totals - 1) / (days.totals + 4)  # a day of few fish says less
        if np.count_nonzero(weights) < 3:
            raise InputError("The simulated method needs at least 3 days with 2 fish or more.")
        weights = weights / weights.sum()
        rows = np.searchsorted(np.cumsum(weights), (np.arange(_LAYOUTS) + 0.5) / _LAYOUTS)
        return Summary(values, weights, Layout.of(days, rows))

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.values

    @property
    def covariance(self) -> np.ndarray:
        """Of the mean, over independent days."""
        terms = self.weights[:, None] * (self.values - self.mean)
        return terms.T @ terms / (1 - self.weights @ self.weights)

    @property
    def precision(self) -> np.ndarray:
        """Diagonal weights: an estimated full matrix would bias a fit to few days."""
        return 1 / (np.diag(self.covariance) + 1e-8)


@jax.default_matmul_precision("highest")
def expected(bridge: CIRBridge, layout: Layout, key: Array) -> Array:
    """The mean summaries of one batch of simulated days."""
    edges, watched = (jnp.repeat(part, _REPEATS, axis=0) for part in layout[:2])
    path = jnp.arange(len(edges), dtype=jnp.uint32)
    share = shares(bridge, edges, watched, key_words(key), path, _STEPS)
    return layout.summaries(share.reshape(_LAYOUTS, _REPEATS, -1)).mean(axis=(0, 1))


class _EitherClock(eqx.Module):
    """So that the fits of both clocks share one program."""

    one_sided: Array
    value: Array

    def __call__(self, t: Array) -> Array:
        one, two = (CLOCKS[name](self.value)(t, 1.0) for name in ("one-sided", "two-sided"))
        return jnp.where(self.one_sided, one, two)


def _linearised(x: Array, one_sided: Array, layout: Layout, key: Array) -> tuple[Array, Array]:
    """The mean summaries at x = ln(clock, σ/√a), and their Jacobian."""

    def evaluate(x: Array) -> tuple[Array, Array]:
        bridge = CLOCKS["one-sided"].bridge(1.0, *jnp.exp(x))
        bridge = eqx.tree_at(lambda b: b.clock, bridge, _EitherClock(one_sided, jnp.exp(x[0])))
        return (expected(bridge, layout, key),) * 2

    jacobian, value = jax.jacfwd(evaluate, has_aux=True)(x)
    return value, jacobian


@jax.default_matmul_precision("highest")
def log_area(bridge: CIRBridge) -> Array:
    nodes, weights = gauss_legendre(8, 8)
    graded = (1 - np.cos(np.pi * nodes)) / 2
    return jnp.log(bridge.mean(graded) @ (weights * np.pi / 2 * np.sin(np.pi * nodes)))


@quick_program
def _area(clock: ClockFamily, x: np.ndarray) -> tuple[Array, Array]:
    """ln of the integral of the mean at a = 1, and its gradient."""
    return jax.value_and_grad(lambda x: log_area(clock.bridge(1.0, *jnp.exp(x))))(x)


def _lack_of_fit(gap: np.ndarray, covariance: np.ndarray, leftover: np.ndarray, n: float) -> float:
    """The p-value of Hansen's test, with Hotelling's allowance for an estimated covariance."""
    from scipy import special

    values, vectors = np.linalg.eigh(leftover @ covariance @ leftover.T)
    kept = values > 1e-8 * values.max()
    k = int(kept.sum())
    if not 0 < k < n - 1:
        return math.nan
    statistic = np.sum((gap @ leftover.T @ vectors[:, kept]) ** 2 / values[kept])
    return float(special.fdtrc(k, n - k, statistic * (n - k) / (k * (n - 1))))


def _misfit(p_value: float, gap: np.ndarray, variance: np.ndarray) -> Concern:
    """Names the summaries that the fitted bridge misses most."""
    scores = gap / np.sqrt(np.maximum(variance, 1e-300))
    first, second = np.argsort(-np.abs(scores))[:2]
    worst = [first, second] if abs(scores[second]) > 2.58 else [first]
    return _not_reproduced(p_value, {list(_FAULTS)[i]: scores[i] for i in worst})


@concern("lack-of-fit", "ok")
def _not_reproduced(p_value: float, scores: Mapping[str, float]) -> str:
    faults = [
        f"{_FAULTS[name][int(z < 0)]} ({abs(z):.1f} standard errors)" for name, z in scores.items()
    ]
    return (
        f"The bridge does not reproduce these days closely (p = {p_value:.1g}). Compared with it, "
        f"{', and '.join(faults)}. Treat the parameters as a description. `migration run` has a "
        "free daily rhythm, and gives the size and timing of the run."
    )


class _Step(NamedTuple):
    """Of Gauss-Newton. `influence` maps a change of the summaries to one of x."""

    newton: np.ndarray
    gap: np.ndarray
    slopes: np.ndarray
    influence: np.ndarray

    @staticmethod
    def of(summary: Summary, value: np.ndarray, slopes: np.ndarray, edge: np.ndarray) -> "_Step":
        """`edge` is −1 or 1 for a coordinate on its lower or upper limit."""
        gap = summary.mean - value
        precision = summary.precision
        free = edge * ((slopes.T * precision) @ gap) <= 0
        slopes = slopes * free
        half = covariance_root((slopes.T * precision) @ slopes + np.diag(1e-6 + ~free))
        influence = half @ half.T @ (slopes.T * precision)
        return _Step(influence @ gap, gap, slopes, influence)


def by_simulation(
    days: DailyCounts, clock: ClockFamily, start: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Gauss-Newton on a small sample of days, and from near the answer on a large one."""
    summary = Summary.of(days)
    covariance, precision = summary.covariance, summary.precision
    lower, upper = np.log([(clock.lower, clock.upper), NOISE_LIMITS]).T
    x = np.log(np.clip([start[1], start[2] / math.sqrt(start[0])], [0.05, 0.3], [5, 5]))
    keys = rng.integers(2**32, size=(_PRECISE_BATCHES, 2), dtype=np.uint32)
    given = np.bool_(clock.name == "one-sided"), summary.layout
    run = compiled(_linearised, x, *given, keys[0], effort="some")
    history = []
    for batches, iterations in ((2, 25), (len(keys), 12)):
        reach = np.ones(2)
        step = np.zeros(2)
        for _ in range(iterations):
            each = [jax.device_get(run(x, *given, key)) for key in keys[:batches]]
            value, jacobian = (np.mean(part, axis=0) for part in zip(*each, strict=True))
            newton, gap, slopes, influence = _Step.of(
                summary, value, jacobian, 1 * (x >= upper) - (x <= lower)
            )
            history.append(np.log1p(precision @ gap**2))
            spread = influence @ covariance @ influence.T * (1 + len(days) / batches / 1024)
            reach = np.where(newton * step < 0, np.maximum(np.abs(step) / 2, 0.02), reach)
            wanted = np.clip(x + newton, lower, upper) - x
            step = newton / max(1, np.abs(wanted / reach).max())
            x = np.clip(x + step, lower, upper)
            if converged := bool((np.abs(wanted) <= 0.3 * np.sqrt(np.diag(spread)) + 0.02).all()):
                break

    area, by_x = map(np.asarray, _area(clock, x))
    log_a = math.log(np.mean(REFERENCE_MINUTES / days.daylight)) - area
    to_parameters = np.array([-by_x, [1, 0], [0, 1] - by_x / 2])
    variances, directions = np.linalg.eigh(spread)
    leftover = np.eye(len(gap)) - slopes @ influence
    p_value = _lack_of_fit(gap, covariance, leftover, 1 / (summary.weights @ summary.weights))
    misfit = _misfit(p_value, leftover @ gap, np.diag(leftover @ covariance @ leftover.T))
    return Estimate(
        np.exp([log_a, x[0], x[1] + log_a / 2]),
        to_parameters @ (directions * np.sqrt(np.maximum(variances, 0))),
        converged,
        {"distance": float(precision @ (leftover @ gap) ** 2), "p_value": p_value},
        (misfit,) if p_value < 0.01 else (),
        np.array(history),
        sigma_at_limit=not lower[1] < x[1] < upper[1],
    )
