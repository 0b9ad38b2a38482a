"""Streamed means of a user's function of a square-root diffusion: at each time, or of a path."""

import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._base._checks import is_traced, whole_number
from ayujax._jax._random_keys import Key, key_words
from ayujax.migration._process._diffusions import SquareRootDiffusion
from ayujax.migration._process._edge import guard_zero_paths
from ayujax.migration._process._ivi import IviStep, schedule
from ayujax.migration._process._simulate import checked_steps, starts, walk
from ayujax.montecarlo import Estimate, Path
from ayujax.montecarlo._estimate import RunOptions, finite, means
from ayujax.montecarlo._function import Cost, PathFunction
from ayujax.montecarlo._moments import moments_of


class _EachTimeKernel(eqx.Module):
    process: SquareRootDiffusion
    function: PathFunction
    steps: int = eqx.field(static=True)
    spread: bool = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        def record(x: Array, _: Any = None) -> Any:
            return moments_of(self.function.of_each(x), live, self.spread)

        first = record(starts(self.process, key, path))
        rest = walk(self.process, self.steps, key, path, record)
        return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _times(process: SquareRootDiffusion, steps: int) -> Array:
    return (jnp.linspace(0, 1, steps + 1) * process.horizon).astype(process._dtype)


class _WholePathKernel(eqx.Module):
    process: SquareRootDiffusion
    function: PathFunction
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        def advance(state: tuple[Array, ...], step: IviStep) -> tuple[tuple[Array, ...], None]:
            x, passed, values = state
            x, integral = step.advance(x, key, path)
            return (x, passed + integral, values.at[step.number + 1].set(x)), None

        x = starts(self.process, key, path)
        start: tuple[Array, ...] = (
            x,
            jnp.zeros_like(x),
            jnp.broadcast_to(x, (self.steps + 1, len(x))),
        )
        (_, passed, values), _ = lax.scan(advance, start, schedule(self.process, self.steps))
        times = _times(self.process, self.steps)

        def of_one(values: Array, passed: Array) -> Any:
            return self.function(Path(times, values, passed))

        return moments_of(jax.vmap(of_one, (1, 0), -1)(values, passed), live, spread=True)


def _example(process: SquareRootDiffusion, key: Key, steps: int) -> Path:
    """The shapes of one path."""

    def unmoving() -> Path:
        x = starts(process, key_words(key), jnp.zeros(steps + 1))
        return Path(_times(process, steps), x, x[0])

    return jax.eval_shape(unmoving)


def _guarded(
    process: SquareRootDiffusion, steps: int, function: PathFunction, example: Any
) -> SquareRootDiffusion:
    if not is_traced(process) or function.is_affine(example):
        return process
    return guard_zero_paths(process, steps, traced_factor=math.nan)


def expectation(
    process: SquareRootDiffusion,
    function: Callable[[Array], Any],
    *,
    key: Key,
    paths: int,
    steps: int,
    standard_error: bool = False,
    target_error: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """The mean of `function(X)` over paths, at each of the steps + 1 times, in constant memory.

    `function` takes one value and may return a pytree, as in `lambda x: (x, x**2)`. The result
    works under jit, vmap, grad and jvp. Derivatives up to the fourth are offered, and the nth is
    unbiased if `function` and its first n − 1 derivatives are continuous.

    Args:
        standard_error: Return a `montecarlo.Estimate`, which holds the mean and its error.
        target_error, progress, checkpoint: As in `montecarlo.estimate`.
    """
    steps = checked_steps(process, steps)
    spread = standard_error or target_error is not None
    paths = whole_number("paths", paths, least=1 + spread)
    example = _example(process, key, steps).integral()
    traced = PathFunction.of("function", function, example, (process, key))
    kernel = _EachTimeKernel(_guarded(process, steps, traced, example), traced, steps, spread)
    cost = traced.cost._replace(steps=steps * traced.cost.steps)
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    found = means(kernel, cost, traced.shapes(steps + 1), request)
    return found if standard_error else found.mean


def estimate(
    process: SquareRootDiffusion,
    function: Callable[[Path], Any],
    *,
    key: Key,
    paths: int,
    steps: int,
    target_error: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """The mean of a function of the whole path, over those of `sample_paths`, with its error.

    `function` takes a `montecarlo.Path` and may return a pytree, as in
    `lambda day: (day.integral(), day.maximum(), day.first_passage(0.1) <= 0.5)`. All else is as in
    `montecarlo.estimate`.
    """
    steps = checked_steps(process, steps)
    paths = whole_number("paths", paths, least=2)
    example = _example(process, key, steps)
    traced = PathFunction.of("function", function, example, (process, key))
    kernel = _WholePathKernel(_guarded(process, steps, traced, example), traced, steps)
    cost = traced.cost.plus(Cost(steps, steps))
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    return finite(means(kernel, cost, traced.shapes(), request), "function")
