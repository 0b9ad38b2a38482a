"""Elementary functions that stay accurate, with finite gradients, where their formulas are 0/0."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_float(value: Any) -> Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ cₖ xᵏ by Estrin's scheme, whose short dependency chains suit vector units."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """ln x for positive, finite, normal numbers. XLA's own float64 logarithm is not vectorised."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa in [1/√2, √2)
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / (2 * k + 1) for k in range(9)], s * s)
    return exponent.astype(x.dtype) * math.log(2) + s * series


fast_log.defjvps(lambda change, _, x: change * (1 / x))


def _series_near_zero(
    x: Any, radius: float, series: Sequence[float], formula: Callable[[Array], Array]
) -> Array:
    x = as_float(x)
    near = jnp.abs(x) < radius
    return jnp.where(
        near, polynomial(series, jnp.where(near, x, 0)), formula(jnp.where(near, radius, x))
    )


@jax.jit
def exprel(x: Any) -> Array:
    """(eˣ − 1)/x."""
    series = [1 / math.factorial(k + 1) for k in range(8)]
    return _series_near_zero(x, 0.04, series, lambda x: jnp.expm1(x) / x)


@jax.jit
def exprel2(x: Any) -> Array:
    """(eˣ − 1 − x)/x²."""
    series = [1 / math.factorial(k + 2) for k in range(14)]
    return _series_near_zero(x, 0.5, series, lambda x: (jnp.expm1(x) / x - 1) / x)


@jax.jit
def logrel(x: Any) -> Array:
    """ln(1 + x)/x."""
    series = [(-1) ** k / (k + 1) for k in range(8)]
    return _series_near_zero(x, 0.01, series, lambda x: jnp.log1p(x) / x)


def box_cox(log_value: Any, power: Any) -> Array:
    """(vᵖ − 1)/p from ln v. It is ln v at p = 0."""
    return log_value * exprel(power * log_value)


def gauss_legendre(panels: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of a composite rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    shifted = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return shifted.ravel(), np.tile(weights / (2 * panels), panels)
