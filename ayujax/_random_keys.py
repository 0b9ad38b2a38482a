"""Keys and seeds, which every random function accepts alike."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import whole_number
from ayujax._errors import InputError

Key = Array | int


def key_words(key: Key) -> Any:
    """Two 32-bit words from a JAX key or a seed. A seed n is the same as `jax.random.key(n)`."""
    if isinstance(key, Integral):
        return np.array(divmod(whole_number("The seed", key, 0, 2**63 - 1), 2**32), np.uint32)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) != (2,) or getattr(key, "dtype", None) != np.uint32:
        raise InputError("key must be one jax.random.key(seed), or a whole-number seed.")
    return key


def generator(key: Key, stream: int = 0) -> np.random.Generator:
    """NumPy's generator, for resampling and other work on the host."""
    return np.random.default_rng([*np.asarray(key_words(key)).tolist(), stream])
