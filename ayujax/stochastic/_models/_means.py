"""Streamed means of a user's function of a fish's weight: at each age, or of its whole life."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import rising_times, whole_number
from ayujax._jax._devices import varying_with
from ayujax._jax._random_keys import Key, key_words
from ayujax.montecarlo import Estimate, Path
from ayujax.montecarlo._estimate import RunOptions, finite, means
from ayujax.montecarlo._function import Cost, PathFunction
from ayujax.montecarlo._moments import moments_of
from ayujax.stochastic._models._growth import IndividualGrowth
from ayujax.stochastic._models._paths import PathSampler, PathState, sampler_of

_STEPS_PER_AGE = 2  # of the bridge, for the same work


class _AtEachAge(eqx.Module):
    sampler: PathSampler
    function: PathFunction
    spread: bool = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        def observe(state: PathState) -> Any:
            return moments_of(self.function.of_each(self.sampler.weight(state)), live, self.spread)

        return self.sampler(key, path, observe)


class _OfWholeLives(eqx.Module):
    sampler: PathSampler
    function: PathFunction
    ages: Array

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        def of_one(weights: Array) -> Any:
            return self.function(Path(self.ages, weights))

        weights = self.sampler(key, path, self.sampler.weight)
        return moments_of(jax.vmap(of_one, 1, -1)(weights), live, spread=True)


def _examples(sampler: PathSampler, ages: Array, key: Key) -> tuple[Array, Path]:
    """Return the shapes of one weight and of one path, with which a user's function is traced."""

    def unmoving() -> tuple[Array, Path]:
        dtype = jnp.result_type(*jax.tree.leaves(eqx.filter(sampler, eqx.is_inexact_array)))
        weights = varying_with(jnp.zeros(len(ages), dtype), sampler, key_words(key))
        return weights[0], Path(ages, weights)

    return jax.eval_shape(unmoving)


def expectation(
    model: IndividualGrowth,
    function: Callable[[Array], Any],
    ages: ArrayLike,
    *,
    key: Key,
    paths: int,
    final: ArrayLike | None = None,
    standard_error: bool = False,
    target_error: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Estimate the mean of a function of weight at each age, in constant memory.

    Derivatives are unbiased if the function is continuous.

    Args:
        model, ages, key, paths, final: As for `sample_paths`, whose fish these are.
        function: A JAX function of one weight, which may return a pytree.
        standard_error: Return a `montecarlo.Estimate`, which holds the mean and its error.
        target_error, progress, checkpoint: As in `montecarlo.estimate`.

    Returns:
        The means, with the structure of the function's result and a first axis for the ages.
    """
    spread = standard_error or target_error is not None
    paths = whole_number("paths", paths, least=1 + spread)
    sampler = sampler_of(model, ages, paths, final)
    traced = PathFunction.of(
        "function", function, _examples(sampler, sampler.elapsed, key)[0], (sampler, key)
    )
    cost = traced.cost._replace(steps=np.size(ages) * (_STEPS_PER_AGE + traced.cost.steps))
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    found = means(_AtEachAge(sampler, traced, spread), cost, traced.shapes(np.size(ages)), request)
    return found if standard_error else found.mean


def estimate(
    model: IndividualGrowth,
    function: Callable[[Path], Any],
    ages: ArrayLike,
    *,
    key: Key,
    paths: int,
    final: ArrayLike | None = None,
    target_error: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Estimate the mean of a function of a fish's weights at all ages, with its standard error.

    Args:
        model, ages, key, paths, final: As for `sample_paths`, whose fish these are.
        function: A JAX function of one `montecarlo.Path`, which may return a pytree, as in `lambda
            fish: (fish.maximum(), fish.first_passage(500) <= 3)`.
        target_error, progress, checkpoint: As for `montecarlo.estimate`.

    Returns:
        A `montecarlo.Estimate`, whose mean and error have the structure of the function's result.
    """
    paths = whole_number("paths", paths, least=2)
    sampler = sampler_of(model, ages, paths, final)
    times = rising_times("ages", ages, at_least=None)
    traced = PathFunction.of(
        "function", function, _examples(sampler, times, key)[1], (sampler, key)
    )
    cost = traced.cost.plus(Cost(_STEPS_PER_AGE * len(times), len(times)))
    request = RunOptions(key, paths, target_error, progress, checkpoint)
    found = means(_OfWholeLives(sampler, traced, times), cost, traced.shapes(), request)
    return finite(found, "function")
