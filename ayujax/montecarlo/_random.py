"""Counter-based random numbers: Philox-4x32-10 (Salmon et al. 2011) and variates from its words.

A draw is a pure function of (key, path, step, stream), so a path is the same however the work is
chunked or spread over devices. Written in plain array operations, the generator fuses with the
model's step, which `jax.random` inside a scan does not.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._numerics import fast_log, polynomial
from ayujax._runtime import apart, x64_enabled

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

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


def philox(key: Array, counter: tuple[Any, Any, Any, Any]) -> tuple[Array, ...]:
    """Four words from four. With 64-bit integers one multiply gives both halves of a product."""
    wide = x64_enabled()
    word = np.uint64 if wide else np.uint32
    c0, c1, c2, c3, k0, k1 = (jnp.asarray(v, np.uint32).astype(word) for v in (*counter, *key))

    def multiply(value: Array, by: int) -> tuple[Array, Array]:
        if wide:  # the upper half of a lane holds leftovers, which this mask discards
            product = (value & word(0xFFFFFFFF)) * word(by)
            return product >> 32, product
        return lax.mulhi(value, word(by)), value * word(by)

    for _ in range(10):
        (high0, low0), (high1, low1) = map(multiply, (c0, c2), _MULTIPLIERS)
        c0, c1, c2, c3 = high1 ^ c1 ^ k0, low1, high0 ^ c3 ^ k1, low0
        k0, k1 = k0 + word(_KEY_STEPS[0]), k1 + word(_KEY_STEPS[1])
    return tuple(c & word(0xFFFFFFFF) for c in (c0, c1, c2, c3))


def words(key: Array, path: Array, step: Any, stream: Any = 0) -> tuple[Array, Array]:
    """Two independent 32-bit words for each path."""
    if not x64_enabled():
        first, second, _, _ = philox(key, (step, path, stream, 0))
        return first, second

    def generate(path: Array) -> Array:
        first, second, _, _ = philox(key, (step, path, stream, 0))
        return (first << 32) | second

    # XLA would repeat the generator inside every loop that uses its words. It cannot fuse across
    # a conditional, so one that is always true makes it generate them once.
    always = jnp.asarray(step, np.uint32) != np.uint32(0xFFFFFFFF)
    both = lax.cond(always, generate, lambda path: path.astype(np.uint64), path)
    return both >> 32, both & np.uint64(0xFFFFFFFF)


def uniform(word: Array, dtype: Any) -> Array:
    """The midpoint of the word's cell in (0, 1). float32 rounds the top few cells to 1."""
    return (word.astype(dtype) + 0.5) * 2.0**-32


def _squared_quantile(v: Array, complement: Array) -> Array:
    """z² with P(|Z| ≤ z) = v. The complement 1 − v is given apart, to be exact in the tail."""
    w = apart(-fast_log(complement * (1 + v)))
    ratio = polynomial(_CHI2_NUMERATOR, w) / polynomial(_CHI2_DENOMINATOR, w)
    return apart(v * v * ratio)


def chi_square(word: Array, dtype: Any) -> Array:
    """The square of a standard normal, by inversion: from one word, and increasing in it."""
    opposite = word ^ word.dtype.type(0xFFFFFFFF)
    return _squared_quantile(uniform(word, dtype), uniform(opposite, dtype))


def normal(word: Array, dtype: Any) -> Array:
    """A standard normal, by inversion."""
    of = word.dtype.type
    negative = word < of(2**31)
    from_tail = jnp.where(negative, word, word ^ of(0xFFFFFFFF))
    v, complement = (2 * uniform(part, dtype) for part in (from_tail ^ of(0x7FFFFFFF), from_tail))
    size = jnp.sqrt(_squared_quantile(v, complement))
    return jnp.where(negative, -size, size)


def normal_pair(first: Array, second: Array, dtype: Any) -> tuple[Array, Array]:
    """Two independent standard normals, by Box and Muller, for about the cost of one inversion."""
    radius = apart(jnp.sqrt(-2 * fast_log(uniform(first, dtype))))
    half = math.pi * (uniform(second, dtype) - 0.5)  # XLA's own sine is not vectorised
    cosine, ratio = (
        polynomial([(-1) ** k / math.factorial(2 * k + odd) for k in range(9)], half * half)
        for odd in (0, 1)
    )
    sine = apart(half * ratio)
    return radius * (2 * sine * cosine), radius * (1 - 2 * sine * sine)
