"""Philox-4x32-10 (Salmon et al. 2011), a counter-based generator of random words.

It wants 64-bit integers, which JAX hides from a user in float32. So it is a primitive, expanded
only when a program is lowered. That also saves tracing its ten rounds under each transformation.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._barrier import once

_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
_KEY_STEPS = (np.uint64(0x9E3779B9), np.uint64(0xBB67AE85))
_LOW = np.uint64(0xFFFFFFFF)

_two_words = Primitive("philox")
_two_words.multiple_results = True


def philox(key: Sequence[Any], counter: Sequence[Any]) -> tuple[Array, ...]:
    """Return four words, in 64-bit lanes, where one multiply gives both halves of a product."""
    c0, c1, c2, c3, k0, k1 = (jnp.asarray(word).astype(np.uint64) for word in (*counter, *key))
    for _ in range(10):  # the upper half of a lane holds leftovers, which the masks discard
        first = (c0 & _LOW) * _MULTIPLIERS[0]
        second = (c2 & _LOW) * _MULTIPLIERS[1]
        c0 = (second >> 32) ^ c1 ^ k0
        c1 = second
        c2 = (first >> 32) ^ c3 ^ k1
        c3 = first
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return tuple(c & _LOW for c in (c0, c1, c2, c3))


def words(
    key: Array | Sequence[ArrayLike], path: ArrayLike, step: ArrayLike, stream: ArrayLike = 0
) -> tuple[Array, Array]:
    """Return two independent 32-bit words for each path."""
    return _bind([jnp.asarray(part, np.uint32) for part in (key[0], key[1], step, path, stream)])


def _bind(parts: Sequence[Array]) -> tuple[Array, Array]:
    first, second = _two_words.bind(*varying_with(jnp.broadcast_arrays(*parts)))
    return first, second


def _expanded(*parts: Array) -> tuple[Array, Array]:
    first, second, _, _ = philox(parts[:2], (*parts[2:], 0))
    both = once((first << 32) | second)  # XLA would run the rounds once for each
    return (both >> 32).astype(np.uint32), both.astype(np.uint32)


def _at_once(*parts: Array) -> tuple[Array, Array]:
    with jax.enable_x64(True):
        return _expanded(*parts)


def _lower(context: Any, *parts: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_expanded)(context, *parts)


def _over_a_batch(parts: Sequence[Array], axes: Sequence[int | None]) -> Any:
    pairs = zip(parts, axes, strict=True)
    leading = [part[None] if axis is None else jnp.moveaxis(part, axis, 0) for part, axis in pairs]
    return _bind(leading), (0, 0)


_two_words.def_impl(_at_once)
_two_words.def_abstract_eval(lambda *parts: parts[:2])
batching.primitive_batchers[_two_words] = _over_a_batch
mlir.register_lowering(_two_words, _lower)
