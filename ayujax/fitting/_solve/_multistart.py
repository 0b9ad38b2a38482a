"""A global search: a coarse descent from every start, after which the best few run on.

Starts are grouped into regions, such as the interior of a model and each of its edges. Every region
keeps its own candidates, so that the result also says how well each edge fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ayujax._jax._devices import varying_with
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._solve._levenberg_marquardt import (
    FAR,
    NEAR,
    Minimum,
    choose,
    minimise,
    rounding,
)
from ayujax.fitting._solve._objective import Objective

PADDING = -1  # the region of a start that only fills an array


class Schedule(NamedTuple):
    """How long a search goes on.

    Attributes:
        tolerance: The fall in the loss that is not worth another step.
        keep: The candidates of each region. One with no more starts has no coarse pass.
        rounds, iterations: A candidate has at most so many rounds of so many steps.
        tie: The difference in loss within which the simpler of two results is preferred.
    """

    tolerance: float
    keep: float = 3
    rounds: float = 21
    iterations: float = 60
    coarse_iterations: float = 36
    coarse_tolerance: float = 1e-4
    tie: float = 1e-6


class Ends(NamedTuple):
    """Where each start ended, and whether that is the best of its region, and of them all."""

    minima: Minimum
    is_candidate: Bool[Any, "*groups starts"]
    is_best: Bool[Any, "*groups starts"]


class _State(NamedTuple):
    minima: Minimum
    is_coarse: Bool[Array, " starts"]  # whether it still waits for its coarse descent
    coarse_loss: Float[Array, " starts"]
    rounds: Int[Array, " starts"]
    projected_loss: Float[Array, " starts"]  # the loss that it would reach at its present pace


def _each(function: Callable[..., _State], *lanes: Any) -> _State:
    """Apply `vmap`, but spare a single lane the time that it takes to trace."""
    if len(lanes[-1]) > 1:
        return jax.vmap(function)(*lanes)
    found = function(*jax.tree.map(lambda leaf: leaf[0], lanes))
    return jax.tree.map(lambda leaf: leaf[None], found)


def search(
    objective: Objective, starts: Point, region: Array, schedule: Schedule, lanes: int
) -> Ends:
    """Descend from `lanes` starts at a time. The arrays have the starts on their first axis."""
    real = region != PADDING
    together = region[:, None] == region
    earlier = jnp.tri(len(region), k=-1, dtype=bool)

    def rank(merit: Array, rivals: Array) -> Array:
        """Count the rivals that each one is behind."""
        ahead = (merit < merit[:, None]) | ((merit == merit[:, None]) & earlier)
        return jnp.sum(ahead & rivals, axis=1)

    def is_among(count: Any, merit: Array, entered: Array) -> Array:
        return entered & (rank(merit, together & entered) < count)

    def waiting(state: _State) -> Array:
        _, (loss, _, _), converged = state.minima
        to_beat = jnp.min(jnp.where(converged, loss, jnp.inf)) - schedule.tie
        going = ~converged & (state.rounds < schedule.rounds) & (state.projected_loss < to_beat)
        going &= is_among(schedule.keep, state.coarse_loss, real)
        return jnp.where(state.is_coarse.any(), state.is_coarse, going)

    def advance(start: Point, old: _State, active: Array) -> _State:
        coarse, first = old.is_coarse, old.rounds == 0
        found = minimise(
            objective.expand,
            start._replace(x=old.minima.x),
            iterations=active * jnp.where(coarse, schedule.coarse_iterations, schedule.iterations),
            tolerance=jnp.where(coarse, schedule.coarse_tolerance, schedule.tolerance),
            damping=jnp.where(first & ~coarse, NEAR, FAR),
        )
        loss, rounds = found.expansion.loss, old.rounds + ~coarse
        projected_loss = loss - (schedule.rounds - rounds) * (old.minima.expansion.loss - loss)
        return _State(
            minima=found._replace(converged=found.converged & ~coarse),
            is_coarse=jnp.zeros((), bool),
            coarse_loss=jnp.where(coarse, loss, old.coarse_loss),
            rounds=rounds,
            projected_loss=jnp.where(
                loss < jnp.inf, jnp.where(first, -jnp.inf, projected_loss), jnp.inf
            ),
        )

    def take_turn(turn: tuple[_State, Array]) -> tuple[_State, Array]:
        state, due = turn
        lane = jnp.where(due, rank(state.rounds, due), lanes)
        chosen = jnp.argmax(lane == jnp.arange(lanes)[:, None], axis=1)
        start, old = jax.tree.map(lambda leaf: leaf[chosen], (starts, state))
        new = _each(advance, start, old, jnp.arange(lanes) < due.sum())
        state = jax.vmap(choose)(lane < lanes, jax.tree.map(lambda leaf: leaf[lane], new), state)
        return state, waiting(state)

    x = jnp.asarray(starts.x)
    zeros = jnp.zeros_like(x[:, 0])
    contested = real & (together.sum(axis=1) > schedule.keep)
    nowhere = Minimum(x, Expansion.unknown(x), zeros > 0)
    state = _State(nowhere, contested, zeros, zeros.astype(int), zeros - jnp.inf)
    turn = varying_with((state, jnp.where(contested.any(), contested, real)), objective, starts)
    state, _ = lax.while_loop(lambda turn: turn[1].any(), take_turn, turn)

    _, (loss, _, _), converged = state.minima
    merit = jnp.where(converged, loss, loss + 1e-7 + rounding(loss))
    is_candidate = is_among(1, merit, is_among(schedule.keep, state.coarse_loss, real))
    # Among those that tie, take one that knows it has arrived, and then the one on the most edges.
    least = jnp.min(jnp.where(is_candidate, loss, jnp.inf))
    is_best = is_candidate & (loss <= least + schedule.tie + 1e-12 * jnp.abs(least))
    for key in (~converged, (starts.lower < starts.upper).sum(axis=1), loss, jnp.arange(len(x))):
        is_best &= key == jnp.min(jnp.where(is_best, key, jnp.inf))
    return Ends(state.minima, is_candidate, is_best)
