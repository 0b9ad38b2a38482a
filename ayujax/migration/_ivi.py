"""The iVi step (Abi Jaber 2024), free of cancellation and with unbiased derivatives.

Each step draws U, the integral of X over the step, from an inverse Gaussian with mean
α = X·E + A and variance α·η², and sets X′ = gain·U + offset. Every term is non-negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._numerics import exprel, exprel2, polynomial
from ayujax._runtime import apart
from ayujax.migration._process import SquareRootDiffusion
from ayujax.montecarlo._random import chi_square, uniform, words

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


def _roots(alpha: Array, eta: Array, z2: Array, u: Array) -> tuple[Array, Array, Array]:
    """The draw, the larger root less α, and whether the larger root was taken."""
    s = z2 * (eta * eta / 2)
    excess = s + jnp.sqrt(s * (s + 2 * alpha))
    larger = alpha + excess
    up = u * (larger + alpha) < alpha  # the rare choice goes with small u, which float32 resolves
    return jnp.where(up | (larger == 0), larger, alpha * (alpha / larger)), excess, up


@jax.custom_jvp
def inverse_gaussian(alpha: Array, eta: Array, z2: Array, u: Array) -> Array:
    """A draw with mean α and variance α·η², from a squared normal and a uniform."""
    return _roots(alpha, eta, z2, u)[0]


@inverse_gaussian.defjvp
def _implicit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The choice of root depends on the parameters, so the derivative of the formula is biased.
    # Instead hold the draw's quantile still. With Y = U/α and φ = α/η², that gives
    #     D = d ln Y/d ln φ = (1 − Y)/(1 + Y) + 2Y/(1 + Y)·(1 − x·R(x)),   x² = z² + 4φ,
    # in which nothing cancels as φ grows.
    alpha, eta, z2, u = map(jnp.asarray, primals)
    draw, excess, up = _roots(alpha, eta, z2, u)
    empty = alpha < jnp.finfo(alpha.dtype).tiny ** 0.5
    safe = jnp.where(empty, 1, alpha)
    t = apart(3 * eta / (3 * eta + jnp.sqrt(4 * safe + z2 * eta * eta)))
    mills = t * t * polynomial(_MILLS_NUMERATOR, t) / polynomial(_MILLS_DENOMINATOR, t)
    per_sum = 1 / (2 * safe + excess)
    weight = 2 * per_sum * jnp.where(up, safe + excess, safe)  # 2Y/(1 + Y)
    by_alpha = jnp.where(empty, 1, weight * (1 + mills * draw / safe))  # 1 is its expectation
    slope = jnp.where(up, -excess, excess) * per_sum + weight * mills
    by_eta = -2 * draw * slope * (1 / jnp.where(eta > 0, eta, 1))
    by_alpha, by_eta = apart((by_alpha, by_eta))
    return draw, by_alpha * tangents[0] + by_eta * tangents[1]


class Step(NamedTuple):
    """The coefficients of one step, or of all steps along a first axis."""

    number: Array
    span: Array
    inflow: Array
    eta: Array
    gain: Array
    offset: Array

    def advance(self, x: Array, key: Array, path: Array) -> tuple[Array, Array]:
        """X after this step, and its integral over the step."""
        for_size, for_root = words(key, path, self.number)
        noise = chi_square(for_size, x.dtype), uniform(for_root, x.dtype)
        integral = inverse_gaussian(x * self.span + self.inflow, self.eta, *noise)
        return apart(self.gain * integral + self.offset), integral

    def expected(self, x: Array) -> Array:
        return self.gain * (x * self.span + self.inflow) + self.offset


def schedule(process: SquareRootDiffusion, steps: int) -> Step:
    """Equal steps over the horizon, with the coefficients taken at their midpoints."""
    dt = process.horizon / steps
    source, reversion, activity = jax.vmap(process._coefficients)((jnp.arange(steps) + 0.5) * dt)
    first, second = exprel(-reversion * dt), exprel2(-reversion * dt)
    span = dt * first
    coefficients = (
        span,
        source * dt * dt * second,
        process.sigma * jnp.sqrt(activity) * span,
        jnp.exp(-reversion * dt) / span,
        source * dt * jnp.maximum(1 - second / first, 0),
    )
    number = jnp.arange(steps, dtype=jnp.uint32)
    return Step(number, *(c.astype(process._dtype) for c in coefficients))
