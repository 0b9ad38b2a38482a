"""How the angler values an uncertain biomass at the end of the season.

Each utility ρ keeps its own form of g(t, x, w) = E[ρ(w·X_T)], chosen so that it cannot overflow.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import as_pytree, is_traced, parameter, whole_number
from ayujax._errors import InputError
from ayujax._numerics import fast_log
from ayujax.distributions import Gamma
from ayujax.harvest._moves import Move, change
from ayujax.spectrum import Cohort, SizeSpectrum

Events = tuple[tuple[Move, ...], tuple[Move, ...]]  # a catch, and a catastrophe


class Rules(NamedTuple):
    """A utility on a grid."""

    terminal: Array
    biomass: Callable[[Array], Array]  # G
    effects: Callable[[Array], tuple[Array, ...]]  # of each event on G: ∫ p·λ(g)·Δg dw
    advance: Callable[[Array, tuple[Array, Array]], Array]  # given each event's chance in a step


class Utility(eqx.Module):
    @abc.abstractmethod
    def _weights(self, spectrum: Cohort, end: Array) -> tuple[Array, Array] | None:
        """Nodes and probabilities of the weight at the end, if more than its mean matters."""

    @abc.abstractmethod
    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules: ...


def _linear_advance(g: Array, changes: tuple[Array, ...], chances: tuple[Array, Array]) -> Array:
    return g + chances[0] * changes[0] + chances[1] * changes[1]


class PowerUtility(Utility):
    """ρ(y) = y^(ψ+1)/(ψ + 1). ψ = 0 values the expected biomass; above 0 is optimistic.

    The weight factors out exactly, so no quadrature is needed.
    """

    psi: Array

    def __init__(self, psi: ArrayLike = 0.0) -> None:
        self.psi = parameter("psi", psi, above=-1)

    def _weights(self, spectrum: Cohort, end: Array) -> None:
        return None

    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules:
        power = self.psi + 1  # g is E[(X_T/x)^power], which lies in [0, 1]

        def scaled(move: Move) -> Move:
            left = move.share_left(len(stocks))
            factor = jnp.where(left > 0, jnp.where(left > 0, left, 1) ** power, 0)
            return move._replace(chance=(move.chance * factor).astype(stocks.dtype))

        catch, catastrophe = (tuple(map(scaled, moves)) for moves in events)
        floor, slope, bend = np.finfo(stocks.dtype).tiny ** 0.9, mean * stocks / power, 1 / power - 1

        def changes(g: Array) -> tuple[Array, ...]:
            return change(catch, g), change(catastrophe, g)

        def marginal(g: Array) -> Array:
            return jnp.exp(bend * fast_log(jnp.maximum(g, floor)))

        def effects(g: Array) -> tuple[Array, ...]:
            weight = jax.lax.optimization_barrier(slope * marginal(g))
            return tuple(weight * step for step in changes(g))

        return Rules(
            jnp.ones_like(stocks),
            lambda g: mean * stocks * g * marginal(g),
            effects,
            lambda g, chances: _linear_advance(g, changes(g), chances),
        )


class _ByQuadrature(Utility):
    nodes: eqx.AbstractVar[int]

    def _weights(self, spectrum: Cohort, end: Array) -> tuple[Array, Array]:
        scores, chances = np.polynomial.hermite_e.hermegauss(self.nodes)
        if isinstance(spectrum, SizeSpectrum):
            law = spectrum.weight(end)
        else:  # the Jacobi model has moments but no density
            spread = spectrum.cv(end) ** 2
            law = Gamma(1 / spread, spectrum.mean(end) * spread)
        return law._at_score(jnp.clip(scores, -8, 8))[:, None], jnp.asarray(chances / chances.sum())


class ExponentialUtility(_ByQuadrature):
    """ρ(y) = exp(ψ·y), with ψ ≠ 0 per unit of biomass. The solver holds ln g, so any ψ·y is safe."""

    psi: Array
    nodes: int = eqx.field(static=True)

    def __init__(self, psi: ArrayLike, nodes: int = 24) -> None:
        self.psi = parameter("psi", psi)
        if not is_traced(psi) and np.any(self.psi == 0):
            raise InputError("psi must not be 0 for the exponential utility. Use the power utility.")
        self.nodes = whole_number("nodes", nodes, most=256)

    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules:
        w, chances = weights
        ceiling = np.log(np.finfo(stocks.dtype).max) / 4

        def effects(log_g: Array) -> tuple[Array, ...]:
            def growth(move: Move) -> Array:  # beyond the ceiling, the effort is 0 in any case
                return move.chance * jnp.expm1(jnp.minimum(move.look(log_g) - log_g, ceiling))

            return tuple(chances @ sum(map(growth, moves)) / self.psi for moves in events)

        def advance(log_g: Array, rates: tuple[Array, Array]) -> Array:
            terms = [(r * m.chance, m.look(log_g) - log_g) for r, moves in zip(rates, events, strict=True) for m in moves]
            terms = [(chance, jnp.where(chance > 0, gap, jnp.minimum(gap, 0))) for chance, gap in terms]
            shift = jnp.max(jnp.stack([gap for _, gap in terms]), axis=0) - ceiling
            shift = jax.lax.stop_gradient(jnp.maximum(shift, 0))
            rest = jnp.expm1(-shift)
            mixed = sum(chance * (jnp.expm1(gap - shift) - rest) for chance, gap in terms)
            return log_g + shift + jnp.log1p(rest + mixed)

        return Rules(self.psi * w * stocks, lambda log_g: chances @ log_g / self.psi, effects, advance)


class CustomUtility(_ByQuadrature):
    """Your own increasing utility and its inverse, as JAX functions of a biomass, finite at 0."""

    rho: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    nodes: int = eqx.field(static=True)

    def __init__(self, rho: Callable[[Array], Array], inverse: Callable[[Array], Array], nodes: int = 24) -> None:
        self.rho, self.inverse = as_pytree(rho), as_pytree(inverse)
        self.nodes = whole_number("nodes", nodes, most=256)
        if not is_traced(self.rho, self.inverse):
            probes = jnp.array([0.0, 0.5, 1.0])
            values = rho(probes)
            if not is_traced(values) and not (np.isfinite(values).all() and np.allclose(inverse(values), probes, atol=0.05)):
                raise InputError("rho must be finite at 0, and inverse must undo it.")

    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules:
        (w, chances), empty = weights, self.rho(jnp.zeros((), stocks.dtype))

        def changes(g: Array) -> tuple[Array, ...]:
            return tuple(change(moves, g, empty) for moves in events)

        def effects(g: Array) -> tuple[Array, ...]:
            _, slope = jax.jvp(self.inverse, (g,), (jnp.ones_like(g),))
            return tuple(chances @ (slope * step) for step in changes(g))

        return Rules(
            self.rho(w * stocks),
            lambda g: chances @ self.inverse(g),
            effects,
            lambda g, rates: _linear_advance(g, changes(g), rates),
        )
