"""Standard errors by the delta method, and which quantities run off past a limit of the search."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ayujax._base._checks import namespace_of
from ayujax._math._expansion import Point
from ayujax._math._linear import Matrix, diagonal_matrix, diagonal_of, inverse_root, times
from ayujax.fitting._likelihood._design import Root
from ayujax.fitting._parameters._spec import Box, Values
from ayujax.fitting._solve._objective import Objective

FAR_DRIFT = 0.2  # as a share of a quantity


class Linearised(NamedTuple):
    """The values and slopes of a fit's quantities at its optimum.

    Attributes:
        drift: How far each would move if the search took a long step past one of its own limits.
        root: A square root of the inverse of the curvature. It is NaN if that is singular, and 0
            for a coordinate on a limit.
    """

    values: dict[str, Any]
    slopes: dict[str, Any]
    drift: dict[str, Any]
    root: Root

    def runaway(self, name: str, scale: Any) -> Any:
        """Return ±1 if a quantity would drift by a fifth of its size or `scale`, or else 0."""
        xp, drift = namespace_of(self), self.drift[name]
        far = xp.abs(drift) > FAR_DRIFT * xp.fmax(xp.abs(self.values[name]), scale)
        return xp.where(far, xp.sign(drift), 0)


def outward_step(point: Point, box: Box) -> Any:
    """Return a long step outwards for each coordinate on a limit of the search, and else 0."""
    x, lower, upper = point
    return (lower < upper) * ((x >= upper) * box.above - (x <= lower) * box.below)


def within_model_edges(point: Point, box: Box) -> Point:
    """Return the point within the model's own edges, which may lie beyond the search's limits."""
    return Point(point.x, point.lower - box.below, point.upper + box.above)


def drifts(
    slopes: Float[Array, "*quantities coordinates"], point: Point, box: Box, curvature: Matrix
) -> Array:
    """Return how far each quantity would move if the search took a long step past a limit."""
    interior, outward = point.interior, outward_step(point, box)[:, None]
    # As one coordinate is pushed past its limit, the others follow along the valley.
    ridge = (1e-10 if point.x.dtype == jnp.float64 else 1e-5) * diagonal_of(curvature) + 1e-30
    root = inverse_root(curvature + diagonal_matrix(ridge), interior)
    pulls = jnp.where(interior, curvature, 0)[:, None]
    steps = jnp.eye(len(root)) - times(root, times(root.T, pulls)[:, None])
    steps = jnp.where(outward != 0, outward * steps, 0)
    changes = jnp.nan_to_num(jnp.where(steps != 0, steps * slopes[..., None, :], 0).sum(axis=-1))
    up, down = changes.max(axis=-1), changes.min(axis=-1)
    return jnp.where(up > -down, up, down)


def linearise(objective: Objective, point: Point, box: Box, curvature: Matrix) -> Linearised:
    interior = point.interior
    root = inverse_root(curvature, interior)
    # This sum is within a small factor of the condition number of the correlations.
    condition = jnp.sum(jnp.where(interior, diagonal_of(curvature) * times(root, root), 0))
    most = (1e13 if objective.has_information else 1e8) if root.dtype == jnp.float64 else 1e6
    root = jnp.where(interior[:, None] & ~(condition < most), jnp.nan, root)
    values, slopes = objective.with_slopes(within_model_edges(point, box))
    drift = drifts(jax.lax.stop_gradient(jnp.stack(list(slopes.values()))), point, box, curvature)
    return Linearised(values, slopes, dict(zip(slopes, drift, strict=True)), root)


class Reported(NamedTuple):
    """Which quantities a fit reports, and what is known of them beforehand.

    Attributes:
        positive: Those whose changes are judged as factors.
        held: The values of those that are fixed.
    """

    estimated: Sequence[str]
    derived: Sequence[str]
    positive: frozenset[str]
    held: Values

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.estimated, *self.derived]))


class Errors(NamedTuple):
    """Standard errors, the covariance of the estimated quantities, and which run away (±1)."""

    standard_errors: Mapping[str, Any]
    covariance: Float[Any, "*groups estimated estimated"]
    runaway: Mapping[str, Any]


def spread_of(slope: Any, root: Root) -> Any:
    """Return a quantity's row in a root of the covariance. Its norm is the standard error."""
    moves = (root != 0).any(axis=-1)
    return (namespace_of(slope, root).where(moves, slope, 0)[..., None] * root).sum(axis=-2)


def errors_of(found: Linearised, root: Root, reported: Reported) -> Errors:
    """Apply the delta method, in JAX or, to concrete arrays of any number of groups, in NumPy.

    A quantity has no standard error if it is infinite, if an edge holds it still, or if it stopped
    only at a limit of the search.
    """
    xp = namespace_of(found, root)
    spreads, errors, runaway = {}, {}, {}
    for name in reported.names:
        spread = spread_of(found.slopes[name], root)
        error = xp.sqrt((spread**2).sum(axis=-1))
        sign = found.runaway(name, 0 if name in reported.positive else error)
        exists = xp.isfinite(error + found.values[name]) & (error > 0) & (sign == 0)
        factor = xp.where(exists, 1, xp.nan)
        own = spread * factor[..., None], error * factor, sign
        if name in reported.held:
            own = xp.zeros_like(spread), xp.zeros_like(error), xp.zeros_like(sign)
        spreads[name], errors[name], runaway[name] = own
    rows = xp.stack([spreads[name] for name in reported.estimated], axis=-2)
    return Errors(errors, (rows[..., None, :] * rows[..., None, :, :]).sum(axis=-1), runaway)


def variance_inflation(n: Any, residual_df: Any) -> Any:
    """Return n/(n − p), the factor that undoes the bias of a variance by maximum likelihood."""
    xp = namespace_of(n, residual_df)
    finite = xp.where(xp.isinf(residual_df), n, residual_df)
    return n / xp.where(finite > 0, finite, xp.nan)
