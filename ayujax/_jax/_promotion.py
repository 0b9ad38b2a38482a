"""NumPy's rules for mixing types and ranks, on which our equations rely.

A user may forbid that mixing, to catch slips in their own code. The rules are therefore restored
wherever ours is entered: in a fit, in a traced program, and in a derivative rule, which JAX calls
later. A user's function that we call gets them too. They only allow more, so its result is the
same.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp


def as_float(value: Any) -> jax.Array:
    """Return a JAX array of floats, so that whole numbers can be differentiated too."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Use this in a `with` statement, or as a decorator. It changes nothing in other threads."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
