"""Rules that set the effort from the day and the stock, and how a time step follows one."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, nan_with, parameter
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax.harvest._problem._functions import traced_on_numbers
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._scheme._policy import EffortTable, Policy

Rule: TypeAlias = Callable[[Array, Array], Array]  # from a day and a stock, the visits per day


class ConstantEffort(Module):
    """A rule that fishes at one effort for as long as the fishery is open.

    Args:
        effort: The visits per day.
        until: The day on which the fishery closes. By default it stays open.
        start: The day on which it opens.
        floor: The number of fish below which fishing stops.
    """

    effort: Array
    until: Array
    start: Array
    floor: Array

    def __init__(
        self,
        effort: ArrayLike,
        until: ArrayLike = 1e30,
        *,
        start: ArrayLike = 0.0,
        floor: ArrayLike = 0.0,
    ) -> None:
        self.effort = parameter("effort", effort, at_least=0)
        self.until = parameter("until", until)
        self.start = parameter("start", start)
        self.floor = parameter("floor", floor, at_least=0)
        for limit in (self.until, self.start, self.floor):  # a comparison would hide its NaN
            self.effort = nan_with(limit, self.effort)

    def __call__(self, t: ArrayLike, stock: ArrayLike) -> Array:
        """Return the visits per day on each day `t`, with `stock` fish left. The two broadcast."""
        return jnp.where(
            (t >= self.start) & (t < self.until) & (stock >= self.floor),
            self.effort,
            0 * self.effort,
        )


def as_rule(rule: Rule, known: FisherySettings) -> Rule:
    """Check a policy or a rule, and return it in a form that a compiled program can take."""
    if not callable(rule):
        raise InputError(
            "The policy must be the result of solve, a ConstantEffort, or a function of the day "
            "and the stock."
        )
    if isinstance(rule, Policy) and not is_traced(rule.times, rule.stocks):
        times, stocks = np.asarray(rule.times), np.asarray(rule.stocks)
        slack = 1e-4 * known.span
        short = times[0] > known.start + slack or times[-1] < known.end - slack
        if rule.effort.ndim != 2 or short or stocks[-1] < known.stock * (1 - 1e-6):
            raise InputError(
                "The policy must be a single one, stored over the whole season and stock."
            )
        if type(rule) is Policy:
            even = bool(np.ptp(np.diff(times)) <= 1e-9 * known.span)
            return EffortTable(rule.times, rule.stocks, rule.effort, even)
    if type(rule) is not ConstantEffort:
        return traced_on_numbers("The rule", rule, arguments=2)
    if any(map(np.ndim, jax.tree.leaves(rule))):
        raise InputError("A ConstantEffort must hold single numbers here, for one rule.")
    return rule


def is_allowed(effort: Array, settings: FisherySettings) -> Array:
    """Say whether an effort lies between 0 and the season's highest `max_effort`."""
    return (effort >= 0) & (effort <= settings.max_effort * (1 + 1e-5))


def _share_before(position: Array, number: Array) -> Array:
    """Return the share of a step that lies before a position, which is counted in steps."""
    return jnp.where(position < number, 0, jnp.where(position >= number + 1, 1, position - number))


def effort_in_step(
    rule: Rule, settings: FisherySettings, number: Array, dt: Array, stocks: Array
) -> tuple[Array, Array | float]:
    """Return a rule's effort at each stock in one step, and the share of the step that it lasts.

    A `ConstantEffort` may open or close within the step, which gives its dates a derivative. Any
    other rule is read at the middle of the step. An effort that is not allowed becomes NaN.
    """
    lasts: Array | float = 1.0
    if isinstance(rule, ConstantEffort):
        opens, closes = (
            (jnp.clip(day, settings.start - 1, settings.end + 1) - settings.start) / dt
            for day in (rule.start, jnp.maximum(rule.start, rule.until))
        )
        lasts = _share_before(closes, number) - _share_before(opens, number)
        effort = jnp.where(stocks >= rule.floor, rule.effort, 0 * rule.effort)
    else:
        # The grid has cells above the opening stock, where the rule need not make sense.
        stocks = jnp.minimum(stocks, settings.stock)
        effort = jax.vmap(rule, (None, 0))(settings.start + (number + 0.5) * dt, stocks)
    effort = effort.astype(dt.dtype)
    return effort * jnp.where(is_allowed(effort, settings), 1, jnp.nan), lasts
