"""Exact samples of individual growth at any ages."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, nan_unless, parameter, rising_times, whole_number
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._devices import varying_with
from ayujax._jax._methods import numbers, solved
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._pathwise import differentiable_to
from ayujax._math._numerics import safe_sqrt
from ayujax.distributions import Constant
from ayujax.montecarlo._random._variates import normal, normal_pair, words
from ayujax.montecarlo._stream import check_stored, each_path
from ayujax.stochastic._models._asymptote import REACH, log_mean_from, tabulate
from ayujax.stochastic._models._environments import Brownian, Environment
from ayujax.stochastic._models._growth import IndividualGrowth

_REST_OF_B = 2**12 - 1  # a stream of random numbers that no environment uses


class PathState(NamedTuple):
    """The hidden state of a block of fish at one age, from which their weights follow."""

    xi: Array
    exponent: Array  # −ln 𝓔
    log_mean: Callable[[Array], Array]  # of ξ
    elapsed: Array


class PathSampler(eqx.Module):
    """A model at given ages, with the tables that all blocks of fish share."""

    model: IndividualGrowth
    elapsed: Array
    rows: Array | None
    target: Array | None  # ξ at infinity, for paths with a given final weight

    def target_of(self, path: Array) -> Array:
        target = jnp.asarray(self.target)
        return target[path] if target.ndim else target

    def __call__(self, key: Array, path: Array, observe: Callable[[PathState], Any]) -> Any:
        model = self.model
        dtype = self.elapsed.dtype
        spans = jnp.diff(self.elapsed, prepend=0)
        target = None if self.target is None else self.target_of(path)

        def advance(
            state: tuple[Array, Array], step: tuple[Array, Array, Array, Array | None]
        ) -> tuple[Any, Any]:
            (xi, exponent), (number, elapsed, span, row) = state, step
            for_asymptote, for_environment = normal_pair(*words(key, path, number), dtype)
            hidden = 1 - model._revealed(elapsed - span)
            share = model._revealed(span)
            if target is None:
                xi = xi + safe_sqrt(hidden * share) * for_asymptote
            else:  # a Brownian bridge in the share known
                xi = (
                    xi
                    + share * (target - xi)
                    + safe_sqrt(hidden * share * (1 - share)) * for_asymptote
                )
            noise = model.environment._draw(span, for_environment, key, path, number)
            exponent = exponent + model.alpha * span + jnp.where(span > 0, noise, 0)
            xi, exponent = fusion_barrier((xi.astype(dtype), exponent.astype(dtype)))
            log_mean = functools.partial(
                log_mean_from, row, model.asymptote, model._revealed(elapsed)
            )
            return (xi, exponent), observe(PathState(xi, exponent, log_mean, elapsed))

        zeros = varying_with(jnp.zeros(len(path), dtype), self, key, path)
        steps = jnp.arange(len(spans), dtype=np.uint32), self.elapsed, spans, self.rows
        return jax.lax.scan(advance, (zeros, zeros), steps)[1]

    def weight(self, state: PathState) -> Array:
        weight = self.model._growth_factor(state.exponent, log_scale=state.log_mean(state.xi))
        return fusion_barrier(weight)


@program
def _prepare(model: IndividualGrowth, ages: Array, final: Array | None) -> PathSampler:
    elapsed = model._elapsed(ages)
    target = None
    if final is not None:
        below, above = model.asymptote._tails(final)
        target = jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))
        target = nan_unless(jnp.abs(target) < REACH, target)
    return PathSampler(model, elapsed, tabulate(model.asymptote, model._revealed(elapsed)), target)


def _limit_derivatives(model: IndividualGrowth, ages: Array) -> tuple[IndividualGrowth, Array]:
    """Refuse derivatives of too high an order, since Brownian noise takes 1 − 𝓔 through 0."""
    if not isinstance(model.environment, Brownian) or not is_traced(model, ages):
        return model, ages
    p = jax.lax.stop_gradient(model.p) if is_traced(model.p) else np.asarray(model.p)
    where, ceil = (jnp.where, jnp.ceil) if is_traced(p) else (np.where, np.ceil)
    polynomial = p % 2 == {"signed": 1, "absolute": 0, "zero": -1}[model.environment.negative]

    def in_exponent(
        both: tuple[IndividualGrowth, Array],
    ) -> tuple[Array, Array, Environment, Array]:
        return both[0].alpha, both[0].t0, both[0].environment, both[1]

    refusal = (
        "In a Brownian environment the weight has a kink at 0, so derivatives are offered only up "
        "to the order p, rounded up. Differentiate the model's moments instead."
    )
    limited = differentiable_to(
        where(polynomial, np.inf, ceil(p)), in_exponent((model, ages)), refusal
    )
    return eqx.tree_at(in_exponent, (model, ages), limited)


def sampler_of(
    model: IndividualGrowth, ages: ArrayLike, paths: int, final: ArrayLike | None
) -> PathSampler:
    """Check the arguments of a simulation, and return its sampler."""
    if not isinstance(model, IndividualGrowth):
        raise InputError(
            f"Expected an IndividualGrowth, not a {type(model).__name__}. Pass fit.model."
        )
    if final is not None:
        if isinstance(model.asymptote, Constant):
            raise InputError("With a constant asymptote the final weight is already given.")
        final = parameter("final", final, above=0)
        if np.shape(final) not in ((), (paths,)):
            raise InputError("final must be one weight, or one for each path.")
    sampler = _prepare(*_limit_derivatives(model, rising_times("ages", ages, at_least=None)), final)
    solved(sampler.target, "That final weight is all but impossible under the asymptote's law.")
    return sampler


@program
def _stored(
    sampler: PathSampler, key: Array, paths: int, observe: Callable[[PathSampler, PathState], Any]
) -> Any:
    def block(path: Array) -> Any:
        return jax.tree.map(
            jnp.transpose, sampler(key, path, lambda state: observe(sampler, state))
        )

    return each_path(block, paths)


def sample_paths(
    model: IndividualGrowth,
    ages: ArrayLike,
    *,
    key: Key,
    paths: int,
    final: ArrayLike | None = None,
) -> Array:
    """Draw the true weights of fish, exactly and with no time step.

    They are differentiable. An asymptote that is not lognormal is read from a table, to about 1e-4.

    Args:
        model: The model that the fish follow.
        ages: Increasing ages, with shape (ages,).
        key: A JAX key, or a whole-number seed.
        paths: The number of fish.
        final: Sample backwards, among the fish whose asymptote is this weight (one, or one each).

    Returns:
        The weights, with shape (paths, ages), in the unit of the asymptote.
    """
    paths = whole_number("paths", paths)
    check_stored(paths * np.size(numbers(ages)), "expectation, which stores no paths")
    return _stored(sampler_of(model, ages, paths, final), key_words(key), paths, PathSampler.weight)


class Solution(Module):
    """The backward SDE's solution along sampled paths, each with shape (paths, ages).

    Attributes:
        weight: Y.
        z: Its integrand against B, the noise that reveals the asymptote.
        z_environment: Its integrand against B̃; 0 unless the environment is Brownian.
        expected_asymptote: The martingale M.
        xi: ∫φ dB, with φ = √reveal·exp(−reveal·(age − t0)/2).
        exponential: 𝓔.
        increments: The change in B since the age before, or at the first age since t0. Given a
            final weight it has a drift, towards that weight.
        increments_environment: The same for B̃; 0 unless the environment is Brownian.
    """

    model: IndividualGrowth
    weight: Array
    z: Array
    z_environment: Array
    expected_asymptote: Array
    xi: Array
    exponential: Array
    increments: Array
    increments_environment: Array

    def jump(self, x: ArrayLike) -> Array:
        """Return K(t, x), the weight that a fish would gain from a jump of X of size x < 1."""
        size = parameter("x", x, at_least=0, below=1)
        after = self.model._growth_factor(-jnp.log(self.exponential) - jnp.log1p(-size))
        return self.expected_asymptote * after - self.weight


def _integrands(sampler: PathSampler, state: PathState) -> tuple[Array, ...]:
    model = sampler.model
    one = jnp.ones_like(state.xi)
    mean, by_xi = jax.jvp(lambda xi: jnp.exp(state.log_mean(xi)), (state.xi,), (one,))
    grown, by_exponent = jax.jvp(model._growth_factor, (state.exponent,), (one,))
    phi = jnp.sqrt(model.reveal * (1 - model._revealed(state.elapsed)))
    sigma = model.environment.sigma if isinstance(model.environment, Brownian) else 0
    return (
        mean * grown,
        phi * by_xi * grown,
        -sigma * mean * by_exponent,
        mean,
        state.xi,
        jnp.exp(-state.exponent),
    )


@program
def _increments(sampler: PathSampler, key: Array, paths: int) -> tuple[Array, Array]:
    """Return the increments of B and B̃ that belong to the sampler's paths.

    Over a span, the increments of B and of ξ = ∫φ dB are jointly normal. The square of their
    correlation is tanh(x)/x, with x = reveal·span/4, and the rest of B's is independent of ξ.
    """
    model, dtype = sampler.model, sampler.elapsed.dtype
    spans = jnp.diff(sampler.elapsed, prepend=0)

    def block(path: Array) -> tuple[Array, Array]:
        def advance(left: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            number, span = step
            of_xi, for_environment = normal_pair(*words(key, path, number), dtype)
            if sampler.target is not None:  # `left` is the standardised part of ξ still to come
                share = model._revealed(span)
                shown, hidden = safe_sqrt(share), safe_sqrt(1 - share)
                of_xi, left = shown * left + hidden * of_xi, hidden * left - shown * of_xi
            x = jnp.clip(model.reveal * span / 4, 1e-10, 1e10)
            explained = jnp.tanh(x) / x
            rest = normal(words(key, path, number, _REST_OF_B)[0], dtype)
            of_b = jnp.sqrt(explained) * of_xi + safe_sqrt(1 - explained) * rest
            of_environment = for_environment * isinstance(model.environment, Brownian)
            return left.astype(dtype), (safe_sqrt(span) * of_b, safe_sqrt(span) * of_environment)

        start = varying_with(jnp.zeros(len(path), dtype), sampler, key, path)
        start += 0 if sampler.target is None else sampler.target_of(path).astype(dtype)
        found = jax.lax.scan(advance, start, (jnp.arange(len(spans), dtype=np.uint32), spans))[1]
        return found[0].T, found[1].T

    return each_path(block, paths)


def solution(
    model: IndividualGrowth,
    ages: ArrayLike,
    *,
    key: Key,
    paths: int,
    final: ArrayLike | None = None,
) -> Solution:
    """Solve the backward SDE along sampled paths.

    Args:
        model, ages, key, paths: As for `sample_paths`, whose paths these are.
        final: Follow the fish whose asymptote is this weight (one, or one for each path).

    Returns:
        The pair (Y, Z) as `weight` and `z`, with the `increments` of the noise and the integrands
        of the environment. Each has the shape (paths, ages).
    """
    paths = whole_number("paths", paths)
    check_stored(8 * paths * np.size(numbers(ages)), "sample_paths")
    arguments = sampler_of(model, ages, paths, final), key_words(key), paths
    columns = _stored(*arguments, _integrands) + _increments(*arguments)
    return Solution(model, *columns)
