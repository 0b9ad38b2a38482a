"""Identifying a program that holds a user's code, by the module that JAX lowers it to."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from ayujax._jax._failures import errors_as_nan

_CALLBACKS = ("callback", "host_transfer")  # as they appear in a module for a CPU, GPU or TPU


class Fingerprint(NamedTuple):
    """A digest of a program. It is not `complete` if the program calls back into Python."""

    text: str
    complete: bool


def lower(
    jaxpr: Jaxpr, inputs: Sequence[Any], platforms: tuple[str, ...] | None = None
) -> tuple[jax.stages.Lowered, Fingerprint]:
    """Lower a traced program, whose constants come first among its `inputs`."""
    constants = len(jaxpr.constvars)

    def program(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:constants], *inputs[constants:])

    # Without its unused arguments, a module would not say which ones it reads.
    lowered = jax.jit(program, keep_unused=True).trace(*inputs).lower(lowering_platforms=platforms)
    module = lowered.as_text()
    types = [repr(atom.aval) for atom in (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)]
    # Under this setting JAX holds some of a program's arrays outside its module.
    hidden = getattr(jax.config, "jax_use_simplified_jaxpr_constants", False)
    complete = not hidden and not any(word in module for word in _CALLBACKS)
    return lowered, Fingerprint(
        hashlib.sha256(repr((module, types)).encode()).hexdigest(), complete
    )


def fingerprint(function: Callable[..., Any], *examples: Any) -> Fingerprint:
    """Identify what a function computes now, with the arrays that it reads and its results' names.

    Equinox's run-time checks are callbacks too, but they only raise errors, and are left out.
    """
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr = errors_as_nan(closed.jaxpr)
    inputs: list[Any] = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]
    like = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in inputs]
    _, program = lower(jaxpr, like, ("cpu",))  # which gives one digest on any hardware
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    return program._replace(text=digest_of([program.text, *names, *closed.consts]))


def digest_of(tree: Any) -> str:
    """A digest of the arrays, numbers and strings in a pytree."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
