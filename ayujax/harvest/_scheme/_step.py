"""One explicit step of the extended HJB system, backwards in time.

It carries V = Φ − ηG, the expected catch, in place of Φ. That agrees with the paper's (35) to
first order in the step, and makes every update a convex combination.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._jax._tricks._barrier import derivative_once
from ayujax._jax._tricks._elementary import power
from ayujax._jax._tricks._reverse_mode import costly, recomputed, spread
from ayujax.harvest._grid._cells import StockGrid
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._utilities import UtilityTerms


class State(NamedTuple):
    """Expectations from each cell of the grid."""

    catch: Array
    mean_biomass: Array | None
    g: Array


class _Carry(NamedTuple):
    """A state, and what rounding has lost: a step may be a few units in float32's last place."""

    state: State
    owed: State | None


# From the number of steps already done: the mean weight, and any share of effort that is imposed.
Forcing = Callable[[Array], tuple[Array, Array | None]]


class BackwardStep:
    """The step on one grid.

    Args:
        squared: Whether γ is known to be 2.
        length: The most steps to `repeat`. If it is an int, reverse mode can follow them.
        open_: 1 in the cells where an imposed effort is allowed, and otherwise 0.
    """

    def __init__(
        self,
        settings: FisherySettings,
        grid: StockGrid,
        terms: UtilityTerms,
        dt: Array,
        squared: bool,
        length: Array | int,
        open_: Array | float,
    ) -> None:
        def by_cell(value: Array) -> Array:
            """Reverse mode then sums over the cells once, and not at every step."""
            return jnp.broadcast_to(value, grid.stocks.shape) if isinstance(length, int) else value

        added_risk = settings.k * settings.max_effort**settings.gamma
        self.length = length
        self.open = open_
        self.terms = terms
        self.taken = grid.taken
        self.mixing = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]
        self.gamma = settings.gamma
        self.max_effort = settings.max_effort
        self.bend = None if squared else by_cell(1 / (settings.gamma - 1) - 1)
        self.steepness = by_cell(-settings.gamma * added_risk / settings.max_effort)
        # The chances of each event in one step, at full effort.
        self.visit = by_cell(dt * settings.max_effort)
        self.natural = by_cell(dt * settings.d)
        self.added = by_cell(dt * added_risk)

    def _best(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The θ that maximises θ·A + k·θ^γ·B, as a share u of `max_effort`; and u^γ."""
        # The maximum is where u^(γ−1) = A/cost if that lies in (0, 1), and otherwise at one end.
        cost = self.steepness * B
        inside = (A > 0) & (cost > A)
        full = jnp.where(self.gamma * A > cost, jnp.ones_like(A), 0)
        # The division comes last, since XLA computes a quotient once and would repeat a choice.
        ratio = costly(jnp.where(inside, A, full) / jnp.where(inside, cost, 1))
        ratio = derivative_once(ratio)
        if self.bend is None:
            return ratio, ratio * ratio
        share = derivative_once(ratio * power(jnp.where(ratio > 0, ratio, 1), self.bend))
        return share, share * ratio

    def _held(self, share: Array) -> tuple[Array, Array]:
        return share * self.open, share**self.gamma * self.open

    def _decide(
        self, state: State, weight: Array, imposed: Array | None, real: Array | float
    ) -> tuple[Array, State]:
        """The share of full effort, and the change that it makes to the state."""

        def changes(values: Array) -> list[Array]:
            return [event.change(shares, values) for event, shares in self.mixing]

        gain, loss = changes(state.catch)
        gain = gain + spread(costly(weight), len(gain)) * self.taken
        response = self.terms.respond(state.g)
        A = derivative_once(gain + response.effects[0])
        B = derivative_once(loss + response.effects[1])
        share, pressure = self._best(A, B) if imposed is None else self._held(imposed)
        visit = derivative_once(real * self.visit * share)
        catastrophe = derivative_once(real * (self.natural + self.added * pressure))
        mean = None
        if state.mean_biomass is not None:
            caught, lost = changes(state.mean_biomass)
            mean = visit * caught + catastrophe * lost
        catch = visit * gain + catastrophe * loss
        return share, State(catch, mean, response.increment(visit, catastrophe))

    def effort(self, state: State, weight: Array, imposed: Array | None) -> Array:
        return self.max_effort * self._decide(state, weight, imposed, 1.0)[0]

    def _advance(
        self, carry: _Carry, weight: Array, imposed: Array | None, real: Array | float = 1.0
    ) -> _Carry:
        _, due = self._decide(carry.state, weight, imposed, real)
        if carry.owed is not None:
            due = jax.tree.map(jnp.add, due, carry.owed)
        state = jax.tree.map(jnp.add, carry.state, due)
        owed = None
        if carry.owed is not None:
            owed = jax.tree.map(lambda old, new, due: due - (new - old), carry.state, state, due)
        return _Carry(state, owed)

    def repeat(self, state: State, forcing: Forcing, count: Array) -> State:
        """`count` steps."""
        owed = None if state.catch.dtype == jnp.float64 else jax.tree.map(lambda x: 0 * x, state)
        start = _Carry(state, owed)

        def advance(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, *forcing(done))

        def advance_or_wait(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, *forcing(done), (done < count).astype(state.catch.dtype))

        if isinstance(self.length, int):
            return jax.lax.fori_loop(0, self.length, recomputed(advance_or_wait), start).state
        return jax.lax.fori_loop(0, count, advance, start).state
