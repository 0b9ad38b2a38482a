"""Integrals over a law that is known only by its log density and its quantiles.

The rule is Gauss and Legendre's, on panels in u = ln(x/median). The edges of the panels are
quantiles, so they suit any shape and scale. Beyond those, ever wider panels follow each tail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax

from ayujax._math._numerics import gauss_legendre

Function = Callable[[Array], Array]

ORDER = 6  # nodes in a panel
LEAST_LOG = -1e15  # a log density at or below this counts as a density of 0
_SCORES = np.linspace(-4.5, 4.5, 49)  # as far out as float32 can tell quantiles apart
_TAIL_STEPS = np.cumsum(1.06 ** np.arange(80))  # in widths of the last panel between quantiles


def _along_first_axis(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


class Panels(NamedTuple):
    """The rising edges in u = ln(x/median), on a first axis. The rest are the law's own axes."""

    median: Array
    edges: Array

    @staticmethod
    def of(at_score: Function, ends: tuple[Array, Array]) -> "Panels":
        """Lay out panels from a law's quantile at a normal score, and the ends of its support."""
        quantiles = jax.vmap(at_score)(jnp.asarray(_SCORES, ends[0].dtype))
        median = quantiles[len(_SCORES) // 2]
        reach = np.log(jnp.finfo(median.dtype).max) / 4

        def log_ratio(x: Array) -> Array:
            return jnp.log(jnp.clip(x / median, math.exp(-reach), math.exp(reach)))

        body = log_ratio(quantiles)

        def tail(last: Array, before: Array, end: Array) -> Array:
            width = jnp.maximum(jnp.abs(last - before), 1e-3)
            room = jnp.abs(log_ratio(end) - last)
            steps = _along_first_axis(_TAIL_STEPS, median) * width
            return lax.stop_gradient(jnp.minimum(steps, room))

        below = body[0] - tail(body[0], body[1], ends[0])[::-1]
        above = body[-1] + tail(body[-1], body[-2], ends[1])
        return Panels(median, jnp.concatenate([below, body, above]))

    def sizes(self, u: Array) -> Array:
        return self.median * jnp.exp(u)

    def nodes(self) -> tuple[Array, Array]:
        """Return the sizes at the nodes, and the logarithms of their weights in x."""
        shares, weights = (_along_first_axis(v, self.median) for v in gauss_legendre(1, ORDER))
        widths = jnp.diff(self.edges, axis=0)[:, None]
        x = self.sizes(self.edges[:-1, None] + shares * widths)
        log_weight = jnp.log(weights * x * jnp.where(widths > 0, widths, 1))
        log_weight = jnp.where(widths > 0, log_weight, -1e30)
        return lax.collapse(x, 0, 2), lax.collapse(log_weight, 0, 2)


class FarTail(NamedTuple):
    """How a density falls at the largest sizes where it can be evaluated.

    Attributes:
        power: The α of a power tail x^(−α−1), or infinity for a lighter one.
        decay_rate: The λ of an exponential tail exp(−λx). It is 0 for a heavier tail, and infinite
            for a lighter one.
        end: The u at which to stop integrating. A power tail has a closed form, so it stops early,
            before the derivatives of its formula overflow.
    """

    power: Array
    decay_rate: Array
    end: Array

    @staticmethod
    def of(log_density: Function, panels: Panels, is_bounded: Array) -> "FarTail":
        """Compare the slopes of the log density over two far spans, in ln x and in x."""
        panels = lax.stop_gradient(panels)
        tail = panels.edges[-len(_TAIL_STEPS) - 1 :]
        heights = log_density(panels.sizes(tail)) + jnp.log(panels.sizes(tail))
        last = jnp.where(heights > LEAST_LOG, tail, tail[0]).max(axis=0)
        span = (last - tail[0]) / 4
        x = panels.sizes(last - span * _along_first_axis(np.array([2, 1, 0]), last))
        falls = -jnp.diff(log_density(x), axis=0)
        is_power = ~is_bounded & (falls[1] < 1.01 * falls[0])
        near, far = falls / jnp.diff(x, axis=0)
        kinds = [is_bounded, far < 0.98 * near, far < 1.02 * near]
        early = jnp.where(heights > np.log(jnp.finfo(x.dtype).eps), tail, tail[0]).max(axis=0)
        found = FarTail(
            jnp.where(is_power, falls[1] / span - 1, np.inf),
            jnp.select(kinds, [np.inf, 0, far], np.inf),
            jnp.where(is_power, early, last),
        )
        return lax.stop_gradient(found)

    def cut(self, panels: Panels) -> Panels:
        """Return the panels as far as `end`. The edges that are left all move with the law."""
        kept = jnp.argmax(jnp.where(panels.edges <= self.end, panels.edges, -np.inf), axis=0)
        place = _along_first_axis(np.arange(len(panels.edges)), self.end)
        last = jnp.take_along_axis(panels.edges, kept[None], axis=0)
        return panels._replace(edges=jnp.where(place < kept, panels.edges, last))


class Rule(NamedTuple):
    """A law as sizes with chances, and a power tail beyond them. The nodes are on the last axis.

    Attributes:
        ratios: The sizes, over the median.
        last: That ratio where a power tail begins.
        height: The density of ln x there, or 0 if the law has no such tail.
        power: The tail's α.
    """

    median: Array
    ratios: Array
    chances: Array
    last: Array
    height: Array
    power: Array

    @staticmethod
    def of(log_density: Function, panels: Panels, tail: FarTail) -> "Rule":
        panels = tail.cut(panels)
        x, log_weight = panels.nodes()
        is_power = jnp.isfinite(tail.power)
        ends = jnp.where(is_power, panels.edges[-1], 0) - _along_first_axis(
            np.array([0.25, 0]), tail.end
        )
        found = log_density(jnp.concatenate([x, panels.sizes(ends)]))
        chances = softmax(jnp.maximum(found[:-2] + log_weight, -1e30), axis=0)
        before, at_end = jnp.where(is_power, found[-2:], 0)
        local = 4 * (before - at_end)  # which gives α its derivative
        return Rule(
            panels.median,
            jnp.moveaxis(jnp.where(chances > 0, x / panels.median, 1), 0, -1),
            jnp.moveaxis(chances, 0, -1),
            jnp.exp(ends[1]),
            is_power * jnp.exp(at_end) * panels.sizes(ends[1]),
            tail.power + local - lax.stop_gradient(local),
        )

    def _beyond(self, order: Array | int) -> Array:
        """Return the power tail's part of E[(X/median)ⁿ], or 0 if that is infinite."""
        counts = (self.height > 0) & (order < self.power)
        return counts * self.height * self.last**order / jnp.where(counts, self.power - order, 1)

    def moment(self, order: Array) -> Array:
        """Return E[Xⁿ] for an order below the tail's α."""
        root = self.ratios ** (jnp.asarray(order)[..., None] / 2)  # or it might overflow
        within = jnp.sum(self.chances * root * root, axis=-1)
        return self.median**order * (within + self._beyond(order))

    def relative_moments(self) -> tuple[Array, Array]:
        """Return the second and third central moments of size/mean."""
        mean = jnp.sum(self.chances * self.ratios, axis=-1) + self._beyond(1)
        deviation = self.ratios / mean[..., None] - 1
        squares = self.chances * deviation * deviation
        zeroth, first, second, third = (self._beyond(n) / mean**n for n in range(4))
        return (
            squares.sum(axis=-1) + second - 2 * first + zeroth,
            jnp.sum(squares * deviation, axis=-1) + third - 3 * second + 3 * first - zeroth,
        )
