"""The explicit scheme for the extended HJB system.

It carries V = Φ − ηG, the expected catch, in place of Φ. That agrees with the paper's (35) to
first order in the step, and makes every update a convex combination.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._numerics import fast_log
from ayujax._runtime import as_one_kernel
from ayujax.harvest._fishery import weight_at
from ayujax.harvest._moves import catastrophe_moves, catch_moves
from ayujax.harvest._utilities import PowerUtility, Utility

_LONGEST_PIECE = 200
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)  # in reverse mode, not stored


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
    count: np.ndarray  # type: ignore[assignment]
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
                pieces.append(
                    (stored[slot] + left, min(left, length), slot if last else len(stored))
                )
        return Pieces(*np.array(pieces, np.int32).reshape(-1, 3).T), length


def best_effort(
    A: Array, B: Array, inputs: Inputs, limit: Array, squared: bool
) -> tuple[Array, Array]:
    """The θ in [0, max_effort] that maximises θ·A + k·θ^γ·B, and θ^γ.

    `limit` is max_effort^(γ−1).
    """
    gamma = inputs.gamma
    # For B < 0 the maximum is where θ^(γ−1) = A/(−kγB); otherwise it is at one end.
    cost = -inputs.k * gamma * B
    inside = (A > 0) & (cost * limit > A)
    full = jnp.where(B < 0, A > 0, A + inputs.k * limit * B > 0)
    # The division comes last, since XLA computes a quotient once and would repeat a choice.
    ratio = jnp.where(inside, A, jnp.where(full, limit, 0)) / jnp.where(inside, cost, 1)
    if squared:
        return ratio, ratio * ratio
    effort = jnp.exp(fast_log(jnp.where(ratio > 0, ratio, 1)) * (1 / (gamma - 1)))
    return jnp.where(ratio > 0, effort, 0), effort * ratio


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

    def fuses(self, utility: Utility) -> bool:
        """Whether the loop can be one kernel. An interpolated move is a scatter in reverse."""
        return self.total_loss and bool(self.whole_catch) and isinstance(utility, PowerUtility)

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
        limit = inputs.max_effort ** (inputs.gamma - 1)

        # The state is one array, which a step updates in one loop: V, perhaps E[X_T], then g.
        plain = 1 + self.with_mean
        start = jnp.vstack([0 * stocks, *[final * stocks] * self.with_mean, rules.terminal]).astype(
            dtype
        )
        is_g, prizes = (
            jnp.arange(len(start))[:, None] >= plain,
            jnp.zeros_like(start).at[0].set(taken),
        )
        mixing = [
            [(m, (m.chance * jnp.where(is_g, rules.rescale(m), 1)).astype(dtype)) for m in e]
            for e in events
        ]

        def decide(state: Array, weight: Array) -> tuple[Array, Array, list[Array]]:
            changes = [sum(share * m.look(state) for m, share in mix) - state for mix in mixing]
            if rules.empty is not None:
                emptied = (
                    sum(m.chance * (m.share_left(self.levels) == 0) for m in e) for e in events
                )
                changes = [
                    c + is_g * rules.empty * e for c, e in zip(changes, emptied, strict=True)
                ]
            changes[0] = changes[0] + weight * prizes
            effects = rules.effects(state[plain:], [c[plain:] for c in changes])
            A, B = (c[0] + inputs.eta * effect for c, effect in zip(changes, effects, strict=True))
            return *best_effort(A, B, inputs, limit, self.squared), changes

        @_recomputed
        def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            weight, real = now
            effort, pressure, changes = decide(state, weight)
            chances = real * dt * effort, real * dt * (inputs.d + inputs.k * pressure)
            new = state + chances[0] * changes[0] + chances[1] * changes[1]
            if rules.advance is not None:
                new = jnp.vstack([new[:plain], rules.advance(state[plain:], chances)])
            return new.astype(dtype), None

        def loop(state: Array, rows: Any) -> Array:
            return jax.lax.scan(step, state, rows)[0]

        if self.fuses(inputs.utility):
            loop = as_one_kernel(loop)

        def report(state: Array, number: Any) -> Array:
            effort = decide(state, weight_at(inputs.mean_weights, number / self.steps))[0]
            return jnp.vstack(
                [state[0], rules.biomass(state[plain:]), effort, state[1:plain]]
            ).astype(dtype)

        @_recomputed
        def run_piece(state: Array, top: Array, count: Array) -> tuple[Array, Array]:
            done = jnp.arange(self.piece, dtype=jnp.int32)
            weights = weight_at(inputs.mean_weights, jnp.maximum(top - 1 - done, 0) / self.steps)
            state = loop(state, (weights, (done < count).astype(dtype)))
            return state, report(state, top - count)

        def keep(carry: tuple[Array, Array], piece: Pieces) -> tuple[Any, None]:
            state, row = run_piece(carry[0], piece.top, piece.count)
            return (state, carry[1].at[piece.slot].set(row, mode="drop")), None

        ending = report(start, jnp.asarray(self.steps))
        (_, stored), _ = jax.lax.scan(keep, (start, jnp.tile(ending, (self.slots, 1, 1))), pieces)
        columns = jnp.pad(stored, ((0, 0), (0, 0), (1, 0))).swapaxes(0, 1)
        return dict(zip(("catch", "biomass", "effort", "mean_biomass"), columns, strict=False))
