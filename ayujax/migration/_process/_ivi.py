"""The iVi time step (Abi Jaber 2024), written with no cancellation and unbiased derivatives.

Each step draws U, the integral of X over the step, from an inverse Gaussian with mean
α = X·span + inflow and variance α·η², and sets X′ = gain·U + offset. Every term is non-negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import polynomial
from ayujax._jax._tricks._pathwise import differentiable_to, follows
from ayujax._math._numerics import exprel, exprel2
from ayujax.migration._process._diffusion import Dynamics
from ayujax.montecarlo._random._variates import chi_square, uniform, words

MOST_STEPS = 10_000_000

# (1 − x·R(x))/t² as a ratio of polynomials in t = 3/(3 + x), with R the normal Mills ratio.
# A minimax fit for all x ≥ 0, with a relative error of 3e-8.
_MILLS_NUMERATOR = (
    0.11111110841020397,
    0.06069789083732293,
    0.18432465944332765,
    0.17473592277538524,
    0.1532836542465053,
    0.11011342659878112,
)
_MILLS_DENOMINATOR = (
    1.0,
    -1.4537251025541067,
    1.899956176840432,
    -1.0212376115263089,
    0.40945051289746687,
    -0.04017733265294785,
)
_FOUR_ORDERS = (
    "Derivatives up to the fourth are offered through the paths of a square-root diffusion. For "
    "higher ones, differentiate process.moments."
)


def inverse_gaussian(alpha: Array, eta: Array, z2: Array, u: Array) -> Array:
    """Draw an inverse Gaussian of mean α and variance α·η², from a χ² and a uniform variate."""
    # Each derivative of the fit above loses a digit or two.
    parameters = differentiable_to(4, (jnp.asarray(alpha), jnp.asarray(eta)), _FOUR_ORDERS)
    alpha, eta = lax.stop_gradient(parameters)
    s = z2 * (eta * eta / 2)
    larger = alpha + (s + jnp.sqrt(s * (s + 2 * alpha)))
    up = u * (larger + alpha) < alpha  # the rare choice goes with small u, which float32 resolves
    draw = jnp.where(up | (larger == 0), larger, alpha * (alpha / larger))
    return follows(draw, _draw_slopes, *parameters, given=[jnp.where(up, 1, -1) * jnp.sqrt(z2)])


# The choice of root depends on the parameters, so the derivative of the formula is biased. Instead
# hold the draw's quantile still, which is N(z) + n(z)·R(g/η) with
#     z = (U − α)/(η√U),   g = √(η²z² + 4α) = (U + α)/√U.
# Written in z, nothing cancels or is singular as η falls to 0.


class _SlopeTerms(NamedTuple):
    """The terms that the derivatives of the draw and of its normal score z have in common."""

    empty: Array  # whether α is 0, or too small to divide by
    alpha: Array  # 1 where it is empty
    g: Array
    mills: Array  # (1 − x·R(x))/η² at x = g/η

    @staticmethod
    def of(alpha: Array, eta: Array, z: Array) -> "_SlopeTerms":
        empty = alpha < jnp.finfo(alpha.dtype).tiny ** 0.5
        alpha = jnp.where(empty, 1, alpha)
        g = fusion_barrier(jnp.sqrt(4 * alpha + (eta * z) ** 2), firmly=True)
        per_eta = fusion_barrier(3 / (3 * eta + g), firmly=True)
        t = eta * per_eta
        ratio = polynomial(_MILLS_NUMERATOR, t) / polynomial(_MILLS_DENOMINATOR, t)
        return _SlopeTerms(empty, alpha, g, fusion_barrier(per_eta * per_eta * ratio, firmly=True))


def _score_slopes(z: Array, alpha: Array, eta: Array) -> tuple[Array, Array]:
    """Return ∂z/∂α and ∂z/∂η at a fixed quantile, which higher derivatives of the draw need."""
    empty, alpha, g, mills = _SlopeTerms.of(alpha, eta, z)
    larger = (g + eta * jnp.abs(z)) / 2
    pace = jnp.where(empty, 0, mills * jnp.where(z < 0, alpha / larger, larger))
    return pace * eta / alpha, -2 * pace


def _draw_slopes(draw: Array, alpha: Array, eta: Array, z: Array) -> tuple[Array, Array]:
    """Return ∂U/∂α and ∂U/∂η at a fixed quantile."""
    z = follows(z, _score_slopes, alpha, eta)
    empty, alpha, g, mills = _SlopeTerms.of(alpha, eta, z)
    weight = fusion_barrier(2 * draw / (draw + alpha), firmly=True)
    by_alpha = weight * (1 + mills * eta * eta * draw / alpha)
    by_eta = 2 * draw * (z / g - weight * mills * eta)
    # Where α is 0 the slope is taken as its expectation, which is 1.
    return fusion_barrier((jnp.where(empty, 1, by_alpha), by_eta), firmly=True)


class IviStep(NamedTuple):
    """The coefficients of one step, or of all steps along a first axis.

    Attributes:
        number: The place of the step in the path, which selects its random numbers.
        span: The length of the step, discounted by the reversion: (1 − exp(−h·Δt))/h.
        inflow: The part of α that the source adds during the step.
        eta: The noise η = σ·√activity·span.
        gain, offset: The slope and the intercept of X′ in U.
    """

    number: Array
    span: Array
    inflow: Array
    eta: Array
    gain: Array
    offset: Array

    def advance(self, x: Array, key: Array, path: Array) -> tuple[Array, Array]:
        """Return X after this step, and its integral over the step, for a block of paths."""
        for_size, for_root = words(key, path, self.number)
        noise = chi_square(for_size, x.dtype), uniform(for_root, x.dtype)
        integral = inverse_gaussian(x * self.span + self.inflow, self.eta, *noise)
        return fusion_barrier(self.gain * integral + self.offset, firmly=True), integral

    def expected(self, x: Array) -> Array:
        """Return the mean of X after this step, if its mean was x before."""
        return self.gain * (x * self.span + self.inflow) + self.offset


def midpoints(process: Dynamics, steps: int) -> Array:
    """Return the time at the middle of each step."""
    return (jnp.arange(steps) + 0.5) * (process.horizon / steps)


def discretise(process: Dynamics, steps: int) -> IviStep:
    """Cut the horizon into equal steps, with the coefficients taken at their midpoints."""
    dt = process.horizon / steps
    source, reversion, activity = jax.vmap(process._coefficients)(midpoints(process, steps))
    first = exprel(-reversion * dt)
    second = exprel2(-reversion * dt)
    span = dt * first
    coefficients = (
        span,
        source * dt * dt * second,
        process.sigma * jnp.sqrt(activity) * span,
        jnp.exp(-reversion * dt) / span,
        source * dt * jnp.maximum(1 - second / first, 0),
    )
    number = jnp.arange(steps, dtype=jnp.uint32)
    return IviStep(number, *(c.astype(process._dtype) for c in coefficients))
