"""A barrier to fusion, whose plain twin is the identity.

XLA repeats a cheap operation in every loop that uses its result, and a long chain of dependent
operations runs faster on a CPU as several short loops. An accelerator wants it all in one kernel.
The platform is known only when a program is lowered, so the barrier is a primitive.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ayujax._jax._tricks._one_kernel import with_attributes

T = TypeVar("T")

_fusion_barrier = Primitive("fusion_barrier")
_fusion_barrier.multiple_results = True


def fusion_barrier(values: T, *, firmly: bool = False) -> T:
    """Return these arrays unchanged. On a CPU, what makes them is not fused with what uses them.

    XLA keeps a plain barrier only in a tuned program. A firm one costs a copy, but it also holds
    under a user's `jit` and inside `as_one_kernel`.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(
        structure, _fusion_barrier.bind(*map(jnp.asarray, leaves), firmly=firmly)
    )


def _unchanged(*values: Any, firmly: bool) -> Sequence[Any]:
    return values


def _linear(changes: Sequence[Any], *_: Any, firmly: bool) -> list[Any]:
    """Apply the barrier to the tangents or cotangents that are not known to be zero."""
    moving = iter(fusion_barrier([c for c in changes if not isinstance(c, ad.Zero)], firmly=firmly))
    return [change if isinstance(change, ad.Zero) else next(moving) for change in changes]


def _on_a_cpu(*values: Array, firmly: bool) -> Sequence[Array]:
    if not firmly:
        return jax.lax.optimization_barrier(values)
    # Nothing is fused across a call that is not inlined.
    return list(map(with_attributes(jax.jit(jnp.copy), one_kernel=False, inlined=False), values))


_fusion_barrier.def_impl(_unchanged)
_fusion_barrier.def_abstract_eval(_unchanged)
ad.primitive_jvps[_fusion_barrier] = lambda x, dx, **how: (
    _fusion_barrier.bind(*x, **how),
    _linear(dx, **how),
)
ad.primitive_transposes[_fusion_barrier] = _linear
batching.primitive_batchers[_fusion_barrier] = lambda x, axes, **how: (
    _fusion_barrier.bind(*x, **how),
    axes,
)
mlir.register_lowering(_fusion_barrier, lambda _, *values, firmly: values)
mlir.register_lowering(_fusion_barrier, mlir.lower_fun(_on_a_cpu), platform="cpu")


def once(value: Array) -> Array:
    """Have a value, and its derivative, each computed in one loop of its own."""
    return fusion_barrier(value, firmly=True)


@jax.custom_jvp
def derivative_once(value: Array) -> Array:
    """Apply `once` to the derivative alone."""
    return value


derivative_once.defjvps(lambda change, *_: once(change))
