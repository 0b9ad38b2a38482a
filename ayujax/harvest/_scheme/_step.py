"""One explicit step of the extended HJB system, backwards in time.

Write Δ₁ and Δ₂ for the changes that a visit and a catastrophe make to a function of the stock x.
With V the expected weight still to be caught, g the expected utility, h the fish that a visit takes
and W̄ their mean weight, a step of dt days at an effort of θ visits a day is

    V ← V + dt·[θ·(h·W̄ + Δ₁V) + (d + k·θ^γ)·Δ₂V],
    g ← g + dt·[θ·Δ₁g + (d + k·θ^γ)·Δ₂g].

The equilibrium effort maximises θ·A + k·θ^γ·B, where A = h·W̄ + Δ₁V + η·∫ p·λ(g)·Δ₁g dw is the
worth of a visit and B = Δ₂V + η·∫ p·λ(g)·Δ₂g dw is that of a catastrophe.

Carrying V = Φ − ηG in place of the value Φ agrees with the paper's (35) to first order in the step,
and makes every update a convex combination.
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
    """The expectations from each cell of the grid, on one day.

    Attributes:
        catch: V, the weight still to be caught.
        mean_biomass: The plain expectation of the biomass left, if it was asked for.
        g: The expected utility of that biomass, in the utility's own form.
    """

    catch: Array
    mean_biomass: Array | None
    g: Array


class _Carry(NamedTuple):
    """A state with the compensation of Kahan's summation, which float32 needs for small steps."""

    state: State
    compensation: State | None


# From the number of steps already done: the mean weight, and any share of effort that is imposed.
Forcing = Callable[[Array], tuple[Array, Array | None]]


class BackwardStep:
    """The step on one grid, with its coefficients worked out once.

    Args:
        gamma_is_2: Whether γ is known to be 2.
        length: The most steps to `repeat`. If it is an int, reverse mode can follow them.
        open_: 1 in the cells where an imposed effort is allowed, and otherwise 0.
    """

    def __init__(
        self,
        settings: FisherySettings,
        grid: StockGrid,
        terms: UtilityTerms,
        dt: Array,
        gamma_is_2: bool,
        length: Array | int,
        open_: Array | float,
    ) -> None:
        def by_cell(value: Array) -> Array:
            # Reverse mode then sums over the cells once, and not at every step.
            return jnp.broadcast_to(value, grid.stocks.shape) if isinstance(length, int) else value

        added_risk = settings.k * settings.max_effort**settings.gamma
        self.length = length
        self.open = open_
        self.terms = terms
        self.taken = grid.taken
        self.events = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]
        self.gamma = settings.gamma
        self.max_effort = settings.max_effort
        self.exponent = None if gamma_is_2 else by_cell(1 / (settings.gamma - 1) - 1)
        self.marginal_risk = by_cell(-settings.gamma * added_risk / settings.max_effort)
        # The chances of each event in one step, at full effort.
        self.visit = by_cell(dt * settings.max_effort)
        self.natural = by_cell(dt * settings.d)
        self.added = by_cell(dt * added_risk)

    def _best_share(self, A: Array, B: Array) -> tuple[Array, Array]:
        """Return the θ that maximises θ·A + k·θ^γ·B as a share u of `max_effort`, and also u^γ."""
        # The maximum is where u^(γ−1) = A/cost if that lies in (0, 1), and otherwise at one end.
        cost = self.marginal_risk * B
        inside = (A > 0) & (cost > A)
        full = jnp.where(self.gamma * A > cost, jnp.ones_like(A), 0)
        # The division comes last, since XLA computes a quotient once and would repeat a choice.
        ratio = costly(jnp.where(inside, A, full) / jnp.where(inside, cost, 1))
        ratio = derivative_once(ratio)
        if self.exponent is None:
            return ratio, ratio * ratio
        share = derivative_once(ratio * power(jnp.where(ratio > 0, ratio, 1), self.exponent))
        return share, share * ratio

    def _imposed(self, share: Array) -> tuple[Array, Array]:
        """Return an imposed share u of `max_effort` in each cell, and also u^γ."""
        return share * self.open, share**self.gamma * self.open

    def _increment(
        self, state: State, weight: Array, imposed: Array | None, active: Array | float
    ) -> tuple[Array, State]:
        """Return the share of full effort, and the state's change, which is 0 unless `active`."""

        def changes(values: Array) -> list[Array]:
            return [event.change(shares, values) for event, shares in self.events]

        gain, loss = changes(state.catch)
        gain = gain + spread(costly(weight), len(gain)) * self.taken
        response = self.terms.effects_at(state.g)
        A = derivative_once(gain + response.effects[0])
        B = derivative_once(loss + response.effects[1])
        share, risk_share = self._best_share(A, B) if imposed is None else self._imposed(imposed)
        visit = derivative_once(active * self.visit * share)
        catastrophe = derivative_once(active * (self.natural + self.added * risk_share))
        mean = None
        if state.mean_biomass is not None:
            caught, lost = changes(state.mean_biomass)
            mean = visit * caught + catastrophe * lost
        catch = visit * gain + catastrophe * loss
        return share, State(catch, mean, response.increment(visit, catastrophe))

    def effort(self, state: State, weight: Array, imposed: Array | None) -> Array:
        """Return the visits per day in each cell."""
        return self.max_effort * self._increment(state, weight, imposed, 1.0)[0]

    def _advance(
        self, carry: _Carry, weight: Array, imposed: Array | None, active: Array | float = 1.0
    ) -> _Carry:
        _, increment = self._increment(carry.state, weight, imposed, active)
        if carry.compensation is not None:
            increment = jax.tree.map(jnp.add, increment, carry.compensation)
        state = jax.tree.map(jnp.add, carry.state, increment)
        compensation = None
        if carry.compensation is not None:
            compensation = jax.tree.map(
                lambda old, new, increment: increment - (new - old), carry.state, state, increment
            )
        return _Carry(state, compensation)

    def repeat(self, state: State, forcing: Forcing, count: Array) -> State:
        """Take `count` steps back from this state."""
        compensation = (
            None if state.catch.dtype == jnp.float64 else jax.tree.map(lambda x: 0 * x, state)
        )
        start = _Carry(state, compensation)

        def advance(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, *forcing(done))

        def advance_if_active(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, *forcing(done), (done < count).astype(state.catch.dtype))

        if isinstance(self.length, int):
            return jax.lax.fori_loop(0, self.length, recomputed(advance_if_active), start).state
        return jax.lax.fori_loop(0, count, advance, start).state
