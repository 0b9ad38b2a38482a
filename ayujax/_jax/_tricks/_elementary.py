"""Elementary functions that vectorise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._barrier import fusion_barrier, once
from ayujax._jax._tricks._reverse_mode import costly

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in a float64's low bits


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Return Σ cₖ xᵏ by Horner's rule, written out so that it fuses with what is around it."""
    return functools.reduce(lambda rest, term: term + x * rest, reversed(coefficients))


def _exponent_and_twice_mantissa(x: Array) -> tuple[Array, Array]:
    """Return e and 2m, where a float64 x is m·2ᵉ and m lies in [1/√2, √2)."""
    exponent = (jax.lax.bitcast_convert_type(x, jnp.int64) - 0x3FE6A09E667F3BCD) >> 52
    # Scaled, not masked: a Hessian through a scan can lose a custom rule, and differentiate this.
    scale = jax.lax.bitcast_convert_type((1024 - exponent) << 52, jnp.float64)
    return exponent.astype(x.dtype), x * scale


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """Return ln x for a positive, finite, normal x. XLA's float64 logarithm is not vectorised."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    exponent, twice = _exponent_and_twice_mantissa(x)
    s = (twice - 2) / (twice + 2)
    series = polynomial([2 / (2 * k + 1) for k in range(9)], s * s)
    return exponent * math.log(2) + s * series


fast_log.defjvps(lambda change, _, x: change * (1 / x))


def _fitted(function: Callable[..., np.ndarray], degree: int, *ends: float) -> list[Any]:
    return Chebyshev.interpolate(function, degree, ends).convert(kind=Polynomial).coef.tolist()


# Both are good to about 10⁻¹⁴, and need no division, which would take as long as all the rest.
_LOG2_RATIO = _fitted(lambda x: np.log1p(x) / x / math.log(2), 17, 2**-0.5 - 1, 2**0.5 - 1)
_EXP2_RATIO = _fitted(lambda x: np.expm1(x * math.log(2)) / x, 9, -0.5, 0.5)


def fast_log2(x: Array) -> Array:
    """Return log₂ x for the inner loop of a simulator. It has a digit less than `fast_log`."""
    if x.dtype != jnp.float64:
        return jnp.log2(x)
    exponent, twice = _exponent_and_twice_mantissa(x)
    excess = twice / 2 - 1
    return exponent + excess * polynomial(_LOG2_RATIO, excess)


def _exp2(x: Array) -> Array:
    """Return 2ˣ, but stop short of overflow, so that 0 times the result is 0."""
    most = np.finfo(x.dtype).maxexp - 24.0
    x = jnp.where(x > -most, jnp.where(x < most, x, most), -most)
    if x.dtype != jnp.float64:
        return jnp.exp2(x)
    whole = jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    bits = jax.lax.bitcast_convert_type(whole + (_ROUNDER + 1023), jnp.int64)
    part = x - whole
    scale = jax.lax.bitcast_convert_type(bits << 52, jnp.float64)
    return scale * (1 + part * polynomial(_EXP2_RATIO, part))


def _power_and_log2(base: Array, exponent: Array) -> tuple[Array, Array]:
    log2 = once(fast_log2(base))
    return once(_exp2(exponent * log2)), log2


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """Raise a positive, normal base to a power. XLA's float64 power is not vectorised.

    Only its first derivative is right.
    """
    return _power_and_log2(base, exponent)[0]


@power.defjvp
@standard_promotion()
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    value, log2 = map(costly, _power_and_log2(base, exponent))
    change = tangents[0] * (exponent / base) + tangents[1] * (log2 * math.log(2))
    return value, once(value * change)


def sine_and_cosine(x: Array) -> tuple[Array, Array]:
    """Return sin x and cos x for |x| ≤ π/2, by their series. XLA's are not vectorised."""
    cosine, ratio = (
        polynomial([(-1) ** k / math.factorial(2 * k + odd) for k in range(9)], x * x)
        for odd in (0, 1)
    )
    return fusion_barrier(x * ratio, firmly=True), cosine
