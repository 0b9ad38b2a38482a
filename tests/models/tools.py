"""What the tests of all models share. Compiling is nearly all of their cost."""

import contextlib
import os

import jax
import numpy as np
import pytest

from ayujax._jax import _programs

# A third of the time to compile, for programs that run once.
QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
QUICK = _programs.accepted(tuple(QUICK.items()))

# Set this to cross every transformation with both precisions, and to check third derivatives.
THOROUGH = bool(os.environ.get("AYUJAX_TEST_THOROUGH"))

both_precisions = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


@contextlib.contextmanager
def precision(x64):
    """Set as a user sets it, for every thread. False is JAX's default."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", x64)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def quick_jit(function):
    return jax.jit(function, compiler_options=QUICK)


def for_each(function, *cases, x64=True):
    """`function` of each case along the first axes, as one program."""
    with precision(x64):
        return jax.device_get(quick_jit(jax.vmap(function))(*cases))


def exact_in_float32(values):
    """So that an oracle and both precisions are given the same numbers."""
    return np.asarray(values, np.float32).astype(float)


def log_uniform(rng, low, high, size):
    return exact_in_float32(np.exp(rng.uniform(np.log(low), np.log(high), size)))


@pytest.fixture(autouse=True)
def quick_programs():
    """Have ayujax compile its own programs as `quick_jit` does, and keep them off the disk.

    It applies to every test of a file that imports it.
    """
    compile_ = jax.stages.Lowered.compile

    def quickly(lowered, options=None, **more):
        return compile_(lowered, {**(options or {}), **QUICK}, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", quickly)
        patch.setenv("AYUJAX_CACHE", "off")
        yield
