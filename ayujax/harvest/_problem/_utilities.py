"""How the angler values an uncertain biomass at the end of the season.

Each utility ρ keeps its own form of g(t, x, w) = E[ρ(w·X_T)], chosen so that it cannot overflow.
Its last axis is the grid of stocks, and any other is the nodes of the quadrature over weight.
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

from ayujax._base._checks import assemble, is_traced, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._snapshot import Snapshot, snapshot
from ayujax._jax._tricks._elementary import fast_log, power
from ayujax._math._numerics import dot
from ayujax.distributions import Gamma
from ayujax.harvest._grid._cells import StockGrid
from ayujax.harvest._grid._transitions import Transition
from ayujax.spectrum import Cohort, JacobiSpectrum, SizeSpectrum


class Nodes(NamedTuple):
    """A quadrature over the weight at the end of the season."""

    weights: Array  # (nodes, 1)
    chances: Array  # (nodes,)

    def average(self, values: Array) -> Array:
        return dot(self.chances, values)


class TerminalWeight(NamedTuple):
    """A fish's weight at the end of the season: its mean, and its law if the utility needs that."""

    mean: Array
    nodes: Nodes | None


class EventEffects(NamedTuple):
    """What a visit and a catastrophe would do to g.

    Attributes:
        effects: Each one's worth, η·∫ p·λ(g)·Δg dw.
        increment: The change in g over a step, given the chance of each.
    """

    effects: list[Array]
    increment: Callable[[Array, Array], Array]


class UtilityTerms(NamedTuple):
    """A utility over a short run of steps, during which g may take a more convenient form.

    Attributes:
        biomass: G at the start of the run.
        start: g in that form.
        finish: Converts g back.
    """

    biomass: Array
    start: Array
    respond: Callable[[Array], EventEffects]
    finish: Callable[[Array], Array] = lambda g: g


def _linear(effects: list[Array], changes: list[Array]) -> EventEffects:
    return EventEffects(
        effects, lambda visit, catastrophe: visit * changes[0] + catastrophe * changes[1]
    )


class Utility(eqx.Module):
    def _as_it_is_now(self) -> "Utility":
        """With any function of the user's traced afresh."""
        return self

    @abc.abstractmethod
    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        """g at the end of the season."""

    @abc.abstractmethod
    def _terms(
        self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight
    ) -> UtilityTerms: ...


class PowerUtility(Utility):
    """ρ(y) = y^(ψ+1)/(ψ + 1). ψ = 0 values the expected biomass; above 0 is optimistic.

    The weight factors out exactly, so no quadrature is needed.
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
        bend = jnp.broadcast_to(1 / order - 1, g.shape)

        def shares(event: Transition) -> list[Array]:
            # left^order. At 0, where the slope may be infinite, it has that of the smallest step.
            log_ratio = self.psi * fast_log(jnp.maximum(event.left, limits.eps / 2))
            logs = [log_ratio + target(g) - g for target in event.targets]
            return [
                weight * event.left * jnp.exp(jnp.minimum(log, np.log(limits.max) / 2))
                for weight, log in zip(event.weights, logs, strict=True)
            ]

        mixing = [(event, shares(event)) for event in (grid.visit, grid.catastrophe)]

        def positive(multiple: Array) -> Array:
            return multiple + limits.tiny**0.5

        def respond(multiple: Array) -> EventEffects:
            changes = [event.change(parts, multiple) for event, parts in mixing]
            marginal = slope * power(positive(multiple), bend)
            return _linear([marginal * change for change in changes], changes)

        return UtilityTerms(
            biomass,
            jnp.ones_like(g),
            respond,
            finish=lambda multiple: g + fast_log(positive(multiple)),
        )


class ByQuadrature(Utility):
    nodes: eqx.AbstractVar[int]


def quadrature(spectrum: Cohort, end: Array, nodes: int) -> Nodes:
    scores, chances = np.polynomial.hermite_e.hermegauss(nodes)
    if isinstance(spectrum, SizeSpectrum):
        law = spectrum.weight(end)
    else:  # the Jacobi model has moments but no density
        spread = cast(JacobiSpectrum, spectrum).cv(end) ** 2
        law = Gamma(1 / spread, spectrum.mean(end) * spread)
    return Nodes(
        law._at_score(jnp.clip(scores, -8, 8))[:, None], jnp.asarray(chances / chances.sum())
    )


class ExponentialUtility(ByQuadrature):
    """ρ(y) = exp(ψ·y), with ψ ≠ 0 per unit of biomass. It is stable for any ψ·y."""

    psi: Array
    nodes: int = eqx.field(static=True)

    def __init__(self, psi: ArrayLike, nodes: int = 24) -> None:
        self.psi = parameter("psi", psi)
        if not is_traced(psi) and np.any(np.asarray(psi) == 0):
            raise InputError(
                "psi must not be 0 for the exponential utility. Use the power utility."
            )
        self.nodes = whole_number("nodes", nodes, most=256)

    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        return self.psi * cast(Nodes, ending.nodes).weights * stocks  # g is held as its logarithm

    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        nodes = cast(Nodes, ending.nodes)
        ceiling = np.log(np.finfo(g.dtype).max) / 4  # beyond it, the effort is 0 in any case
        mixing = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]

        def respond(log_g: Array) -> EventEffects:
            gaps = [event.change(shares, log_g) for event, shares in mixing]

            def increment(*chances: Array) -> Array:
                felt = [
                    jnp.where(chance > 0, gap, jnp.minimum(gap, 0))
                    for chance, gap in zip(chances, gaps, strict=True)
                ]
                shift = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(*felt) - ceiling, 0))
                rest = jnp.expm1(-shift)
                mixed = sum(
                    chance * (jnp.expm1(gap - shift) - rest)
                    for chance, gap in zip(chances, felt, strict=True)
                )
                return shift + jnp.log1p(rest + mixed)

            growths = [nodes.average(jnp.expm1(jnp.minimum(gap, ceiling))) for gap in gaps]
            return EventEffects([eta / self.psi * growth for growth in growths], increment)

        return UtilityTerms(nodes.average(g) / self.psi, g, respond)


class _Elementwise(eqx.Module):
    function: Snapshot

    def __call__(self, values: Array) -> Array:
        return jnp.vectorize(lambda value: self.function(value))(values)


def traced_now(function: Callable[[Array], Array]) -> _Elementwise:
    return _Elementwise(snapshot(function, jax.ShapeDtypeStruct((), jnp.result_type(float))))


def as_field(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A pytree, with any tracers that the function reads as its leaves."""
    if not jax.tree_util.all_leaves([function]):
        return function
    now = traced_now(function)
    return now if is_traced(now) else jax.tree_util.Partial(function)


class CustomUtility(ByQuadrature):
    """Your own increasing utility and its inverse, as JAX functions of a biomass, finite at 0."""

    rho: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    nodes: int = eqx.field(static=True)

    def __init__(
        self, rho: Callable[[Array], Array], inverse: Callable[[Array], Array], nodes: int = 24
    ) -> None:
        self.rho = as_field(rho)
        self.inverse = as_field(inverse)
        self.nodes = whole_number("nodes", nodes, most=256)
        if not is_traced(self.rho, self.inverse):
            probes = np.array([0.0, 0.5, 1.0])
            values = rho(jnp.asarray(probes))
            undone = inverse(values)
            if not is_traced(values, undone) and not (
                np.isfinite(values).all() and np.allclose(undone, probes, atol=0.05)
            ):
                raise InputError("rho must be finite at 0, and inverse must undo it.")

    def _as_it_is_now(self) -> "CustomUtility":
        return assemble(
            CustomUtility,
            rho=traced_now(self.rho),
            inverse=traced_now(self.inverse),
            nodes=self.nodes,
        )

    def _terminal(self, stocks: Array, ending: TerminalWeight) -> Array:
        return self.rho(cast(Nodes, ending.nodes).weights * stocks).astype(stocks.dtype)

    def _terms(self, g: Array, eta: Array, grid: StockGrid, ending: TerminalWeight) -> UtilityTerms:
        nodes = cast(Nodes, ending.nodes)
        empty = self.rho(jnp.zeros((), g.dtype))
        mixing = [(event, event.shares) for event in (grid.visit, grid.catastrophe)]

        def respond(g: Array) -> EventEffects:
            changes = [m.change(shares, g) + (1 - m.on_grid) * empty for m, shares in mixing]
            _, slope = jax.jvp(self.inverse, (g,), (jnp.ones_like(g),))
            return _linear([eta * nodes.average(slope * change) for change in changes], changes)

        return UtilityTerms(nodes.average(self.inverse(g)), g, respond)
