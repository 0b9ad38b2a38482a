"""Small ODE systems, with derivatives of any order in forward and reverse mode.

This is Dormand and Prince's 5(4) pair. We do not use diffrax here, because its programs hold host
callbacks, it fails inside a plain `shard_map`, and it controls the error of the solution but not
of its derivatives. Here a derivative solves the variational equation under the same control.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ayujax._promotion import standard_promotion

Field = Callable[[Array, Array, Any], Array]

_MOST_STEPS = 20_000
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
# The weights of the slopes in each stage, of which the last is the step's end, and in the error.
_DORMAND_PRINCE = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
# For a step too short to shorten, as at a jump of the field. Having no negative weight, it is safe.
_EULER = np.vstack([np.outer(_NODES, np.eye(7)[0]), [-1, 0, 0, 0, 0, 0, 1]])


@dataclass(frozen=True)
class _System:
    """An initial-value problem as functions of its parameters.

    The state has shape (rows, components). Its rows are the solution, then any derivatives of it.
    """

    initial: Callable[[Any], tuple[Array, Array]]  # u and y at the beginning
    field: Field
    fewest: int


class _Progress(NamedTuple):
    attempts: Array
    done: Array  # the share of the interval
    step: Array
    y: Array
    slope: Array
    forced: Array  # the summed error of the steps that were too short to shorten


def _attempt(
    slope_at: Callable[[Array, Array], Array], now: _Progress, step: Array, forced: Array
) -> tuple[Array, Array, Array]:
    """The solution after one step, its slope, and the estimate of its error."""

    euler, usual, nodes = (v.astype(step.dtype) for v in (_EULER, _DORMAND_PRINCE, _NODES))
    weights = jnp.where(forced, euler, usual).T[..., None, None]

    def stage(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, _ = state  # each stage's weighted sum of the slopes so far, and the error's
        share = now.done + step * jnp.asarray(nodes)[i]
        slope = slope_at(share, now.y + step * sums[i])
        return sums + weights[i] * slope, slope

    sums, slope = lax.fori_loop(1, len(_NODES), stage, (weights[0] * now.slope, now.slope))
    return now.y + step * sums[-2], slope, jnp.abs(step * sums[-1])


@eqx.filter_custom_jvp
def _integrate(args: Any, end: Array, size: Array, *, system: _System) -> Array:
    begin, start = system.initial(args)
    limits = jnp.finfo(start.dtype)
    tolerance = 1e-11 if start.dtype == jnp.float64 else 1e-6
    floor = 1e-4 * size + limits.tiny / tolerance**2

    def slope_at(share: Array, y: Array) -> Array:
        return (end - begin) * system.field(begin + share * (end - begin), y, args)

    def allowed(y: Array) -> Array:
        return tolerance * (jnp.abs(y) + jnp.abs(y[:1]) + floor)

    def advance(now: _Progress) -> _Progress:
        shortest = 4 * limits.eps * now.done + limits.tiny**0.75
        step = jnp.minimum(jnp.clip(now.step, shortest, 1 / system.fewest), 1 - now.done)
        forced = now.step < shortest
        y, slope, error = _attempt(slope_at, now, step, forced)
        excess = jnp.max(error / jnp.maximum(allowed(y), allowed(now.y)))
        excess = jnp.where(jnp.isfinite(y + error).all(), excess, jnp.inf)
        after = (now.done + step, y, slope, now.forced + jnp.where(forced, error, 0))
        before = (now.done, now.y, now.slope, now.forced)
        done, *state = (
            jnp.where(forced | (excess <= 1), new, old)
            for new, old in zip(after, before, strict=True)
        )
        next_step = step * jnp.where(forced, 2, jnp.clip(0.9 * excess**-0.2, 0.2, 10))
        return _Progress(now.attempts + 1, done, lax.stop_gradient(next_step), *state)

    def unfinished(now: _Progress) -> Array:
        return (now.done < 1) & (now.attempts < _MOST_STEPS) & jnp.isfinite(now.y).all()

    slope = slope_at(jnp.zeros_like(end), start)
    # Inside shard_map, zeros made from the inputs vary between devices as the loop's results do.
    zeros = jnp.zeros_like(slope + start + floor)
    zero = zeros[0, 0]
    first = _Progress(zero, zero, zero + 0.01, start + zeros, slope + zeros, zeros)
    last = lax.while_loop(unfinished, advance, first)
    sound = jnp.isfinite(last.y) & (last.forced <= 100 * allowed(last.y))
    return jnp.where((last.done >= 1) & sound.all(), last.y, jnp.nan)


def _units(flat: Array) -> Array:
    """Of the parameters, in which a derivative can be compared with the solution."""
    return lax.stop_gradient(jnp.maximum(jnp.abs(flat), 1))


def _with_sensitivities(system: _System, unravel: Callable[[Array], Any]) -> _System:
    """The system with more rows: its derivative in each entry of `flat`, for (flat, still)."""

    def stacked(value: Array, changes: Array) -> Array:
        return jnp.concatenate([value, changes.reshape(-1, value.shape[1])])

    def initial(args: tuple[Array, Any]) -> tuple[Array, Array]:
        flat, still = args

        def of(flat: Array) -> tuple[Array, Array]:
            return system.initial(eqx.combine(unravel(flat), still))

        begin, start = of(flat)
        delays, changes = jax.vmap(lambda d: jax.jvp(of, (flat,), (d,))[1])(jnp.diag(_units(flat)))
        slope = system.field(begin, start, eqx.combine(unravel(flat), still))
        return begin, stacked(start, changes - delays[:, None, None] * slope)

    def field(u: Array, y: Array, args: tuple[Array, Any]) -> Array:
        flat, still = args
        blocks = y.reshape(1 + flat.size, -1, y.shape[1])

        def slope(y: Array, flat: Array) -> Array:
            return system.field(u, y, eqx.combine(unravel(flat), still))

        def along(change: Array, direction: Array) -> tuple[Array, Array]:
            return jax.jvp(slope, (blocks[0], flat), (change, direction))

        return stacked(*jax.vmap(along, out_axes=(None, 0))(blocks[1:], jnp.diag(_units(flat))))

    return _System(initial, field, system.fewest)


@_integrate.def_jvp
@standard_promotion()
def _integrate_jvp(primals: Any, tangents: Any, *, system: _System) -> tuple[Array, Array]:
    # The ends enter by Leibniz's rule, which still holds if the field jumps between them.
    args, end, size = primals
    shift, end_shift, _ = tangents
    moves = jax.tree.map(lambda _, t: eqx.is_inexact_array(t), args, shift)
    if any(jax.tree.leaves(moves)):
        moving, still = eqx.partition(args, moves)
        flat, unravel = ravel_pytree(moving)
        both = _integrate((flat, still), end, size, system=_with_sensitivities(system, unravel))
        blocks = both.reshape(1 + flat.size, -1, both.shape[1])
        direction = ravel_pytree(eqx.filter(shift, eqx.is_inexact_array))[0] / _units(flat)
        value = blocks[0]
        change = jnp.sum(direction.astype(value.dtype)[:, None, None] * blocks[1:], axis=0)
    else:
        value = _integrate(args, end, size, system=system)
        change = jnp.zeros_like(value)
    if end_shift is not None:
        change = change + end_shift * system.field(end, value, args)
    return value, change


def solve(
    field: Field, start: Array, span: tuple[Any, Any], args: Any, *, size: Any, fewest: int = 4
) -> Array:
    """y at the end of `span`, where dy/du = field(u, y, args). It is NaN if the solve fails.

    Args:
        field: It must not close over traced values: pass them in `args`.
        start: y at the beginning of `span`, as one row.
        size: Roughly how large each component gets. Far below that, its error is absolute.
        fewest: The fewest steps, for a field that may have narrow features.
    """
    begin, end, size = (jnp.asarray(value, start.dtype) for value in (*span, size))

    def as_rows(u: Array, y: Array, given: tuple[Array, Array, Any]) -> Array:
        return field(u, y[0], given[2]).astype(y.dtype)[None]

    system = _System(lambda given: (given[0], given[1][None]), as_rows, fewest)
    return _integrate((begin, start, args), end, size, system=system)[0]
