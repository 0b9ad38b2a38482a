"""What makes a long loop over small arrays fast on a CPU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.polynomial import Chebyshev, Polynomial

from ayujax._jax._promotion import standard_promotion
from ayujax._jax._runtime import on_cpu
from ayujax._math._numerics import polynomial

R = TypeVar("R")

VECTOR = 8  # grids come in whole vectors, as a remainder would cost as much as several
_COSTLY = "costly"
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in a float64's low bits


def _with_attributes(
    function: Callable[..., R], *, one_kernel: bool, inlined: bool
) -> Callable[..., R]:
    def kernel(*args: Any) -> R:
        with set_xla_metadata(xla_cpu_small_call=one_kernel, inlineable=inlined):
            return function(*args)

    return kernel


def as_one_kernel(function: Callable[..., R]) -> Callable[..., R]:
    """On a CPU, have XLA emit a loop, and its derivative, as one kernel each.

    That saves dispatching every fusion of every step. The function must not sort or scatter.
    """

    # Each call states both attributes, or in a derivative it would inherit those of its caller.
    # XLA aborts on a kernel with an unused argument, so the kernel hands them all to a second call.
    body = _with_attributes(function, one_kernel=False, inlined=True)
    handed_on = _with_attributes(jax.jit(body), one_kernel=False, inlined=False)
    marked = _with_attributes(jax.jit(handed_on), one_kernel=True, inlined=False)
    return marked if on_cpu() else function


def as_one_kernel_on_cpu(function: Callable[..., R]) -> Callable[..., R]:
    """`as_one_kernel` under a caller's trace, whose platform is not known until it is lowered."""
    marked = as_one_kernel(function)
    return lambda *args: jax.lax.platform_dependent(*args, cpu=marked, default=partial(function))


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


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def spread(value: Array, cells: int) -> Array:
    """Repeat along a new last axis, in such a way that the sum in reverse mode vectorises."""
    return jnp.broadcast_to(value[..., None], (*value.shape, cells))


@spread.defjvp
@standard_promotion()
def _spread_jvp(cells: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vector = once(spread.fun(tangents[0], VECTOR))
    return spread(primals[0], cells), jnp.concatenate([vector] * (cells // VECTOR), axis=-1)


def costly(value: Array) -> Array:
    """Mark a value that `recomputed` should store after all."""
    return checkpoint_name(value, _COSTLY)


def recomputed(step: Callable[..., R]) -> Callable[..., R]:
    """In reverse mode, store only a step's arguments and its `costly` values."""
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


def _fitted(function: Callable[..., np.ndarray], degree: int, *ends: float) -> list[Any]:
    return Chebyshev.interpolate(function, degree, ends).convert(kind=Polynomial).coef.tolist()


# Both are good to about 10⁻¹⁴, and need no division, which would take as long as all the rest.
_LOG2_RATIO = _fitted(lambda x: np.log1p(x) / x / math.log(2), 17, 2**-0.5 - 1, 2**0.5 - 1)
_EXP2_RATIO = _fitted(lambda x: np.expm1(x * math.log(2)) / x, 9, -0.5, 0.5)


def _log2(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.log2(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa in [1/√2, √2)
    excess = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    return exponent.astype(x.dtype) + excess * polynomial(_LOG2_RATIO, excess)


def _exp2(x: Array) -> Array:
    """It stops short of overflow, so that 0 times the result is 0."""
    most = np.finfo(x.dtype).maxexp - 24.0
    x = jnp.where(x > -most, jnp.where(x < most, x, most), -most)
    if x.dtype != jnp.float64:
        return jnp.exp2(x)
    whole = jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    bits = jax.lax.bitcast_convert_type(whole + (_ROUNDER + 1023), jnp.int64)
    part = x - whole
    scale = jax.lax.bitcast_convert_type(bits << 52, jnp.float64)
    return scale * (1 + part * polynomial(_EXP2_RATIO, part))


def _power_and_log2(base: Array, exponent: Array) -> tuple[Array, Array]:
    log2 = once(_log2(base))
    return once(_exp2(exponent * log2)), log2


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """For a positive, normal base, and one derivative. XLA's float64 power is not vectorised."""
    return _power_and_log2(base, exponent)[0]


@power.defjvp
@standard_promotion()
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponent = primals
    value, log2 = map(costly, _power_and_log2(base, exponent))
    change = tangents[0] * (exponent / base) + tangents[1] * (log2 * math.log(2))
    return value, once(value * change)
