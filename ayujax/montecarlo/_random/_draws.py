"""Normal and uniform draws for a user's simulator, from the generator of the package's own."""

import math
import zlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax.montecarlo._random import _variates

_WORD = 2**32


def normal(key: Key, step: ArrayLike, shape: int | Sequence[int] = ()) -> Array:
    """Return standard normal draws for one step of a simulated path.

    Use the path's one key at every step, with no splitting. Draws are independent if their keys,
    steps or shapes differ, and are independent of those of `uniform`. The same arguments give the
    same draws, to rounding, in float32 and float64. Each has 32 random bits, so lies within ±6.4.

    Args:
        key: The key that `estimate` gives to a path, any other JAX key, or a whole-number seed.
        step: A whole number from 0 to 2³² − 1, such as the year. An array of them gives the draws
            of each, along leading axes.
        shape: The shape of one step's draws. For two independent numbers in a step, ask for (2,).
    """
    return _draw("normal", key_words(key), _checked_step(step), _checked_shape(shape))


def uniform(key: Key, step: ArrayLike, shape: int | Sequence[int] = ()) -> Array:
    """Return uniform draws for one step of a simulated path, strictly between 0 and 1.

    `key`, `step` and `shape` are as for `normal`, and so is the independence of the draws.
    """
    return _draw("uniform", key_words(key), _checked_step(step), _checked_shape(shape))


def _checked_step(step: ArrayLike) -> Array | np.ndarray:
    steps = jnp.asarray(step) if is_traced(step) else np.asarray(step)
    is_whole = jnp.issubdtype(steps.dtype, jnp.integer)
    if not is_whole or (not is_traced(steps) and ((steps < 0) | (steps >= _WORD)).any()):
        raise InputError(
            "step must be of an integer type, and from 0 to 2³² − 1. Number the steps with "
            "jax.numpy.arange(steps), rather than passing the time."
        )
    return steps.astype(np.uint32)


def _checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    checked = tuple(whole_number("Each size in shape", size, least=0) for size in sizes)
    whole_number("The number of draws in a step", math.prod(checked), least=0, most=_WORD - 1)
    return checked


@program
def _draw(law: str, key: Array, step: Array | np.ndarray, shape: tuple[int, ...]) -> Array:
    stream = np.uint32(zlib.crc32(repr((law, shape)).encode()))
    place = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    step = step.reshape(step.shape + (1,) * len(shape))
    # The path's key goes in Philox's counter, and what all paths share goes in its key. Otherwise
    # XLA would store twenty round keys for each path, and read them at every step.
    word, _ = _variates.words((stream, step), key[0], key[1], place)
    dtype = jnp.result_type(float)
    if law == "normal":
        return _variates.normal(word, dtype)
    return jnp.minimum(_variates.uniform(word, dtype), 1 - np.finfo(dtype).epsneg)
