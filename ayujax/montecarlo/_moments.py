"""Sums over paths that give a mean and its standard error, with no cancellation in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._jax._tricks._sums import sum_by_slices
from ayujax._math._derivatives import ValueAndJacobian

_FEW = 32  # paths whose mean is near enough to a block's
_LEAST_SCALE = 1e-20  # a derivative that is divided by it must not overflow


def power_sum(
    values: Array, centre: Array, live: Array, power: int, scale: Array | None = None
) -> Array:
    """Return Σ ((x − centre)/scale)^power over the live paths of a block, on the last axis."""

    def term(part: Array, alive: Array) -> Array:
        deviation = jnp.where(alive, part - centre[..., None], 0)
        return (deviation if scale is None else deviation * (1 / scale[..., None])) ** power

    return sum_by_slices(term, values, live)


class PowerSums(NamedTuple):
    """Sums of powers 0, 1 and 2 of x − centre, where the centre is close to the mean of x.

    In float32 a square underflows below 10⁻¹⁹ and overflows above 10¹⁹. So there the second sum is
    in units of scale², where the scale is close to the mean of |x|.

    The weight, centre and scale only label the sums, and have no derivative. Given them, merging is
    linear in the sums, so the derivatives of sums merge by the same rule, in JAX or in NumPy.
    """

    weight: Any
    centre: Any
    zeroth: Any
    first: Any
    second: Any  # None if no standard error is wanted
    scale: Any = None  # None stands for 1

    @staticmethod
    def of(values: Array, live: Array, spread: bool) -> "PowerSums":
        """Sum over the last axis. The live paths are the first of a block."""
        values = values.astype(float)
        fixed = lax.stop_gradient(values)
        live = jnp.broadcast_to(live, (1,) * (values.ndim - 1) + live.shape)
        few = jnp.where(live[..., :_FEW], fixed[..., :_FEW], 0)
        centre = few.sum(axis=-1) / jnp.maximum(live[..., :_FEW].sum(axis=-1), 1)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        count = jnp.broadcast_to(live.sum(axis=-1).astype(float), centre.shape)
        scale = None
        if spread and values.dtype == jnp.float32:
            total = sum_by_slices(lambda x, alive: jnp.where(alive, jnp.abs(x), 0), fixed, live)
            scale = total / jnp.maximum(count, 1) + _LEAST_SCALE
        second = power_sum(values, centre, live, 2, scale) if spread else None
        return PowerSums(count, centre, count, power_sum(values, centre, live, 1), second, scale)

    @property
    def unit(self) -> Any:
        return 1 if self.scale is None else self.scale

    def about(self, centre: Any, scale: Any) -> "PowerSums":
        """Return the same sums about another centre, and on another scale."""
        shift = self.centre - centre
        first = self.first + self.zeroth * shift
        moved = PowerSums(self.weight, centre, self.zeroth, first, None, scale)
        if self.second is None:
            return moved
        added = shift / moved.unit * ((self.first + first) / moved.unit)
        return moved._replace(second=self.second * (self.unit / moved.unit) ** 2 + added)

    @property
    def mean(self) -> Any:
        return self.centre + self.first / self.zeroth

    @property
    def scaled_variance(self) -> Any:
        """The variance of x, in units of scale²."""
        first = self.first / self.unit
        return (self.second - first * (first / self.zeroth)) / (self.zeroth - 1)

    @property
    def variance(self) -> Any:
        return self.scaled_variance * self.unit**2

    def squared_error_in(self, unit: Any) -> Any:
        """Return the square of the mean's standard error, once that is divided by `unit`."""
        ratio = self.unit / unit
        return self.scaled_variance / self.zeroth * ratio * ratio


def is_power_sums(node: Any) -> bool:
    return isinstance(node, PowerSums)


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """Map a function over pytrees whose leaves are `PowerSums`."""
    return jax.tree.map(function, *trees, is_leaf=is_power_sums)


def moments_of(values: Any, live: Array, spread: bool) -> Any:
    """Return the `PowerSums` of each leaf of a pytree."""
    return jax.tree.map(lambda leaf: PowerSums.of(leaf, live, spread), values)


def _larger(one: Any, other: Any) -> Any:
    """Return the larger of two scales, in JAX or in NumPy. That of no paths at all is 0."""
    maximum = one.__array_namespace__().maximum
    return maximum(maximum(one, other), _LEAST_SCALE)


def merged(one: Any, other: Any) -> Any:
    """Combine the sums of two sets of paths: pytrees of `PowerSums`, or of arrays that add."""

    def merge(left: Any, right: Any) -> Any:
        if not is_power_sums(left):
            return left + right
        weight = left.weight + right.weight
        share = right.weight / (weight + (weight == 0))
        centre = left.centre + share * (right.centre - left.centre)
        scale = None if left.scale is None else _larger(left.scale, right.scale)
        both = left.about(centre, scale), right.about(centre, scale)
        return jax.tree.map(lambda a, b: a + b, *both)._replace(centre=centre, scale=scale)

    return each(merge, one, other)


def pooled(sums: Any, axes: tuple[str, ...]) -> Any:
    """Combine the sums of all devices, inside `shard_map`."""

    def pool(own: Any) -> Any:
        if not is_power_sums(own):
            return lax.psum(own, axes)
        centre = lax.psum(
            own.weight / jnp.maximum(lax.psum(own.weight, axes), 1) * own.centre, axes
        )
        scale = own.scale
        if scale is not None:
            scale = _larger(lax.pmax(lax.stop_gradient(scale), axes), 0)
        return lax.psum(own.about(centre, scale), axes)._replace(centre=centre, scale=scale)

    return each(pool, sums)


def labelled(sums: Any) -> Any:
    """Give each derivative of `PowerSums` the labels of what it is the derivative of."""
    if not isinstance(sums, ValueAndJacobian):
        return sums

    def label(value: PowerSums, slopes: PowerSums) -> PowerSums:
        labels = {"weight": value.weight, "centre": value.centre, "scale": value.scale}
        shape = slopes.first.shape
        return slopes._replace(**jax.tree.map(lambda x: jnp.broadcast_to(x, shape), labels))

    value = labelled(sums.value)
    return ValueAndJacobian(value, each(label, value, sums.jacobian))


def undifferentiated(sums: Any) -> Any:
    return undifferentiated(sums.value) if isinstance(sums, ValueAndJacobian) else sums
