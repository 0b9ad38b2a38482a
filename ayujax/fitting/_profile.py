"""Profile-likelihood limits of any quantity, all searched in one batch.

A stiff penalty pulls a quantity towards a target. Wherever the refit ends, it is an exact point
of the profile, so the targets can be moved by the secant method until the deviance is critical.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax.fitting._inference import Surface, Values, repeated
from ayujax.fitting._solver import Candidates, Objective, columnwise, linearise, minimise

_ROUNDS = 24
_OPEN = 1e4  # a profile still under the limit this far away (as a factor, or in steps) is open


@dataclass(frozen=True)
class _Pulled:
    objective: Objective
    quantities: Callable[[Any, Any], Values]

    @property
    def lanes(self) -> int:
        return min(self.objective.lanes, 16)

    tolerance = 1e-11

    def __call__(self, x: Array, data: Any) -> tuple[Array, Array, Array]:
        problem, index, logged, target, stiffness = data

        def miss(x: Array) -> Array:
            found = jax.vmap(self.quantities)(x, problem)
            table = jnp.stack([found[name] for name in sorted(found)], axis=1)
            value = jnp.take_along_axis(table, index[:, None], axis=1)[:, 0]
            return stiffness * (jnp.where(logged, jnp.log(value), value) - target)

        loss, gradient, curvature = self.objective(x, problem)
        pull, slope = columnwise(miss, x)
        slope = slope.T
        return (
            loss + pull**2,
            gradient + 2 * pull[:, None] * slope,
            curvature + 2 * slope[:, :, None] * slope[:, None],
        )


def profile_limits(
    surface: Surface, errors: Mapping[str, float], positive: frozenset[str], critical: float
) -> dict[str, np.ndarray]:
    """(lower, upper) for each name in `errors`."""
    names, sign = np.repeat(list(errors), 2), np.tile([-1.0, 1.0], len(errors))
    size, logged = len(names), np.isin(names, list(positive))
    data, (x, lower, upper, _) = repeated(surface.data, size), surface.point
    inward = np.minimum(1, upper - lower) * (1.0 * (x <= lower) - (x >= upper))
    points = Candidates.within(np.tile(x + 1e-5 * inward, (size, 1)), lower, upper, np.arange(size))
    objective = _Pulled(surface.objective, surface.quantities)

    def measure(points: Candidates) -> tuple[np.ndarray, list[str]]:
        found = linearise(surface.quantities, points, data, lanes=64)[0]
        value = np.array([found[names[owner]][row] for row, owner in enumerate(points.owner)])
        return np.where(
            logged[points.owner], np.log(np.where(value > 0, value, 1e-300)), value
        ), sorted(found)

    origin, keys = measure(points)
    index = np.array([keys.index(name) for name in names])
    flat = (data, index, logged, np.nan_to_num(origin), np.zeros(size))
    floor = minimise(objective, points.take([0]), flat).loss[0]
    error = np.repeat(list(errors.values()), 2) / np.where(
        logged, np.exp(np.where(logged, origin, 0)), 1
    )
    first = np.where(error > 0, critical * error, 0.3)
    first = np.where(logged, np.minimum(first, 1), first)
    far = np.where(logged, np.log(_OPEN) + 12 * inward.any(), _OPEN * first)

    # Distances from the estimate, and the root deviance, of the points that bracket each limit.
    inner, outer = np.zeros((size, 2)), np.full((size, 2), np.inf)
    ask, limit = first.copy(), np.full(size, np.nan)
    active = np.flatnonzero(np.isfinite(origin))
    for attempt in range(_ROUNDS):
        target, stiffness = (
            origin + sign * ask,
            30 * np.sqrt(surface.unit) / np.maximum(ask - inner[:, 0], ask / 20),
        )
        found = minimise(
            objective, points.take(active), (data, index, logged, target, stiffness), iterations=240
        )
        reached = measure(found.points)[0]
        with np.errstate(invalid="ignore"):
            loss = found.loss - (stiffness[active] * (reached - target[active])) ** 2
        roots = np.sqrt(np.maximum(np.nan_to_num(loss - floor, nan=np.inf), 0) / surface.unit)
        for i, moved, root, end in zip(
            active, sign[active] * (reached - origin[active]), roots, found.points.x, strict=True
        ):
            blocked = moved - inner[i, 0] < 0.02 * (ask[i] - inner[i, 0])
            if root < critical:
                inner[i], points.x[i] = (moved, root), end
            else:
                outer[i] = (moved, root) if root < 1e6 else (ask[i], 1e6)
            (near, low), (beyond, high) = inner[i], outer[i]
            if abs(root - critical) < 1e-3 or (beyond - near < 1e-5 * near):
                limit[i] = moved * critical / root if abs(root - critical) < 1e-3 else near
            elif np.isfinite(beyond):
                share = (
                    0.5
                    if attempt % 4 == 3
                    else np.clip((critical - low) / (high - low), 0.002, 0.998)
                )
                # Near the limit the stiffness stays the same, and so does a refit's shortfall.
                close = beyond - near < near / 20 and abs(root - critical) < critical / 2
                ask[i] = near + share * (beyond - near) + (ask[i] - moved if close else 0)
            elif near > far[i] or blocked:  # by a bound of the model
                limit[i] = (
                    np.inf if near > far[i] or (logged[i] and near > np.log(_OPEN) / 2) else near
                )
            else:
                ask[i] = near + np.clip(
                    near * (1.02 * critical / max(low, 1e-9) - 1),
                    0.01 * near,
                    min(3 * near, 3 if logged[i] else np.inf),
                )
        active = active[np.isnan(limit[active])]
        if not active.size:
            break
    # Where a rough profile never settled, take the nearest point known to be outside, if any.
    limit[active] = outer[active, 0]
    ends = origin + sign * limit
    ends = np.where(logged, np.exp(np.where(logged, ends, 0)), ends).reshape(-1, 2)
    return dict(zip(errors, ends, strict=True))
