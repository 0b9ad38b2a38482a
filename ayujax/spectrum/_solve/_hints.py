"""Hints for the search: five coordinates that stay finite even if the asymptote does not.

0  ln of the mean weight at a reference date
1  logistic: ln(last mean/first mean); von Bertalanffy: length at time 0 over that at the last date
2  how far growth levels off; 0 is growth without an asymptote
3  logistic: the part of its rate that rises with time; Jacobi: σ²·(last date)/E[L(last date)]
4  ln CV² of the asymptote
"""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._types import ByGroup
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import safe_sqrt
from ayujax.fitting._parameters._spec import Box, Extent, SearchSpace, Values
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points
from ayujax.spectrum._models._parameters import (
    COSTS,
    SPECTRA,
    CohortSpec,
    LogMoments,
    derived_quantities,
    jacobi_share,
    log_cv2_of_product,
)
from ayujax.spectrum._prepare._rows import SizeSums

LEVEL, GROWTH, LEVELLING, EXTRA, SPREAD = range(5)
_LEAST_LEVELLING = 1e-4  # stands for none, and leaves a usable model with a vast asymptote


class _CohortAt(NamedTuple):
    space: "CohortSpace"
    x: Array

    def moments(self, t: Array) -> LogMoments:
        # The reference date goes last, so that one solve serves it too.
        shape, excess = self.space.shape(self.x, jnp.append(t, self.space.reference))
        log_mean = self.x[LEVEL] + shape[:-1] - shape[-1]
        if excess is None:
            return LogMoments(log_mean, jnp.full_like(t, self.x[SPREAD]))
        return LogMoments(log_mean, log_cv2_of_product(jnp.exp(self.x[SPREAD]), excess[:-1]))


class CohortSpace(SearchSpace):
    """A cohort in the five coordinates that are listed at the head of this file."""

    curve: str = eqx.field(static=True)  # the two logistic curves are one here
    power: int = eqx.field(static=True)  # of length, in a size
    extent: Extent
    law: ByGroup  # an index into SPECTRA
    reference: ByGroup  # the date of coordinate 0
    sigma: ByGroup  # a prescribed noise, or NaN

    @staticmethod
    def of(spec: CohortSpec, reference: np.ndarray, sigma: float | None) -> "CohortSpace":
        law, noise = np.array([SPECTRA.index(spec.law)]), np.array([sigma], float)
        curve = spec.curve.removesuffix("-varying")
        return CohortSpace(curve, spec.power, spec.extent, law, reference, noise)

    @property
    def cost(self) -> int:
        return COSTS[self.curve == "jacobi"]

    def _length_at_start(self, x: Array) -> Array:
        k = x[LEVELLING]
        return -x[GROWTH] * jnp.expm1(-k) / (1 - x[GROWTH] * jnp.exp(-k))

    def _length_at_end(self, x: Array) -> Array:
        start = self._length_at_start(x)
        return start - (1 - start) * jnp.expm1(-x[LEVELLING])

    def _variance(self, x: Array) -> Array:
        """Return the Jacobi noise's variance σ², per unit of time."""
        free = x[EXTRA] * self._length_at_end(x) / self.extent.last
        return jnp.where(jnp.isnan(self.sigma), free, self.sigma**2)

    def shape(self, x: Array, t: Array) -> tuple[Array, Array | None]:
        """Return ln of the mean size up to a constant, and with Jacobi noise also E[f²]/E[f]²."""
        (first, last, *_) = self.extent
        g = x[GROWTH]
        k = x[LEVELLING]
        acceleration = x[EXTRA]
        if self.curve == "jacobi":
            share, excess = jacobi_share(self._length_at_start(x), k / last, self._variance(x), t)
            return jnp.log(share), excess

        def ratio(rate: Array, s: Array, factor: Array) -> Array:
            """Return factor·(e^(rate·s) − 1)/(e^rate − 1)."""
            rises, scale = jnp.expm1(rate * s), factor / jnp.expm1(rate)
            return rises * fusion_barrier(
                scale, firmly=True
            )  # or XLA would work it out for every row

        if self.curve == "von-bertalanffy":
            return self.power * fast_log(g + ratio(-k, t / last, 1 - g)), None
        left = (
            (last - t)
            / (last - first)
            * (1 - acceleration + acceleration * (last + t) / (last + first))
        )
        return -fast_log(1 + ratio(g + k, left, jnp.expm1(g))), None

    def evaluate(self, x: Array) -> _CohortAt:
        return _CohortAt(self, x)

    def quantities(self, x: Array) -> Values:
        (first, last, *_) = self.extent
        g = x[GROWTH]
        k = x[LEVELLING]
        acceleration = x[EXTRA]
        if self.curve == "logistic":
            r, r1 = (
                (g + k) * (1 - acceleration) / (last - first),
                2 * (g + k) * acceleration / (last**2 - first**2),
            )
            odds = jnp.expm1(k) / -jnp.expm1(-g)  # f/(1 − f) at the last date
            f0 = jax.nn.sigmoid(jnp.log(odds) - r * last - r1 * last**2 / 2)
            own = {"f0": f0, "r": r, "r1": r1}
            reached = odds / (1 + odds)
        else:
            own = {"f0": self._length_at_start(x) ** self.power, "r": self.power * k / last}
            reached = self._length_at_end(x) ** self.power
        if self.curve == "jacobi":
            own["sigma"] = safe_sqrt(self._variance(x))
            reached = jnp.exp(self.shape(x, last[None])[0][0])
        times = [first, last, self.reference]
        moments = self.evaluate(x).moments(jnp.stack(times))
        asymptote = jnp.exp(moments.log_mean[1]) / reached
        return {
            **derived_quantities(moments, self.law, times, asymptote, jnp.exp(x[SPREAD])),
            **own,
        }


@dataclass(frozen=True, eq=False)
class CohortProblem(SeparateProblem):
    """The fits of one curve and law to every group of a cohort's weighings."""

    spec: CohortSpec
    space: CohortSpace


def box_of(spec: CohortSpec, groups: int, free_noise: bool) -> Box:
    """Return the limits of the five coordinates. One that the curve does not use is held at 0."""
    logistic = spec.curve.startswith("logistic")
    level = np.log(spec.extent.largest)
    extra = {"logistic-varying": (0, 1, 0, 0), "jacobi": (0, 10 * free_noise, 0, 10)}
    limits = [
        (level - 30, level + 30, 1, 1),
        (1e-6, 30, 1e-6, 30) if logistic else (1e-9, 1 - 1e-6, 1e-9, 1e-6),
        (_LEAST_LEVELLING, 60, _LEAST_LEVELLING, 60),
        extra.get(spec.curve, (0, 0, 0, 0)),
        (np.log(1e-8), np.log(1e4), 1, 1),
    ]
    return Box.of(limits, groups)


def _log_spread(data: SizeSums, log_means: np.ndarray) -> np.ndarray:
    """Return a rough ln CV² for each group. It is capped, as a poor curve's misfit can swamp it."""
    scatter = data.fish * (data.squared_logs - log_means * (2 * data.logs - data.k * log_means))
    return np.log(np.clip(scatter.sum(axis=1) / data.k.sum(axis=1), 1e-6, 0.3))


def starts(spec: CohortSpec, data: SizeSums, box: Box) -> Points:
    """Return starts of several shapes, about a weighted line through the log mean sizes."""
    first = spec.extent.first[:, None]
    last = spec.extent.last[:, None]
    fish = data.k * data.fish
    log = np.log(np.where(data.k > 0, data.mean, 1))
    s = (data.time - last) / (last - first)

    def average(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=1, weights=fish, keepdims=True)

    centre, level = average(s), average(log)
    slope = average((s - centre) * log) / np.maximum(average((s - centre) ** 2), 1e-12)
    shapes = [(0.5, 0.0), (3, 0), (10, 0)]
    if (most := box.upper[0, EXTRA]) > 0:
        shapes += [(1, 0.8), (8, 0.8)] if most == 1 else [(0.5, 0.1), (3, 0.1)]
    growth = np.maximum(slope, 0.05)
    x = np.empty((len(slope), len(shapes), 5))
    x[..., LEVEL] = np.minimum(level - slope * centre, np.log(data.mean.max(axis=1, keepdims=True)))
    logistic = spec.curve.startswith("logistic")
    x[..., GROWTH] = growth if logistic else np.exp(-growth * last / (last - first) / spec.power)
    x[..., [LEVELLING, EXTRA]] = shapes
    x[..., SPREAD] = _log_spread(data, level + slope * (s - centre))[:, None]
    return Points.within(x, box.lower, box.upper)
