"""The random effects of a fit, their standard errors, and a check of Laplace's approximation.

The approximation takes the effects to be normal about their mode. The check integrates their real
density against that normal one: by Gauss-Hermite quadrature for small independent groups, and
otherwise by importance sampling. The slope of the correction says how far the estimates would move.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._programs import compiled
from ayujax._math._numerics import gauss_legendre, normal_rule
from ayujax.fitting._random_effects._hessian import Effects, Structure
from ayujax.fitting._random_effects._laplace import Joint, expanded, gradient_of, is_whole, newton
from ayujax.fitting._random_effects._objective import MarginalObjective, MarginalProblem
from ayujax.fitting._result._concern import Concern, concern

_MOST_NODES = {1: 11, 2: 15, 3: 9}  # along each axis, by the number of effects in a group
_BATCHES = 8  # of random draws, whose scatter is the check's own error
_STEP = 1e-4  # in standard errors
_LARGE_SHIFT = 0.3  # in standard errors. It takes a 95% interval's coverage to 94%
_LARGE_ERROR = 1.0  # in the log-likelihood, which is 2 in AICc


def _rule(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return standard normal nodes (nodes, rows, 1 or parts), and weights (batches, nodes)."""
    rows = structure.size // structure.parts
    if rows in _MOST_NODES:
        count = int(np.clip((2**15 / structure.size) ** (1 / rows), 5, _MOST_NODES[rows]))
        nodes, weights = normal_rule(count)
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=rows)))
        return nodes[grid][..., None], weights[grid].prod(axis=1)[None]
    pairs = int(np.clip(2**17 // structure.size, 4, 32))
    draws = np.random.default_rng(0).normal(size=(_BATCHES, pairs, rows, structure.parts))
    draws = np.concatenate([draws, -draws], axis=1)  # which cancel the loss's skewness
    return draws.reshape(-1, rows, structure.parts), np.full((_BATCHES, 2 * pairs), 0.5 / pairs)


def _rise(joint: Joint, mode: Effects, least: Array, step: Effects, parts: int) -> Array:
    """Return how far each part's loss rises along a step from the mode.

    If only their sum is known, each part's own slope is integrated along the step.
    """
    if len(least) == parts:
        return joint(mode + step) - least
    shares, weights = gauss_legendre(1, 4)
    slopes = jax.lax.map(lambda share: gradient_of(joint, mode + share * step)[0], shares)
    return jnp.sum((weights[:, None] * slopes * step).reshape(-1, parts), axis=0)


class Mode(NamedTuple):
    """What is known of the effects at one point of the parameters.

    Attributes:
        is_definite: Whether the loss curves upwards in each effect.
        is_whole: Whether the structure holds every entry of the Hessian.
        log_ratios: Of the real density to the normal one, for each node and part.
    """

    effects: Any
    arrived: Any
    is_definite: Any
    is_whole: Any
    predictions: Any
    variances: Any
    log_ratios: Any


def _mode(objective: MarginalObjective, x: Array, nodes: Array, with_variances: Array) -> Mode:
    joint, structure = objective.joint(x), objective.structure
    effects, arrived = newton(joint, objective.start, structure)
    least, _, hessian = expanded(joint, effects, structure)
    factor = hessian.factor()

    def log_ratio(node: Array) -> Array:
        white = jnp.broadcast_to(node, (len(node), structure.parts))
        rise = _rise(joint, effects, least, factor.colour(white.ravel()), structure.parts)
        return jnp.sum(node**2, axis=0) / 2 - jnp.where(jnp.isnan(rise), jnp.inf, rise)

    predictions = objective.predictions(x, effects)
    variances = jax.lax.cond(
        with_variances, lambda: objective.variances(x, effects, hessian), lambda: 0 * predictions
    )
    whole, ratios = is_whole(joint, effects, factor), jax.lax.map(log_ratio, nodes)
    return Mode(effects, arrived, factor.is_definite, whole, predictions, variances, ratios)


def _quiet_mode(objective: MarginalObjective, *arguments: Array) -> Mode:
    return objective.nan_on_error(lambda *at: _mode(objective, *at))(*arguments)


class Findings(NamedTuple):
    """The effects' standard errors, and the error of the approximation.

    Attributes:
        corrections: What the log-likelihood lacks, from all the nodes and then from each batch.
        slopes: The slopes of those, along each column of the root of the covariance.
    """

    errors: np.ndarray
    corrections: np.ndarray
    slopes: np.ndarray


class Examination:
    """One program that finds the effects, at the estimates `x` and at points beside them."""

    def __init__(self, problem: MarginalProblem, x: np.ndarray) -> None:
        objective = problem.objectives().of_group(0)
        nodes, self._weights = _rule(objective.structure)
        run = compiled(_quiet_mode, objective, x, nodes, np.True_, effort=problem.effort)
        self._beside = lambda step: jax.device_get(run(objective, x + step, nodes, np.False_))
        self.mode: Mode = jax.device_get(run(objective, x, nodes, np.True_))

    def _corrections(self, mode: Mode) -> np.ndarray:
        ratios = mode.log_ratios.reshape(*self._weights.shape, -1)
        by_batch = np.logaddexp.reduce(ratios + np.log(self._weights)[..., None], axis=1)
        together = np.logaddexp.reduce(by_batch, axis=0) - math.log(len(by_batch))
        return np.append(together.sum(), by_batch.sum(axis=1))

    @np.errstate(all="ignore")
    def findings(self, root: np.ndarray) -> Findings:
        """Add the parameters' doubt, whose covariance is root·rootᵀ, to that of the effects."""
        variances, corrections = self.mode.variances, self._corrections(self.mode)
        slopes = np.zeros((len(root), len(corrections)))
        for column in np.flatnonzero(root.any(axis=0)):
            there = self._beside(_STEP * root[:, column])
            variances = variances + ((there.predictions - self.mode.predictions) / _STEP) ** 2
            slopes[column] = (self._corrections(there) - corrections) / _STEP
        return Findings(np.sqrt(np.where(variances > 0, variances, np.nan)), corrections, slopes)


def _with_noise(estimates: np.ndarray) -> tuple[float, float]:
    """Return the estimate from all the nodes, and twice its error as the batches show that."""
    whole, *batches = estimates.tolist()
    return whole, 2 * float(np.std(batches)) / math.sqrt(max(len(batches) - 1, 1))


@np.errstate(all="ignore")
def approximation_concerns(found: Findings, spreads: Mapping[str, np.ndarray]) -> Iterator[Concern]:
    """Warn if the error could change a conclusion. `spreads` are rows of the covariance's root."""
    error, error_noise = _with_noise(found.corrections)
    shifts = {
        name: _with_noise(spread @ found.slopes / np.linalg.norm(spread))
        for name, spread in spreads.items()
    }
    moved = {n: shift for n, (shift, noise) in shifts.items() if abs(shift) - noise > _LARGE_SHIFT}
    if moved:
        name = max(moved, key=lambda name: abs(moved[name]))
        yield _biased(name, moved[name], error)
    elif abs(error) - error_noise > _LARGE_ERROR:
        yield _inexact(error)
    elif not all(noise < 2 * _LARGE_SHIFT for _, noise in shifts.values()):
        yield _unchecked()


@concern("laplace-bias", "ok")
def _biased(name: str, shift: float, error: float) -> str:
    return (
        "The random effects are far from normal given the data, so Laplace's approximation is "
        f"poor. A closer integration would {'raise' if shift > 0 else 'lower'} {name} by about "
        f"{abs(shift):.1f} standard errors, and change the log-likelihood by {error:+.1f}. Allow "
        "for that, or use more rows for each effect."
    )


@concern("laplace-error", "ok")
def _inexact(error: float) -> str:
    return (
        f"Laplace's approximation misses the log-likelihood by about {abs(error):.1f}. That does "
        "not seem to move the estimates, but do not choose between models on a difference in AICc "
        f"of under {2 * abs(error):.0f}."
    )


@concern("laplace-unchecked", "ok")
def _unchecked() -> str:
    return (
        "Laplace's approximation could not be checked, because importance sampling is too noisy "
        "for so many linked effects that are not normal. Fit simulated data to see its bias."
    )
