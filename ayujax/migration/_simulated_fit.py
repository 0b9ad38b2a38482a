"""The method of simulated moments, through the steps by which the counts were observed.

Dividing a day by its total leaves only the clock and σ²/a, so the search runs at a = 1, and a is
then set by the integral of the mean. Each day is summarised by eight numbers:

    the mean of cos(kπs) over its fish, k = 1 to 4, for the shape of the day;
    the chance that two of its fish pass in the same interval, 1/24, 1/8 or 1/3 of the day.

Given a path, fish fall multinomially, and these have the same expectation for 2 fish as for a
million. Counting noise is so averaged exactly, and the simulation stays differentiable.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ayujax._errors import InputError
from ayujax._numerics import gauss_legendre
from ayujax._programs import compiled
from ayujax._random_keys import key_words
from ayujax.fitting._calibrate import descend
from ayujax.fitting._fit import Concern
from ayujax.fitting._statistics import covariance_root
from ayujax.migration._days import DailyCounts
from ayujax.migration._estimate import ClockFamily, Estimate
from ayujax.migration._observe import shares
from ayujax.migration._process import REFERENCE_MINUTES, CIRBridge

_STEPS, _LAYOUTS, _REPEATS = 256, 128, 8
_PRECISE_BATCHES = 32
NOISE_LIMITS = (0.02, 30.0)  # of σ/√a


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
        totals, each = days.totals[:, None], Layout.of(days, np.arange(len(days)))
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


def expected(bridge: CIRBridge, layout: Layout, key: Array) -> Array:
    """The mean summaries of one batch of simulated days."""
    edges, watched = (jnp.repeat(part, _REPEATS, axis=0) for part in layout[:2])
    path = jnp.arange(len(edges), dtype=jnp.uint32)
    share = shares(bridge, edges, watched, key_words(key), path, _STEPS)
    return layout.summaries(share.reshape(_LAYOUTS, _REPEATS, -1)).mean(axis=(0, 1))


def _loss(bridge: CIRBridge, layout: Layout, target: Array, precision: Array, key: Array) -> Array:
    return jnp.log1p(precision @ (expected(bridge, layout, key) - target) ** 2)


@dataclass(frozen=True)
class Linearised:
    """Summaries, and the log integral of the mean, at x = ln(clock, σ/√a), with their Jacobian."""

    clock: ClockFamily

    def __call__(self, x: Array, layout: Layout, key: Array) -> tuple[Array, Array]:
        def evaluate(x: Array) -> tuple[Array, Array]:
            bridge = self.clock.bridge(1.0, *jnp.exp(x))
            value = jnp.append(expected(bridge, layout, key), log_area(bridge))
            return value, value

        jacobian, value = jax.jacfwd(evaluate, has_aux=True)(x)
        return value, jacobian


def log_area(bridge: CIRBridge) -> Array:
    nodes, weights = gauss_legendre(8, 8)
    graded = (1 - np.cos(np.pi * nodes)) / 2
    return jnp.log(bridge.mean(graded) @ (weights * np.pi / 2 * np.sin(np.pi * nodes)))


def _lack_of_fit(gap: np.ndarray, covariance: np.ndarray, leftover: np.ndarray, n: float) -> float:
    """The p-value of Hansen's test, with Hotelling's allowance for an estimated covariance."""
    values, vectors = np.linalg.eigh(leftover @ covariance @ leftover.T)
    kept = values > 1e-8 * values.max()
    k = int(kept.sum())
    if not 0 < k < n - 1:
        return math.nan
    statistic = np.sum((gap @ leftover.T @ vectors[:, kept]) ** 2 / values[kept])
    return float(special.fdtrc(k, n - k, statistic * (n - k) / (k * (n - 1))))


def by_simulation(
    days: DailyCounts, clock: ClockFamily, start: np.ndarray, rng: np.random.Generator
) -> Estimate:
    summary = Summary.of(days)
    target, covariance, precision = summary.mean, summary.covariance, summary.precision
    limits = np.array([(clock.lower, clock.upper), NOISE_LIMITS])
    guess = np.clip([start[1], start[2] / math.sqrt(start[0])], [0.05, 0.3], [5, 5])
    model = clock.bridge(1.0, *guess)
    descent = descend(
        model,
        _loss,
        (summary.layout, target, precision),
        bounds={f"clock.{clock.parameter}": tuple(limits[0]), "sigma": NOISE_LIMITS},
        fixed=["a"],
        key=int(rng.integers(2**62)),
        steps=1000,
        progress=False,
        one_core=True,
    )
    found = descent.window.parameters.insert(jnp.asarray(descent.x), model)
    x = np.log([*jax.tree.leaves(eqx.filter(found.clock, eqx.is_array)), found.sigma])

    # A larger sample gives the Jacobian for the standard errors. Gauss-Newton steps with it
    # remove what noise the descent left, and their size says whether it had arrived.
    keys = rng.integers(2**32, size=(_PRECISE_BATCHES, 2), dtype=np.uint32)
    run = compiled(Linearised(clock), x, summary.layout, keys[0])
    (lower, upper), converged = np.log(limits).T, False
    for _ in range(8):
        batches = [jax.device_get(run(x, summary.layout, key)) for key in keys]
        value, jacobian = (np.mean(part, axis=0) for part in zip(*batches, strict=True))
        gap, slopes = target - value[:-1], jacobian[:-1]
        uphill = (slopes.T * precision) @ gap
        free = ~((x <= lower) & (uphill < 0)) & ~((x >= upper) & (uphill > 0))
        slopes = slopes * free
        half = covariance_root((slopes.T * precision) @ slopes + np.diag(1e-6 + ~free))
        influence = half @ half.T @ (slopes.T * precision)
        spread = influence @ covariance @ influence.T * (1 + len(days) / len(keys) / 1024)
        newton = influence @ gap
        step = np.clip(x + newton / max(1, np.abs(newton).max() / 1.5), lower, upper) - x
        x, area = x + step, value[-1] + jacobian[-1] @ step
        if converged := bool((np.abs(step) <= 0.3 * np.sqrt(np.diag(spread)) + 0.02).all()):
            break

    area = float(log_area(clock.bridge(1.0, *np.exp(x)))) if np.abs(step).max() > 0.02 else area
    log_a = math.log(np.mean(REFERENCE_MINUTES / days.daylight)) - area
    to_parameters = np.array([-jacobian[-1], [1, 0], [0, 1] - jacobian[-1] / 2])
    variances, directions = np.linalg.eigh(spread)
    leftover = np.eye(len(gap)) - slopes @ influence
    p_value = _lack_of_fit(gap, covariance, leftover, 1 / (summary.weights @ summary.weights))
    misfit = Concern(
        "ok",
        f"The bridge does not reproduce these days closely (p = {p_value:.1g}). Treat the "
        "parameters as a description, and compare the figures.",
    )
    edge = Concern("edge", "sigma is at a limit of the search, so the counts do not determine it.")
    return Estimate(
        np.exp([log_a, x[0], x[1] + log_a / 2]),
        to_parameters @ (directions * np.sqrt(np.maximum(variances, 0))),
        converged,
        {"distance": float(precision @ (leftover @ gap) ** 2), "p_value": p_value},
        (*[misfit] * (p_value < 0.001), *[edge] * (not lower[1] < x[1] < upper[1])),
        descent.history,
    )
