"""Sums over paths that give a mean and its standard error, with no cancellation in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._jax._tricks._sums import sum_by_slices
from ayujax._math._derivatives import ValueAndJacobian

_FEW = 32  # paths whose mean is near enough to a block's


def power_sum(values: Array, centre: Array, live: Array, power: int) -> Array:
    """Return Σ (x − centre)^power over the live paths of a block, on the last axis."""

    def term(part: Array, alive: Array) -> Array:
        return jnp.where(alive, part - centre[..., None], 0) ** power

    return sum_by_slices(term, values, live)


class PowerSums(NamedTuple):
    """Sums of powers 0, 1 and 2 of x − centre, where the centre is close to the mean of x.

    The weight and the centre only label the sums, and have no derivative. Given them, merging is
    linear in the sums, so the derivatives of sums merge by the same rule, in JAX or in NumPy.
    """

    weight: Any
    centre: Any
    zeroth: Any
    first: Any
    second: Any  # None if no standard error is wanted

    @staticmethod
    def of(values: Array, live: Array, spread: bool) -> "PowerSums":
        """Sum over the last axis. The live paths are the first of a block."""
        values = values.astype(float)
        live = jnp.broadcast_to(live, (1,) * (values.ndim - 1) + live.shape)
        few = jnp.where(live[..., :_FEW], lax.stop_gradient(values[..., :_FEW]), 0)
        centre = few.sum(axis=-1) / jnp.maximum(live[..., :_FEW].sum(axis=-1), 1)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        count = jnp.broadcast_to(live.sum(axis=-1).astype(float), centre.shape)
        second = power_sum(values, centre, live, 2) if spread else None
        return PowerSums(count, centre, count, power_sum(values, centre, live, 1), second)

    def about(self, centre: Any) -> "PowerSums":
        """Return the same sums about another centre."""
        shift = self.centre - centre
        first = self.first + self.zeroth * shift
        second = None if self.second is None else self.second + shift * (self.first + first)
        return PowerSums(self.weight, centre, self.zeroth, first, second)

    @property
    def mean(self) -> Any:
        return self.centre + self.first / self.zeroth

    @property
    def variance(self) -> Any:
        return (self.second - self.first * (self.first / self.zeroth)) / (self.zeroth - 1)

    @property
    def squared_error(self) -> Any:
        return self.variance / self.zeroth


def is_power_sums(node: Any) -> bool:
    return isinstance(node, PowerSums)


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """Map a function over pytrees whose leaves are `PowerSums`."""
    return jax.tree.map(function, *trees, is_leaf=is_power_sums)


def moments_of(values: Any, live: Array, spread: bool) -> Any:
    """Return the `PowerSums` of each leaf of a pytree."""
    return jax.tree.map(lambda leaf: PowerSums.of(leaf, live, spread), values)


def merged(one: Any, other: Any) -> Any:
    """Combine the sums of two sets of paths: pytrees of `PowerSums`, or of arrays that add."""

    def merge(left: Any, right: Any) -> Any:
        if not is_power_sums(left):
            return left + right
        weight = left.weight + right.weight
        share = right.weight / (weight + (weight == 0))
        centre = left.centre + share * (right.centre - left.centre)
        sums = jax.tree.map(lambda a, b: a + b, left.about(centre), right.about(centre))
        return sums._replace(centre=centre)

    return each(merge, one, other)


def pooled(sums: Any, axes: tuple[str, ...]) -> Any:
    """Combine the sums of all devices, inside `shard_map`."""

    def pool(own: Any) -> Any:
        if not is_power_sums(own):
            return lax.psum(own, axes)
        centre = lax.psum(
            own.weight / jnp.maximum(lax.psum(own.weight, axes), 1) * own.centre, axes
        )
        return lax.psum(own.about(centre), axes)._replace(centre=centre)

    return each(pool, sums)


def labelled(sums: Any) -> Any:
    """Give each derivative of `PowerSums` the labels of what it is the derivative of."""
    if not isinstance(sums, ValueAndJacobian):
        return sums

    def label(value: PowerSums, slopes: PowerSums) -> PowerSums:
        shape = slopes.first.shape
        weight = jnp.broadcast_to(value.weight, shape)
        return slopes._replace(weight=weight, centre=jnp.broadcast_to(value.centre, shape))

    value = labelled(sums.value)
    return ValueAndJacobian(value, each(label, value, sums.jacobian))


def undifferentiated(sums: Any) -> Any:
    return undifferentiated(sums.value) if isinstance(sums, ValueAndJacobian) else sums
