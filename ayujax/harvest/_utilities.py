"""How the angler values an uncertain biomass at the end of the season.

Each utility ρ keeps its own form of g(t, x, w) = E[ρ(w·X_T)], chosen so that it cannot overflow.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, cast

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
from ayujax.harvest._moves import Move
from ayujax.spectrum import Cohort, JacobiSpectrum, SizeSpectrum

Events = tuple[tuple[Move, ...], tuple[Move, ...]]  # a catch, and a catastrophe


class Rules(NamedTuple):
    """A utility on a grid. Its g has one row per weight node, and one column per stock level."""

    terminal: Array
    biomass: Callable[[Array], Array]  # G
    # Each event's effect on G, ∫ p·λ(g)·Δg dw, from g and its expected changes Δg at the events.
    effects: Callable[[Array, list[Array]], list[Array]]
    # What a move multiplies g by, if g is held relative to its level; and g at an empty stock.
    rescale: Callable[[Move], Any] = lambda _: 1.0
    empty: Any = None
    # The step, given each event's chance, for a g that does not mix linearly.
    advance: Callable[[Array, tuple[Array, Array]], Array] | None = None


class Utility(eqx.Module):
    @abc.abstractmethod
    def _weights(self, spectrum: Cohort, end: Array) -> tuple[Array, Array] | None:
        """Nodes and probabilities of the weight at the end, if more than its mean matters."""

    @abc.abstractmethod
    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules: ...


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

        floor, slope, bend = (
            np.finfo(stocks.dtype).tiny ** 0.9,
            mean * stocks / power,
            1 / power - 1,
        )

        def rescale(move: Move) -> Array:
            left = move.share_left(len(stocks))
            return jnp.where(left > 0, jnp.where(left > 0, left, 1) ** power, 0)

        def marginal(g: Array) -> Array:
            return jnp.exp(bend * fast_log(jnp.maximum(g[0], floor)))

        def effects(g: Array, changes: list[Array]) -> list[Array]:
            weight = slope * marginal(g)
            return [weight * step[0] for step in changes]

        terminal = jnp.ones((1, len(stocks)), stocks.dtype)
        return Rules(terminal, lambda g: mean * stocks * g[0] * marginal(g), effects, rescale)


class _ByQuadrature(Utility):
    nodes: eqx.AbstractVar[int]

    def _weights(self, spectrum: Cohort, end: Array) -> tuple[Array, Array]:
        scores, chances = np.polynomial.hermite_e.hermegauss(self.nodes)
        if isinstance(spectrum, SizeSpectrum):
            law = spectrum.weight(end)
        else:  # the Jacobi model has moments but no density
            spread = cast(JacobiSpectrum, spectrum).cv(end) ** 2
            law = Gamma(1 / spread, spectrum.mean(end) * spread)
        return law._at_score(jnp.clip(scores, -8, 8))[:, None], jnp.asarray(chances / chances.sum())


class ExponentialUtility(_ByQuadrature):
    """ρ(y) = exp(ψ·y), with ψ ≠ 0 per unit of biomass. It is stable for any ψ·y."""

    psi: Array
    nodes: int = eqx.field(static=True)

    def __init__(self, psi: ArrayLike, nodes: int = 24) -> None:
        self.psi = parameter("psi", psi)
        if not is_traced(psi) and np.any(self.psi == 0):
            raise InputError(
                "psi must not be 0 for the exponential utility. Use the power utility."
            )
        self.nodes = whole_number("nodes", nodes, most=256)

    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules:
        w, chances = weights
        ceiling = np.log(np.finfo(stocks.dtype).max) / 4

        def effects(log_g: Array, _: list[Array]) -> list[Array]:
            def growth(move: Move) -> Array:  # beyond the ceiling, the effort is 0 in any case
                return move.chance * jnp.expm1(jnp.minimum(move.look(log_g) - log_g, ceiling))

            return [chances @ sum(map(growth, moves)) / self.psi for moves in events]

        def advance(log_g: Array, rates: tuple[Array, Array]) -> Array:
            terms = [
                (r * m.chance, m.look(log_g) - log_g)
                for r, moves in zip(rates, events, strict=True)
                for m in moves
            ]
            terms = [
                (chance, jnp.where(chance > 0, gap, jnp.minimum(gap, 0))) for chance, gap in terms
            ]
            shift = jnp.max(jnp.stack([gap for _, gap in terms]), axis=0) - ceiling
            shift = jax.lax.stop_gradient(jnp.maximum(shift, 0))
            rest = jnp.expm1(-shift)
            mixed = sum(chance * (jnp.expm1(gap - shift) - rest) for chance, gap in terms)
            return log_g + shift + jnp.log1p(rest + mixed)

        return Rules(
            self.psi * w * stocks,
            lambda log_g: chances @ log_g / self.psi,
            effects,
            advance=advance,
        )


class CustomUtility(_ByQuadrature):
    """Your own increasing utility and its inverse, as JAX functions of a biomass, finite at 0."""

    rho: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    nodes: int = eqx.field(static=True)

    def __init__(
        self, rho: Callable[[Array], Array], inverse: Callable[[Array], Array], nodes: int = 24
    ) -> None:
        self.rho, self.inverse = as_pytree(rho), as_pytree(inverse)
        self.nodes = whole_number("nodes", nodes, most=256)
        if not is_traced(self.rho, self.inverse):
            probes = jnp.array([0.0, 0.5, 1.0])
            values = rho(probes)
            if not is_traced(values) and not (
                np.isfinite(values).all() and np.allclose(inverse(values), probes, atol=0.05)
            ):
                raise InputError("rho must be finite at 0, and inverse must undo it.")

    def _rules(self, stocks: Array, mean: Array, weights: Any, events: Events) -> Rules:
        (w, chances), empty = weights, self.rho(jnp.zeros((), stocks.dtype))

        def effects(g: Array, changes: list[Array]) -> list[Array]:
            _, slope = jax.jvp(self.inverse, (g,), (jnp.ones_like(g),))
            return [chances @ (slope * step) for step in changes]

        return Rules(
            self.rho(w * stocks), lambda g: chances @ self.inverse(g), effects, empty=empty
        )
