"""How the angler values an uncertain biomass at the end of the season.

With X_T the fish left at the end and w the weight of one, the scheme carries the expected utility
g(t, x, w) = E[ρ(w·X_T) | X_t = x]. The terminal biomass is its certainty equivalent, averaged over
the density p of the weight at the end:

    G(t, x) = ∫ p(w)·ρ⁻¹(g(t, x, w)) dw.

Each utility ρ holds g in a form of its own, chosen so that it cannot overflow. The last axis of g
is the grid of stocks, and any other is the nodes of the quadrature over weight.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, is_traced, nan_unless, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._tricks._elementary import fast_log, power
from ayujax._math._numerics import dot, normal_rule
from ayujax.harvest._grid._cells import StockGrid
from ayujax.harvest._grid._transitions import Transition
from ayujax.harvest._problem._functions import as_field, trace_elementwise
from ayujax.spectrum import Cohort


class WeightQuadrature(NamedTuple):
    """Fish weights at the end of the season, and the share of the cohort that each stands for."""

    weights: Array  # (nodes, 1)
    chances: Array  # (nodes,)

    def average(self, values: Array) -> Array:
        return dot(self.chances, values)


class TerminalWeight(NamedTuple):
    """A fish's weight at the end of the season: its mean, and its law if the utility needs that."""

    mean: Array
    nodes: WeightQuadrature | None


class EventEffects(NamedTuple):
    """What a visit and a catastrophe would do to the expected utility g.

    Attributes:
        effects: The worth of each event as a biomass, η·∫ p·λ(g)·Δg dw. Here Δg is the change that
            the event makes, and λ is the derivative of ρ⁻¹.
        increment: Gives the change in g over one step, from the chance of each event.
    """

    effects: list[Array]
    increment: Callable[[Array, Array], Array]


class UtilityTerms(NamedTuple):
    """A utility's part in a short run of steps, during which g may take a more convenient form.

    Attributes:
        biomass: The terminal biomass G before the first of these steps.
        start: The expected utility g then, in the convenient form.
        effects_at: Gives the effects of the two events, from g in that form.
        finish: Converts g back to the form that is kept between runs.
    """

    biomass: Array
    start: Array
    effects_at: Callable[[Array], EventEffects]
    finish: Callable[[Array], Array] = lambda g: g


def _linear(effects: list[Array], changes: list[Array]) -> EventEffects:
    return EventEffects(
        effects, lambda visit, catastrophe: visit * changes[0] + catastrophe * changes[1]
    )


class Utility(Module):
    """An increasing function ρ of the biomass left, with its part in the backward recursion."""

    def _retraced(self) -> "Utility":
        """Return the utility with any function of the user's traced afresh, as it behaves now."""
        return self

    @abc.abstractmethod
    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        """Return g at the end of the season, where it is ρ(w·x), in this utility's own form."""

    @abc.abstractmethod
    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        """Prepare a run of steps that starts from this g."""


class PowerUtility(Utility):
    """The utility ρ(y) = y^(ψ+1)/(ψ + 1) of a biomass y.

    The weight factors out exactly, so that G = W̄·E[X^(ψ+1)]^(1/(ψ+1)) for X fish of mean weight W̄
    at the end of the season, and no quadrature is needed.

    Args:
        psi: ψ, which is above −1 and has no unit. At 0 the angler values the expected biomass.
            Above 0 the angler is an optimist, and below 0 a pessimist.
    """

    psi: Array

    def __init__(self, psi: ArrayLike = 0.0) -> None:
        self.psi = parameter("psi", psi, above=-1)

    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        return jnp.zeros_like(stocks)

    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        # g is ln E[(X_T/x)^(ψ+1)]. Over the run it is that mean as a multiple of its first value.
        limits = np.finfo(g.dtype)
        order = self.psi + 1
        biomass = ending.mean * grid.stocks * jnp.exp(g / order)
        slope = eta * biomass / order
        exponent = jnp.broadcast_to(1 / order - 1, g.shape)

        def shares(event: Transition) -> list[Array]:
            # left^order. At 0, where the slope may be infinite, it has that of the smallest step.
            log_ratio = self.psi * fast_log(jnp.maximum(event.left, limits.eps / 2))
            logs = [log_ratio + destination(g) - g for destination in event.destinations]
            return [
                weight * event.left * jnp.exp(jnp.minimum(log, np.log(limits.max) / 2))
                for weight, log in zip(event.weights, logs, strict=True)
            ]

        events = [(event, shares(event)) for event in (grid.visit, grid.catastrophe)]

        def positive(multiple: Array) -> Array:
            return multiple + limits.tiny**0.5

        def effects_at(multiple: Array) -> EventEffects:
            changes = [event.change(parts, multiple) for event, parts in events]
            marginal = slope * power(positive(multiple), exponent)
            return _linear([marginal * change for change in changes], changes)

        return UtilityTerms(
            biomass,
            jnp.ones_like(g),
            effects_at,
            finish=lambda multiple: g + fast_log(positive(multiple)),
        )


class QuadratureUtility(Utility):
    """A utility whose integral over the weight of a fish is taken at `nodes` points."""

    nodes: eqx.AbstractVar[int]


def quadrature(spectrum: Cohort, end: Array, nodes: int) -> WeightQuadrature:
    """Return a Gauss–Hermite rule, in normal scores, for the weight of a fish on the last day."""
    scores, chances = normal_rule(nodes)
    law = spectrum.weight(end)
    return WeightQuadrature(law._at_score(jnp.clip(scores, -8, 8))[:, None], jnp.asarray(chances))


class ExponentialUtility(QuadratureUtility):
    """The utility ρ(y) = exp(ψ·y) of a biomass y.

    It is solved in logarithms, and so is stable for any ψ·y.

    Args:
        psi: ψ, per unit of biomass. It is above 0 for an optimist and below 0 for a pessimist.
        nodes: The size of the quadrature over the weight of a fish.
    """

    psi: Array
    nodes: int = eqx.field(static=True)

    def __init__(self, psi: ArrayLike, nodes: int = 24) -> None:
        self.psi = parameter("psi", psi)
        if is_traced(psi):
            self.psi = nan_unless(self.psi != 0, self.psi)
        elif np.any(np.asarray(psi) == 0):
            raise InputError(
                "psi must not be 0 for the exponential utility. Use the power utility."
            )
        self.nodes = whole_number("nodes", nodes, most=256)

    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        return (
            self.psi * cast(WeightQuadrature, ending.nodes).weights * stocks
        )  # g is held as its logarithm

    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        nodes = cast(WeightQuadrature, ending.nodes)
        ceiling = np.log(np.finfo(g.dtype).max) / 4  # beyond it, the effort is 0 in any case
        events = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]

        def effects_at(log_g: Array) -> EventEffects:
            gaps = [event.change(shares, log_g) for event, shares in events]

            def increment(*chances: Array) -> Array:
                bounded = [
                    jnp.where(chance > 0, gap, jnp.minimum(gap, 0))
                    for chance, gap in zip(chances, gaps, strict=True)
                ]
                shift = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(*bounded) - ceiling, 0))
                rest = jnp.expm1(-shift)
                mixed = sum(
                    chance * (jnp.expm1(gap - shift) - rest)
                    for chance, gap in zip(chances, bounded, strict=True)
                )
                return shift + jnp.log1p(rest + mixed)

            growths = [nodes.average(jnp.expm1(jnp.minimum(gap, ceiling))) for gap in gaps]
            return EventEffects([eta / self.psi * growth for growth in growths], increment)

        return UtilityTerms(nodes.average(g) / self.psi, g, effects_at)


class CustomUtility(QuadratureUtility):
    """A utility of your own.

    Args:
        rho: An increasing JAX function of a biomass, which is finite at 0.
        inverse: The JAX function that undoes it.
        nodes: The size of the quadrature over the weight of a fish.
    """

    rho: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    nodes: int = eqx.field(static=True)

    def __init__(
        self, rho: Callable[[Array], Array], inverse: Callable[[Array], Array], nodes: int = 24
    ) -> None:
        self.rho = as_field("rho", rho)
        self.inverse = as_field("inverse", inverse)
        self.nodes = whole_number("nodes", nodes, most=256)
        if not is_traced(self.rho, self.inverse):
            probes = np.array([0.0, 0.5, 1.0])
            values = rho(jnp.asarray(probes))
            undone = inverse(values)
            if not is_traced(values, undone) and not (
                np.isfinite(values).all() and np.allclose(undone, probes, atol=0.05)
            ):
                raise InputError("rho must be finite at 0, and inverse must undo it.")

    def _retraced(self) -> "CustomUtility":
        return assemble(
            CustomUtility,
            rho=trace_elementwise("rho", self.rho),
            inverse=trace_elementwise("inverse", self.inverse),
            nodes=self.nodes,
        )

    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        return self.rho(cast(WeightQuadrature, ending.nodes).weights * stocks).astype(stocks.dtype)

    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        nodes = cast(WeightQuadrature, ending.nodes)
        empty = self.rho(jnp.zeros((), g.dtype))
        events = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]

        def effects_at(g: Array) -> EventEffects:
            changes = [m.change(shares, g) + (1 - m.on_grid) * empty for m, shares in events]
            _, slope = jax.jvp(self.inverse, (g,), (jnp.ones_like(g),))
            return _linear([eta * nodes.average(slope * change) for change in changes], changes)

        return UtilityTerms(nodes.average(self.inverse(g)), g, effects_at)
