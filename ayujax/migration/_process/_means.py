"""Means of a user's function of simulated paths, at each time or over each whole path."""

import math
import os
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ayujax._base._checks import is_traced, whole_number
from ayujax._jax._random_keys import Key, key_words
from ayujax.migration._process._conditioned import conditioned
from ayujax.migration._process._diffusion import Dynamics, SquareRootDiffusion
from ayujax.migration._process._ivi import IviStep, discretise
from ayujax.migration._process._simulate import checked_steps, initial_values, scan_steps
from ayujax.migration._process._zero_paths import guard_zero_paths
from ayujax.montecarlo import Estimate, Path
from ayujax.montecarlo._estimate import RunOptions, finite, means
from ayujax.montecarlo._function import Cost, PathFunction
from ayujax.montecarlo._moments import PowerSums, moments_of


class _MomentsAtEachTime(eqx.Module):
    """A kernel that sums the function of X over a block of paths after every step."""

    process: Dynamics
    function: PathFunction
    steps: int = eqx.field(static=True)
    spread: bool = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> PyTree[PowerSums]:
        def record(x: Array, _: Array | None = None) -> PyTree[PowerSums]:
            return moments_of(self.function.of_each(x), live, self.spread)

        first = record(initial_values(self.process, key, path))
        rest = scan_steps(self.process, self.steps, key, path, record)
        return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _times(process: Dynamics, steps: int) -> Array:
    return (process._origin + jnp.linspace(0, 1, steps + 1) * process.horizon).astype(
        process._dtype
    )


class _MomentsOfWholePaths(eqx.Module):
    """A kernel that stores a block of paths, and sums the function of each whole path."""

    process: Dynamics
    function: PathFunction
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> PyTree[PowerSums]:
        def advance(state: tuple[Array, ...], step: IviStep) -> tuple[tuple[Array, ...], None]:
            x, passed, values = state
            x, integral = step.advance(x, key, path)
            return (x, passed + integral, values.at[step.number + 1].set(x)), None

        x = initial_values(self.process, key, path)
        start: tuple[Array, ...] = (
            x,
            jnp.zeros_like(x),
            jnp.broadcast_to(x, (self.steps + 1, len(x))),
        )
        (_, passed, values), _ = lax.scan(advance, start, discretise(self.process, self.steps))
        times = _times(self.process, self.steps)

        def of_one_path(values: Array, passed: Array) -> PyTree:
            return self.function(Path(times, values, passed))

        return moments_of(jax.vmap(of_one_path, (1, 0), -1)(values, passed), live, spread=True)


def _example_path(process: Dynamics, key: Key, steps: int) -> Path:
    """Return a path that holds only shapes and types, on which a function can be traced."""

    def constant_path() -> Path:
        x = initial_values(process, key_words(key), jnp.zeros(steps + 1))
        return Path(_times(process, steps), x, x[0])

    return jax.eval_shape(constant_path)


def _guarded(
    process: Dynamics, steps: int, function: PathFunction, example: Path | Array
) -> Dynamics:
    """Refuse the derivatives that paths of zeros cannot give, unless the function is affine."""
    if not is_traced(process) or function.is_affine(example):
        return process
    return guard_zero_paths(process, steps, traced_factor=math.nan)


def expectation(
    process: SquareRootDiffusion,
    function: Callable[[Array], PyTree],
    *,
    key: Key,
    paths: int,
    steps: int,
    since: ArrayLike = 0.0,
    x: ArrayLike | None = None,
    standard_error: bool = False,
    target_error: PyTree = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> PyTree | Estimate:
    """Estimate the mean of a function of X at each time, in constant memory.

    The result works under jit, vmap, grad and jvp. Derivatives up to the fourth are offered, and
    the nth is unbiased if `function` and its first n − 1 derivatives are continuous.

    Args:
        process, key, paths, steps: As for `sample_paths`, whose paths these are.
        function: A JAX function of one value, which may return a pytree, as in `lambda x: (x,
            x**2)`.
        since, x: Start from X(since) = x, and spread the steps over the rest of the horizon. By
            default they are 0 and the process's own starting value.
        standard_error: Return a `montecarlo.Estimate`, which holds the mean and its error.
        target_error, progress, checkpoint: These are as in `montecarlo.estimate`.

    Returns:
        The means, with the structure of the function's result and a first axis of steps + 1 times.
    """
    rest, steps = conditioned(process, since, x), checked_steps(steps)
    spread = standard_error or target_error is not None
    paths = whole_number("paths", paths, least=1 + spread)
    example = _example_path(rest, key, steps).integral()
    traced = PathFunction.of("function", function, example, (rest, key))
    kernel = _MomentsAtEachTime(_guarded(rest, steps, traced, example), traced, steps, spread)
    cost = traced.cost._replace(steps=steps * traced.cost.steps)
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    found = means(kernel, cost, traced.shapes(steps + 1), request)
    return found if standard_error else found.mean


def estimate(
    process: SquareRootDiffusion,
    function: Callable[[Path], PyTree],
    *,
    key: Key,
    paths: int,
    steps: int,
    since: ArrayLike = 0.0,
    x: ArrayLike | None = None,
    target_error: PyTree = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Estimate the mean of a function of the whole path, with its standard error.

    Args:
        process, key, paths, steps, since, x: As for `sample_paths`, whose paths these are.
        function: A JAX function of one `montecarlo.Path`, which may return a pytree, as in `lambda
            day: (day.integral(), day.maximum(), day.first_passage(0.1) <= 0.5)`. It may call
            `Bursts.detect` on `day.values`.
        target_error, progress, checkpoint: As for `montecarlo.estimate`.

    Returns:
        A `montecarlo.Estimate`, whose mean and error have the structure of the function's result.
    """
    rest, steps = conditioned(process, since, x), checked_steps(steps)
    paths = whole_number("paths", paths, least=2)
    example = _example_path(rest, key, steps)
    traced = PathFunction.of("function", function, example, (rest, key))
    kernel = _MomentsOfWholePaths(_guarded(rest, steps, traced, example), traced, steps)
    cost = traced.cost.plus(Cost(steps, steps))
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    return finite(means(kernel, cost, traced.shapes(), request), "function")
