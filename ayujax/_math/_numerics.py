"""Elementary functions that stay accurate, with finite gradients, where their formulas are 0/0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ayujax._jax._programs import program
from ayujax._jax._promotion import as_float
from ayujax._jax._tricks._elementary import fast_log, polynomial

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class TaylorSeries(NamedTuple):
    """Taylor coefficients, and the radius within which they replace a formula that cancels."""

    coefficients: list[float]
    radius: float

    @property
    def slope(self) -> list[float]:
        """The coefficients of the derivative's series."""
        return [n * c for n, c in enumerate(self.coefficients)][1:]

    def or_else(self, formula: Callable[[Array], Array], x: Array) -> Array:
        """Return the series at x inside its radius, and `formula(x)` outside."""
        near = jnp.abs(x) < self.radius
        series = polynomial(self.coefficients, jnp.where(near, x, 0))
        return jnp.where(near, series, formula(jnp.where(near, self.radius, x)))


# Each derivative of a formula loses a further factor of x, which float32 cannot spare.
def exprel_series(dtype: DTypeLike) -> TaylorSeries:
    terms, radius = (8, 0.04) if dtype == jnp.float64 else (12, 1.0)
    return TaylorSeries([1 / math.factorial(k + 1) for k in range(terms)], radius)


def logrel_series(dtype: DTypeLike) -> TaylorSeries:
    terms, radius = (8, 0.01) if dtype == jnp.float64 else (16, 0.25)
    return TaylorSeries([(-1) ** k / (k + 1) for k in range(terms)], radius)


@program
def exprel(x: ArrayLike) -> Array:
    """Return (eˣ − 1)/x, which is 1 at x = 0."""
    x = as_float(x)
    return exprel_series(x.dtype).or_else(lambda x: jnp.expm1(x) / x, x)


@program
def exprel2(x: ArrayLike) -> Array:
    """Return (eˣ − 1 − x)/x², which is 1/2 at x = 0."""
    x = as_float(x)
    radius = 0.5 if x.dtype == jnp.float64 else 1.5
    series = TaylorSeries([1 / math.factorial(k + 2) for k in range(14)], radius)
    return series.or_else(lambda x: (jnp.expm1(x) / x - 1) / x, x)


@program
def logrel(x: ArrayLike) -> Array:
    """Return ln(1 + x)/x, which is 1 at x = 0."""
    x = as_float(x)
    return logrel_series(x.dtype).or_else(lambda x: jnp.log1p(x) / x, x)


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Return a matrix product in full precision, where a GPU would round float32 to 10 bits."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def box_cox(log_value: ArrayLike, power: ArrayLike) -> Array:
    """Return the Box-Cox transform (vᵖ − 1)/p, given ln v. It is ln v at p = 0."""
    return exprel(power * log_value) * log_value


def gauss_legendre(panels: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights on [0, 1] of equal panels, each with `order` Gauss points."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    shifted = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return shifted.ravel(), np.tile(weights / (2 * panels), panels)


def normal_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Hermite nodes and weights for a mean over a standard normal."""
    scores, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return scores, weights / weights.sum()


def safe_sqrt(x: ArrayLike) -> Array:
    """Return √x, but with a value and a gradient of 0 where x ≤ 0."""
    x = as_float(x)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def rising_root(function: Callable[[Array], Array], low: ArrayLike, high: ArrayLike) -> Array:
    """Find by bisection where an elementwise, increasing function is 0. Derivatives are implicit.

    If it has no root between `low` and `high`, the result is the nearer of them.
    """
    zeros = jnp.zeros_like(function(as_float(low)))  # of its shape, and on its devices
    low, high = (zeros + jnp.asarray(jax.lax.stop_gradient(v), zeros.dtype) for v in (low, high))

    def bisect(function: Callable[[Array], Array], low: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            below = function(middle) < 0
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 8, halve, (low, high))[1]

    def invert(slope: Callable[[Array], Array], change: Array) -> Array:
        steepness = slope(jnp.ones_like(change))
        rising = steepness > 0
        return change * jnp.where(rising, 1 / jnp.where(rising, steepness, 1), 0)

    return jax.lax.custom_root(function, low, bisect, invert)


@program
def normal_tail(z: Array) -> Array:
    """Return Φ(−|z|), kept above 0. It compiles much sooner than `ndtr` or `log_ndtr`."""
    tail = jax.lax.erfc(jnp.where(z > 0, z, -z) * math.sqrt(0.5)) / 2
    return jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)


@program
def gamma_normaliser(a: Array) -> Array:
    """Return a·ln a − a − ln Γ(a), by Stirling's series, which does not cancel at large a."""
    shifted = a + 8
    step = 1 / shifted
    rising = math.prod(((a + k) * step for k in range(1, 8)), start=a * step)
    series = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360], step**2)
    log_ratio = jnp.where(
        a > 1e3,
        -8 / a * polynomial([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6], 8 / a),
        fast_log(a / shifted),
    )
    return a * log_ratio + 8 + fast_log(rising**2 * shifted / (2 * math.pi)) / 2 - series / shifted
