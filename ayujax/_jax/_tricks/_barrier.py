"""Barriers to fusion."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ayujax._jax._tricks._one_kernel import _with_attributes

T = TypeVar("T")

# A long chain of dependent operations runs faster on a CPU as several short loops, but an
# accelerator wants it in one kernel. The platform is known only when a program is lowered, so the
# cut is a primitive: the identity, with a lowering of its own for the CPU.
_fusion_barrier = Primitive("fusion_barrier")
_fusion_barrier.multiple_results = True


def fusion_barrier(values: T, *, firmly: bool = False) -> T:
    """A pytree of arrays, unchanged. On a CPU, what makes them is not fused with what uses them.

    XLA keeps a plain cut only in a tuned program. A firm one holds under a user's `jit` too.
    """
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(
        structure, _fusion_barrier.bind(*map(jnp.asarray, leaves), firmly=firmly)
    )


def _unchanged(*values: Any, firmly: bool) -> Sequence[Any]:
    return values


def _linear(changes: Sequence[Any], *_: Any, firmly: bool) -> list[Any]:
    """`fusion_barrier` of the tangents or cotangents that are not known to be zero."""
    moving = iter(fusion_barrier([c for c in changes if not isinstance(c, ad.Zero)], firmly=firmly))
    return [change if isinstance(change, ad.Zero) else next(moving) for change in changes]


def _barrier(*values: jax.Array, firmly: bool) -> Sequence[jax.Array]:
    if not firmly:
        return jax.lax.optimization_barrier(values)

    @jax.jit
    def call() -> Sequence[jax.Array]:
        with set_xla_metadata(inlineable=None):
            return jax.lax.optimization_barrier(values)

    with set_xla_metadata(inlineable="false"):  # nothing fuses across a call
        return call()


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
mlir.register_lowering(_fusion_barrier, mlir.lower_fun(_barrier), platform="cpu")

# XLA repeats a cheap operation in every loop that uses its result, which makes a step's derivative
# several times the work. A cut is the identity, and on a CPU a call that nothing is fused across.
# `apart` would not do, since one kernel cannot hold an optimisation barrier.
_cut = Primitive("cut")
_call_apart = _with_attributes(jax.jit(jnp.copy), one_kernel=False, inlined=False)
_cut.def_impl(lambda value: value)
_cut.def_abstract_eval(lambda value: value)
ad.deflinear2(_cut, lambda change, _: [_cut.bind(change)])
batching.defvectorized(_cut)
mlir.register_lowering(_cut, lambda _, value: [value])
mlir.register_lowering(_cut, mlir.lower_fun(_call_apart, multiple_results=False), platform="cpu")


def once(value: Array) -> Array:
    """Have a value, and its derivative, each computed in one loop of its own."""
    return _cut.bind(value)


@jax.custom_jvp
def derivative_once(value: Array) -> Array:
    """`once` for the derivative alone."""
    return value


derivative_once.defjvps(lambda change, *_: once(change))
