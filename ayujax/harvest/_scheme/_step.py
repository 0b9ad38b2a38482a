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
from ayujax.harvest._problem._daily import DailySettings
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


class Forcing(NamedTuple):
    """What changes from one time step to the next.

    Attributes:
        weight: The mean weight of a fish.
        daily: The value of each setting that depends on the day.
        effort: The visits per day that a rule sets in each cell, or None for the equilibrium.
        lasts: The share of the step for which that effort lasts.
    """

    weight: Array
    daily: DailySettings | None
    effort: Array | None = None
    lasts: Array | float = 1.0


class _Coefficients(NamedTuple):
    """What d and k contribute to a step, for a highest effort of U.

    Attributes:
        natural, added: The chance of a catastrophe with no fishing, and what the effort U adds.
        marginal_risk: −γ·k·U^(γ−1), which is minus the slope of the added rate at that effort.
    """

    natural: Array
    added: Array
    marginal_risk: Array


class BackwardStep:
    """The step on one grid, with its coefficients worked out once.

    Args:
        gamma_is_2: Whether γ is known to be 2.
        length: The most steps to `repeat`. If it is an int, reverse mode can follow them.
    """

    def __init__(
        self,
        settings: FisherySettings,
        grid: StockGrid,
        terms: UtilityTerms,
        dt: Array,
        gamma_is_2: bool,
        length: Array | int,
    ) -> None:
        def by_cell(value: Array) -> Array:
            # Reverse mode then sums over the cells once, and not at every step.
            return jnp.broadcast_to(value, grid.stocks.shape) if isinstance(length, int) else value

        self.settings = settings
        self.dt = dt
        self.length = length
        self.terms = terms
        self.taken = grid.taken
        self.events = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]
        self.exponent = None if gamma_is_2 else by_cell(1 / (settings.gamma - 1) - 1)
        # The second term carries a NaN in gamma, which a power of 1 would hide.
        self.risk_per_k = settings.max_effort**settings.gamma + 0 * settings.gamma
        self.visit = by_cell(dt * settings.max_effort)  # its chance in one step, at full effort
        self.constant = jax.tree.map(by_cell, self._coefficients(settings.d, settings.k))

    def _coefficients(self, d: Array, k: Array) -> _Coefficients:
        added_risk = k * self.risk_per_k
        marginal_risk = -self.settings.gamma * added_risk / self.settings.max_effort
        return _Coefficients(self.dt * d, self.dt * added_risk, marginal_risk)

    def _on_the_day(self, daily: DailySettings | None) -> tuple[_Coefficients, Array | None]:
        """Return the day's coefficients, and any limit as a share of the highest effort."""
        if daily is None:
            return self.constant, None
        d = self.settings.d if daily.d is None else daily.d
        k = self.settings.k if daily.k is None else daily.k
        limit = None if daily.max_effort is None else daily.max_effort / self.settings.max_effort
        return self._coefficients(d, k), limit

    def _to_the_gamma(self, share: Array) -> Array:
        if self.exponent is None:
            return share * share
        return share * power(jnp.where(share > 0, share, 1), self.settings.gamma - 1)

    def _best_share(self, A: Array, cost: Array, limit: Array | None) -> tuple[Array, Array]:
        """Return the share u of the highest effort that maximises u·A − u^γ·cost/γ, and also u^γ.

        The maximum is where u^(γ−1) = A/cost if that lies in (0, 1), and otherwise at one end. The
        day's limit only decides which end is the better, and is applied by the caller.
        """
        gamma = self.settings.gamma
        inside = (A > 0) & (cost > A)
        cost_at_end = cost if limit is None else cost * limit ** (gamma - 1)
        full = jnp.where(gamma * A > cost_at_end, jnp.ones_like(A), 0)
        # The division comes last, since XLA computes a quotient once and would repeat a choice.
        ratio = costly(jnp.where(inside, A, full) / jnp.where(inside, cost, 1))
        ratio = derivative_once(ratio)
        if self.exponent is None:
            return ratio, ratio * ratio
        share = derivative_once(ratio * power(jnp.where(ratio > 0, ratio, 1), self.exponent))
        return share, share * ratio

    def _increment(
        self, state: State, forcing: Forcing, active: Array | float
    ) -> tuple[Array, State]:
        """Return the share of full effort, and the state's change, which is 0 unless `active`."""

        def changes(values: Array) -> list[Array]:
            return [event.change(shares, values) for event, shares in self.events]

        gain, loss = changes(state.catch)
        gain = gain + spread(costly(forcing.weight), len(gain)) * self.taken
        response = self.terms.effects_at(state.g)
        today, limit = self._on_the_day(forcing.daily)
        if forcing.effort is None:
            A = derivative_once(gain + response.effects[0])
            B = derivative_once(loss + response.effects[1])
            share, risk_share = self._best_share(A, today.marginal_risk * B, limit)
        else:
            share = forcing.effort / self.settings.max_effort
            risk_share = self._to_the_gamma(share)
        if limit is not None:
            limited = (share >= limit) & (share > 0)
            share = jnp.where(limited, limit, share)
            risk_share = jnp.where(limited, self._to_the_gamma(limit), risk_share)
        visit = derivative_once(active * forcing.lasts * self.visit * share)
        added = forcing.lasts * today.added * risk_share
        catastrophe = derivative_once(active * (today.natural + added))
        mean = None
        if state.mean_biomass is not None:
            caught, lost = changes(state.mean_biomass)
            mean = visit * caught + catastrophe * lost
        catch = visit * gain + catastrophe * loss
        return share, State(catch, mean, response.increment(visit, catastrophe))

    def effort(self, state: State, forcing: Forcing) -> Array:
        """Return the visits per day in each cell."""
        return self.settings.max_effort * self._increment(state, forcing, 1.0)[0]

    def _advance(self, carry: _Carry, forcing: Forcing, active: Array | float = 1.0) -> _Carry:
        _, increment = self._increment(carry.state, forcing, active)
        if carry.compensation is not None:
            increment = jax.tree.map(jnp.add, increment, carry.compensation)
        state = jax.tree.map(jnp.add, carry.state, increment)
        compensation = None
        if carry.compensation is not None:
            compensation = jax.tree.map(
                lambda old, new, increment: increment - (new - old), carry.state, state, increment
            )
        return _Carry(state, compensation)

    def repeat(self, state: State, forcing: Callable[[Array], Forcing], count: Array) -> State:
        """Take `count` steps back from this state. `forcing` is given the steps already done."""
        compensation = (
            None if state.catch.dtype == jnp.float64 else jax.tree.map(lambda x: 0 * x, state)
        )
        start = _Carry(state, compensation)

        def advance(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, forcing(done))

        def advance_if_active(done: Array, carry: _Carry) -> _Carry:
            return self._advance(carry, forcing(done), (done < count).astype(state.catch.dtype))

        if isinstance(self.length, int):
            return jax.lax.fori_loop(0, self.length, recomputed(advance_if_active), start).state
        return jax.lax.fori_loop(0, count, advance, start).state
