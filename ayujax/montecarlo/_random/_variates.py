"""Counter-based random numbers: variates from the words of Philox.

A draw is a pure function of (key, path, step, stream), so a path is the same however the work is
chunked or spread over devices. Written in plain array operations, the generator fuses with the
model's step, which `jax.random` inside a scan does not.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ayujax._jax._tricks._barrier import once
from ayujax._jax._tricks._elementary import fast_log, fast_log2, polynomial, sine_and_cosine
from ayujax._jax._tricks._philox import words

__all__ = ["chi_square", "normal", "normal_pair", "uniform", "words"]

# z²/v² as a ratio of polynomials in w = −ln(1 − v²), where v = P(|Z| ≤ z). A minimax fit over
# every v that 32 bits can give; its relative error, 3e-11, is below their spacing.
_CHI2_NUMERATOR = (
    1.5707963268449112,
    0.9805591814490777,
    0.2937427146289164,
    0.05566113181982215,
    0.007400870079419433,
    0.0007245065905759446,
    5.3383275646549755e-05,
    2.892422625480572e-06,
    1.0821268278174296e-07,
)
_CHI2_DENOMINATOR = (
    1.0,
    0.1006445889568785,
    0.039702029377346515,
    0.0035720086493751723,
    0.00042760899993488273,
    2.7766242132115005e-05,
    1.5760264967249543e-06,
    5.4231607222577246e-08,
)


def uniform(word: Array, dtype: DTypeLike) -> Array:
    """Return the midpoint of the word's cell in (0, 1). float32 rounds the top few cells to 1."""
    return (word.astype(dtype) + 0.5) * 2.0**-32


def _squared_quantile(v: Array, complement: Array) -> Array:
    """Return z² where P(|Z| ≤ z) = v. The `complement`, 1 − v, keeps the tail exact."""
    w = once(-math.log(2) * fast_log2(complement * (1 + v)))
    ratio = polynomial(_CHI2_NUMERATOR, w) / polynomial(_CHI2_DENOMINATOR, w)
    return once(v * v * ratio)


def chi_square(word: Array, dtype: DTypeLike) -> Array:
    """Return the square of a standard normal, by inversion, so that it increases with the word."""
    opposite = word ^ word.dtype.type(0xFFFFFFFF)
    return _squared_quantile(uniform(word, dtype), uniform(opposite, dtype))


def normal(word: Array, dtype: DTypeLike) -> Array:
    """Return a standard normal, by inversion."""
    of = word.dtype.type
    negative = word < of(2**31)
    from_tail = jnp.where(negative, word, word ^ of(0xFFFFFFFF))
    v, complement = (2 * uniform(part, dtype) for part in (from_tail ^ of(0x7FFFFFFF), from_tail))
    size = jnp.sqrt(_squared_quantile(v, complement))
    return jnp.where(negative, -size, size)


def normal_pair(first: Array, second: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return two independent standard normals, by Box and Muller's method."""
    radius = once(jnp.sqrt(-2 * fast_log(uniform(first, dtype))))
    sine, cosine = sine_and_cosine(math.pi * (uniform(second, dtype) - 0.5))  # of half the angle
    return radius * (2 * sine * cosine), radius * (1 - 2 * sine * sine)
