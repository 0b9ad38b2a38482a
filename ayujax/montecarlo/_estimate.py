"""Streamed means with their standard errors, under jit, vmap, grad and jvp."""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._base._checks import is_traced, whole_number
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_of, key_words
from ayujax._jax._tricks._eager import is_staged
from ayujax._math._derivatives import by_forward_mode, evaluations
from ayujax._math._numerics import safe_sqrt
from ayujax.montecarlo._blocks import Kernel, sum_for_reverse, sum_in_graph
from ayujax.montecarlo._function import Cost, PathFunction
from ayujax.montecarlo._moments import (
    PowerSums,
    each,
    is_power_sums,
    labelled,
    moments_of,
    undifferentiated,
)
from ayujax.montecarlo._stopping import Targets, targets_for
from ayujax.montecarlo._stream import MOST_PATHS, stream
from ayujax.montecarlo._team import Team

_FEW_PARAMETERS = 24


class Estimate(Module):
    """Means over simulated paths.

    Attributes:
        mean: The mean over the paths, with the structure, shapes and units of one path's result.
        standard_error: The standard error of each mean.
        paths: How many paths were used. Under a transformation it is a float, as JAX's integers are
            too short and have no derivative.
    """

    mean: Any
    standard_error: Any
    paths: float | Array


class RunOptions(NamedTuple):
    """How much to simulate, as a user asks for it."""

    key: Key
    paths: int
    target_error: Any = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None


class _Keyed(eqx.Module):
    """A kernel that carries its key, which a custom derivative may not close over."""

    kernel: Kernel
    key: Array

    def __call__(self, _: Array, path: Array, live: Array) -> Any:
        return self.kernel(self.key, path, live)


class _Labelled(eqx.Module):
    """A kernel whose derivatives carry the weight and centre of their sums, so that they merge."""

    kernel: Kernel

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        return labelled(self.kernel(key, path, live))


_in_graph = program(sum_in_graph)
_in_reverse = program(sum_for_reverse)


def _warn_of_lost_derivatives(sums: Any) -> None:
    def are_finite(sums: Any) -> bool:
        leaves = jax.tree.leaves(sums, is_leaf=is_power_sums)
        return all(np.isfinite(found.first).all() for found in leaves)

    if are_finite(undifferentiated(sums)) and not are_finite(sums):
        warnings.warn(
            "The mean is finite, but its derivative is not, on some paths. The usual cause is a "
            "root, power or logarithm of exactly 0. Keep it from that argument, as in "
            "jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0).",
            stacklevel=2,
        )


def _sums(kernel: Kernel, cost: Cost, options: RunOptions, targets: Targets | None) -> Any:
    """Sum over the paths: streamed, inside the user's program, or for reverse mode."""
    paths = options.paths
    words = key_words(options.key)
    unused = key_words(0)
    parameters = sum(leaf.size for leaf in jax.tree.leaves(kernel) if is_traced(leaf))

    def check_no_checkpoint() -> None:
        if options.checkpoint is not None:
            raise InputError(
                "A checkpoint cannot be kept under jit, vmap or shard_map, nor in the derivative "
                "of a function with a custom_vjp. Make the call outside them, or drop checkpoint."
            )

    def run(keyed: Kernel) -> Any:
        copies = evaluations(keyed)
        keyed = _Labelled(keyed)
        if is_traced(keyed) or is_staged():
            check_no_checkpoint()
            return _in_graph(keyed, unused, paths, cost.width, copies, targets)
        reporting: Any = {"progress": options.progress, "checkpoint": options.checkpoint}
        sums, _ = stream(
            keyed,
            0,
            paths,
            steps=cost.steps,
            width=cost.width,
            copies=copies,
            targets=targets,
            **reporting,
        )
        _warn_of_lost_derivatives(sums)
        with jax.core.eval_context():
            return Team.of(keyed).deliver(sums)

    may_reverse = cost.reverse_mode and targets is None and options.checkpoint is None
    if (parameters and not cost.forward_mode) or (parameters > _FEW_PARAMETERS and may_reverse):
        check_no_checkpoint()
        return _in_reverse(kernel, words, paths, max(cost.width, cost.steps // 8), targets)
    return by_forward_mode(_Keyed(kernel, words), run=run)


@program
def _summarised(sums: Any) -> tuple[Any, Any, Array]:
    def mean(found: PowerSums) -> Array:
        return found._replace(centre=lax.stop_gradient(found.centre)).mean

    def error(found: PowerSums) -> Array | None:
        if found.second is None:
            return None
        found = found._replace(scale=lax.stop_gradient(found.scale))
        return found.unit * safe_sqrt(found.scaled_variance / found.zeroth)

    counts = [found.weight.ravel() for found in jax.tree.leaves(sums, is_leaf=is_power_sums)]
    return each(mean, sums), each(error, sums), lax.stop_gradient(jnp.concatenate(counts)[0])


def means(kernel: Kernel, cost: Cost, shapes: Any, options: RunOptions) -> Estimate:
    """Estimate the means from a kernel that returns `PowerSums`, in the structure of `shapes`."""
    paths = whole_number("paths", options.paths, most=MOST_PATHS)
    targets = targets_for(options.target_error, shapes)
    sums = _sums(kernel, cost, options._replace(paths=paths), targets)
    mean, error, count = _summarised(sums)
    if targets is None:
        return Estimate(mean, error, float(paths) if is_traced(mean) else paths)
    if is_traced(count):
        return Estimate(mean, error, count)
    return Estimate(mean, error, paths if float(count) >= np.float32(paths) else int(count))


def finite(found: Estimate, name: str) -> Estimate:
    """Refuse a mean that is not a number. Under a trace it has to stay."""
    results = found.mean, found.standard_error
    for place, leaf in jax.tree.leaves_with_path(() if is_traced(results) else results):
        if not np.isfinite(np.asarray(leaf)).all():
            raise InputError(
                f"{name}(...){jax.tree_util.keystr(place[1:])} is NaN, infinite or too large to "
                "square on some paths. Give those a value, with jax.numpy.where or, for a first "
                "passage, `otherwise`."
            )
    return found


class _Simulator(eqx.Module):
    one_path: PathFunction

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key_of(key), path)
        return moments_of(self.one_path.of_each(keys), live, spread=True)


def estimate(
    one_path: Callable[[Array], Any],
    *,
    key: Key,
    paths: int,
    target_error: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Return the mean of a simulator's results, with standard errors, in constant memory.

    The run uses every core, device and process, or the device or mesh that you chose. It works
    under jit, vmap, grad and jvp, in whatever `one_path` closes over. A derivative is the mean of
    each path's own, which is unbiased if the path is continuous in the parameter.

    Args:
        one_path: A JAX function from one key to a pytree of numbers. Path i gets
            `jax.random.fold_in(key, i)`, however the work is divided.
        key: A `jax.random.key`, or a whole-number seed.
        paths: How many to simulate, or the most if there is a `target_error`.
        target_error: Stop once every standard error is at most this: one number, or a pytree like
            the result, with inf for those that do not matter.
        progress: By default a bar appears once a run has lasted two seconds.
        checkpoint: A file that holds the running sums. The same call resumes from it after an
            interruption, and deletes it on finishing.

    Returns:
        An `Estimate`, whose means and standard errors have the structure of one path's result.
    """
    paths = whole_number("paths", paths, least=2)
    function = PathFunction.of("one_path", one_path, jax.eval_shape(key_of, key_words(key)), key)
    if not function.reads_its_argument:
        warnings.warn(
            "one_path does not use its key, so all paths are alike. Draw with jax.random.",
            stacklevel=2,
        )
    options = RunOptions(key, paths, target_error, progress, checkpoint)
    return finite(
        means(_Simulator(function), function.cost, function.shapes(), options), "one_path"
    )
