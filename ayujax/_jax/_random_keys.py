"""Keys and seeds, which every random function accepts alike."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import whole_number
from ayujax._base._errors import InputError

Key = Array | int
_THREEFRY = "threefry2x32"


def _raw_shape() -> tuple[int, ...]:
    """Return the shape of a `jax.random.PRNGKey` under the user's default generator."""
    return jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0))).shape


def key_words(key: Key) -> Any:
    """Return the two 32-bit words of a key or a seed. A seed n means `jax.random.key(n)`."""
    if isinstance(key, Integral):
        return np.array(divmod(whole_number("The seed", key, 0, 2**63 - 1), 2**32), np.uint32)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        starts_as_threefry = key.ndim > 0 or jax.random.key_impl(key) in (_THREEFRY, "rbg")
        key = (
            jax.random.key_data(key)[..., :2]
            if starts_as_threefry
            else jax.random.bits(key, (2,), np.uint32)
        )
    elif getattr(key, "dtype", None) == np.uint32 and (2,) != np.shape(key) == _raw_shape():
        return key_words(jax.random.wrap_key_data(jnp.asarray(key)))
    if getattr(key, "shape", None) != (2,) or getattr(key, "dtype", None) != np.uint32:
        raise InputError("key must be one jax.random.key(seed), or a whole-number seed.")
    return key


def key_of(words: Array) -> Array:
    """Make a key of JAX's usual kind from two words, whichever generator is the user's default."""
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def standard_normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw in float32, which is much quicker, and gives the same data in both precisions."""
    return jax.random.normal(key, shape, np.float32).astype(float)


def generator(key: Key, stream: int = 0) -> np.random.Generator:
    """Return a NumPy generator for this key, for resampling and other work on the host."""
    return np.random.default_rng([*np.asarray(key_words(key)).tolist(), stream])
