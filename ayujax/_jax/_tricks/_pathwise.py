"""Derivatives of random draws: declared by their slopes, and refused beyond the orders that hold.

Both are primitives, because JAX drops a `custom_jvp` inside a loop when it is differentiated twice.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._jax._promotion import standard_promotion

T = TypeVar("T")
Slopes = Callable[..., Sequence[Array]]

_follows = Primitive("follows")
_limited = Primitive("differentiable_to")
_limited.multiple_results = True


def follows(draw: Array, slopes: Slopes, *parameters: Array, given: Sequence[Array] = ()) -> Array:
    """Return `draw`, with `slopes(draw, *parameters, *given)` as its derivatives in the parameters.

    `slopes` is itself differentiated, with the draw moving, for the higher orders.
    """
    operands = jnp.broadcast_arrays(lax.stop_gradient(draw), *parameters, *given)
    return _follows.bind(*operands, slopes=slopes)


@standard_promotion()
def _follow(values: Sequence[Array], changes: Sequence[Any], *, slopes: Slopes) -> Any:
    draw = _follows.bind(*values, slopes=slopes)
    pairs = zip(slopes(draw, *values[1:]), changes[1:], strict=False)
    terms = [slope * change for slope, change in pairs if not isinstance(change, ad.Zero)]
    return draw, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(draw)


_follows.def_impl(lambda draw, *_, slopes: draw)
_follows.def_abstract_eval(lambda draw, *_, slopes: draw)
ad.primitive_jvps[_follows] = _follow
batching.defbroadcasting(_follows)
mlir.register_lowering(_follows, lambda _, draw, *__, slopes: [draw])


def differentiable_to(orders: ArrayLike, values: T, refusal: str) -> T:
    """Return `values` unchanged, but raise `refusal` at a derivative of an order above `orders`.

    If `orders` is traced, and so cannot be checked, that derivative is NaN.
    """
    leaves, structure = jax.tree.flatten(values)
    leaves = [varying_with(leaf, orders) for leaf in leaves]
    left = orders if is_traced(orders) else np.float32(np.asarray(orders))
    return jax.tree.unflatten(structure, _limited.bind(left, *leaves, refusal=refusal))


def _count_down(values: Sequence[Any], changes: Sequence[Any], *, refusal: str) -> Any:
    orders, *leaves = values
    changes = changes[1:]
    if is_traced(orders):
        factor = jnp.where(orders < 1, jnp.nan, 1)
        changes = [c if isinstance(c, ad.Zero) else c * factor.astype(c.dtype) for c in changes]
    elif (orders := np.asarray(orders)) < 1:
        raise InputError(refusal)
    return differentiable_to(orders - 1, leaves, refusal), changes


def _over_a_batch(values: Sequence[Any], axes: Sequence[Any], *, refusal: str) -> Any:
    orders, *leaves = values
    fewest = orders if axes[0] is None else orders.min()
    return _limited.bind(fewest, *leaves, refusal=refusal), axes[1:]


_limited.def_impl(lambda _, *leaves, refusal: leaves)
_limited.def_abstract_eval(lambda _, *leaves, refusal: leaves)
ad.primitive_jvps[_limited] = _count_down
batching.primitive_batchers[_limited] = _over_a_batch
mlir.register_lowering(_limited, lambda _, __, *leaves, refusal: leaves)
