"""The explicit scheme for the extended HJB system.

It carries V = Φ − ηG, the expected catch, in place of Φ. That agrees with the paper's (35) to
first order in the step, and makes every update a convex combination.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._numerics import fast_log
from ayujax.harvest._fishery import weight_at
from ayujax.harvest._moves import catastrophe_moves, catch_moves, change
from ayujax.harvest._utilities import Utility

_LONGEST_PIECE = 200


class Inputs(NamedTuple):
    """A fishery with its spectrum reduced to tables, and the angler's preferences."""

    eta: Any
    utility: Utility
    mean_weights: Any
    final_weights: Any
    span: Any
    stock: Any
    catch: Any
    max_effort: Any
    d: Any
    k: Any
    gamma: Any
    kappa: Any


class Pieces(NamedTuple):
    """The steps from the end of the season backwards, cut at the times to be stored.

    Every piece runs the same number of steps, the spare ones with dt = 0, so that the loop has a
    fixed length and can be differentiated in reverse, one recomputed piece at a time.
    """

    top: np.ndarray
    count: np.ndarray
    slot: np.ndarray  # where its result goes; past the end if nowhere

    @staticmethod
    def of(stored: np.ndarray, steps: int) -> tuple["Pieces", int]:
        """For increasing, distinct step numbers. Also the length of a piece."""
        gaps = np.diff(stored, append=steps)
        usual = max(1, int(np.median(gaps[gaps > 0]))) if gaps.any() else 1
        length = -(-usual // -(-usual // _LONGEST_PIECE))
        pieces = []
        for slot in np.flatnonzero(gaps)[::-1]:
            for left in range(gaps[slot], 0, -length):
                last = left <= length
                pieces.append((stored[slot] + left, min(left, length), slot if last else len(stored)))
        return Pieces(*np.array(pieces, np.int32).reshape(-1, 3).T), length


def best_effort(A: Array, B: Array, inputs: Inputs, squared: bool) -> tuple[Array, Array]:
    """The θ in [0, max_effort] that maximises θ·A + k·θ^γ·B, and θ^γ."""
    top, gamma = inputs.max_effort, inputs.gamma
    limit = top ** (gamma - 1)
    # For B < 0 the maximum is where θ^(γ−1) = A/(−kγB); otherwise it is at one end.
    cost = -inputs.k * gamma * B
    inside = (A > 0) & (A < cost * limit)
    full = jnp.where(B < 0, A > 0, A + inputs.k * limit * B > 0)
    ratio = jnp.where(inside, A, 1) / jnp.where(inside, cost, 1)
    effort = ratio if squared else jnp.exp(fast_log(ratio) * (1 / (gamma - 1)))
    effort = jax.lax.optimization_barrier(jnp.where(inside, effort, jnp.where(full, top, 0)))
    return effort, effort * (effort if squared else jnp.where(inside, ratio, limit))


@dataclass(frozen=True)
class Scheme:
    """What is fixed when the scheme is compiled. The last three are shortcuts for known values."""

    steps: int
    levels: int
    slots: int
    piece: int
    with_mean: bool  # also carry E[X_T]
    whole_catch: int | None
    total_loss: bool
    squared: bool

    def __call__(self, inputs: Inputs, pieces: Pieces) -> dict[str, Array]:
        """Arrays of (stored times, levels + 1)."""
        dtype, dt = inputs.mean_weights.dtype, inputs.span / self.steps
        stocks = (inputs.stock * jnp.arange(1, self.levels + 1) / self.levels).astype(dtype)
        taken, final = jnp.minimum(stocks, inputs.catch), inputs.mean_weights[-1]
        events = (
            catch_moves(inputs.catch / inputs.stock * self.levels, self.levels, self.whole_catch),
            catastrophe_moves(inputs.kappa, self.levels, self.total_loss),
        )
        rules = inputs.utility._rules(stocks, final, inputs.final_weights, events)

        def decide(V: Array, g: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
            gain, loss = change(events[0], V) + taken * weight, change(events[1], V)
            by_catch, by_catastrophe = rules.effects(g)
            A, B = gain + inputs.eta * by_catch, loss + inputs.eta * by_catastrophe
            return *best_effort(A, B, inputs, self.squared), gain, loss

        def step(state: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[Any, None]:
            (V, g, *mean), (weight, width) = state, now
            effort, pressure, gain, loss = decide(V, g, weight)
            chances = width * effort, width * (inputs.d + inputs.k * pressure)
            mean = [m + sum(p * change(e, m) for p, e in zip(chances, events, strict=True)) for m in mean]
            new = V + chances[0] * gain + chances[1] * loss, rules.advance(g, chances), *mean
            return tuple(part.astype(dtype) for part in new), None

        def report(state: tuple[Array, ...], number: Any) -> Array:
            V, g, *mean = state
            effort = decide(V, g, weight_at(inputs.mean_weights, number / self.steps))[0]
            return jnp.stack([V, rules.biomass(g), effort, *mean]).astype(dtype)

        @jax.checkpoint
        def run_piece(state: Any, top: Array, count: Array) -> tuple[Any, Array]:
            done = jnp.arange(self.piece, dtype=jnp.int32)
            weights = weight_at(inputs.mean_weights, jnp.maximum(top - 1 - done, 0) / self.steps)
            state, _ = jax.lax.scan(step, state, (weights, dt * (done < count)), unroll=2)
            return state, report(state, top - count)

        def keep(carry: tuple[Any, Array], piece: Pieces) -> tuple[Any, None]:
            state, row = run_piece(carry[0], piece.top, piece.count)
            return (state, carry[1].at[piece.slot].set(row, mode="drop")), None

        start = (jnp.zeros_like(stocks), rules.terminal.astype(dtype), *[final * stocks] * self.with_mean)
        ending = report(start, jnp.asarray(self.steps))
        (_, stored), _ = jax.lax.scan(keep, (start, jnp.tile(ending, (self.slots, 1, 1))), pieces)
        columns = jnp.pad(stored, ((0, 0), (0, 0), (1, 0))).swapaxes(0, 1)
        return dict(zip(("catch", "biomass", "effort", "mean_biomass"), columns, strict=False))
