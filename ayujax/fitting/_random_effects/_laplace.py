"""Laplace's approximation to an integral over random effects.

Let f(u) be minus the log of the joint density of the data and k effects u, with the mode û and the
Hessian H there. Then −ln ∫exp(−f) du is about f(û) + ½·ln det H − (k/2)·ln 2π, and exactly that if
f is quadratic. A `Joint` is f as a pytree, so that derivatives can be taken in all that it holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ayujax._jax._devices import varying_with
from ayujax._jax._promotion import standard_promotion
from ayujax._math._numerics import LOG_ROOT_TWO_PI
from ayujax.fitting._random_effects._hessian import Effects, Factor, Hessian, Structure

# It gives a value for each independent part of the effects if it can, and otherwise their sum.
Joint = Callable[[Effects], Float[Array, " parts"]]
_MOST_STEPS = 200


def gradient_of(joint: Joint, effects: Effects) -> tuple[Effects, Array]:
    """Return the gradient of the loss, and the loss by part."""

    def total(effects: Effects) -> tuple[Array, Array]:
        losses = joint(effects)
        return losses.sum(), losses

    return jax.grad(total, has_aux=True)(effects)


def expanded(
    joint: Joint, effects: Effects, structure: Structure
) -> tuple[Array, Effects, Hessian]:
    """Return the loss by part, its gradient and its Hessian."""
    gradient, product, losses = jax.linearize(
        lambda effects: gradient_of(joint, effects), effects, has_aux=True
    )
    return losses, gradient, Hessian.of(product, structure)


def is_whole(joint: Joint, effects: Effects, factor: Factor) -> Array:
    """Tell whether a factor is that of the whole Hessian, which its structure may have cut."""
    white = jnp.sin(jnp.arange(1, len(effects) + 1, dtype=effects.dtype) ** 1.5)
    _, product = jax.jvp(lambda at: gradient_of(joint, at)[0], (effects,), (factor.colour(white),))
    return jnp.abs(factor.whiten(product) - white).max() < jnp.finfo(effects.dtype).eps ** 0.25


class _Newton(NamedTuple):
    """The best point so far, and its step. Each independent part of the effects is a column.

    Attributes:
        distance: The length of each part's step, in standard deviations of its effects.
        reach: The longest step that is trusted.
    """

    steps: Array
    effects: Array
    losses: Array
    step: Array
    distance: Array
    reach: Array


def newton(
    joint: Joint, start: Effects, structure: Structure, is_rough: Array | bool = False
) -> tuple[Effects, Array]:
    """Descend to the mode by Newton's method, and say whether it arrived.

    After a step that fails, only the parts with the longest steps are held back. A search that
    `is_rough` ends with its first step of under a hundredth of a standard deviation.
    """
    start = start.reshape(-1, structure.parts)
    precision = jnp.finfo(start.dtype).eps
    close, arrived = precision**0.2, jnp.where(is_rough, 0.01, precision ** (1 / 3))

    def iterate(old: _Newton) -> _Newton:
        trial = old.effects + old.step * jnp.where(
            old.distance > old.reach, old.reach / old.distance, 1
        )
        losses, gradient, hessian = expanded(joint, trial.ravel(), structure)
        factor = hessian.factor()
        white = factor.whiten(gradient)
        step = -factor.colour(white).reshape(start.shape)
        distance = jnp.sqrt(jnp.sum(white.reshape(start.shape) ** 2, axis=0))
        longest, sound = old.distance, jnp.isfinite(distance + losses)
        if len(losses) == 1:  # the parts are judged together
            longest, sound = longest.max(), sound.all()
        # So short a step is sure to be good, and its gain is lost in rounding.
        better = sound & ((losses < old.losses) | (longest < close))
        found = (trial, losses, step, distance)
        kept = (jnp.where(better, *pair) for pair in zip(found, old[1:5], strict=True))
        effects, losses, step, distance = kept
        reach = jnp.where(better, 3 * old.reach, jnp.minimum(old.reach, longest) / 4)
        reach = jnp.broadcast_to(reach, distance.shape)
        return varying_with(_Newton(old.steps + 1, effects, losses, step, distance, reach))

    def unfinished(state: _Newton) -> Array:
        can_start = (state.steps == 0) | jnp.isfinite(state.losses).all()
        return can_start & (state.steps < _MOST_STEPS) & (state.distance.max() > arrived)

    far = jnp.full(structure.parts, jnp.inf, start.dtype)
    unknown = far[: len(jax.eval_shape(lambda: joint(start.ravel())))]
    first = _Newton(jnp.zeros((), int), start, unknown, jnp.zeros_like(start), far, far)
    last = jax.lax.while_loop(unfinished, iterate, varying_with(first, joint))
    return (last.effects + last.step).ravel(), last.distance.max() <= arrived


@eqx.filter_custom_jvp
def mode(joint: Joint, start: Effects, *, structure: Structure) -> Effects:
    """Return the effects that minimise the loss, or NaN. It has derivatives of every order."""
    effects, arrived = newton(joint, start, structure)
    return jnp.where(arrived, effects, jnp.nan)


@mode.def_jvp
@standard_promotion()
def _mode_jvp(primals: Any, tangents: Any, *, structure: Structure) -> tuple[Effects, Effects]:
    """The gradient g stays 0 at the mode, which therefore moves by −H⁻¹·dg."""
    joint, effects = primals[0], mode(*primals, structure=structure)
    _, change = eqx.filter_jvp(lambda j: gradient_of(j, effects)[0], (joint,), (tangents[0],))
    if change is None:
        return effects, jnp.zeros_like(effects)
    return effects, -expanded(joint, effects, structure)[2].factor().solve(change)


def _at_mode(joint: Joint, effects: Effects, structure: Structure) -> tuple[Array, Factor]:
    losses, _, hessian = expanded(joint, effects, structure)
    factor = hessian.factor()
    volumes = factor.log_determinants / 2 - structure.size / structure.parts * LOG_ROOT_TWO_PI
    losses += volumes.reshape(-1, len(losses)).sum(axis=0)
    return jnp.where(factor.is_definite.all(), losses, jnp.nan), factor


def laplace(joint: Joint, start: Effects, structure: Structure) -> Float[Array, " parts"]:
    """Return minus the log of the integral, by part as `joint` is. Without a mode it is NaN."""
    return _at_mode(joint, mode(joint, start, structure=structure), structure)[0]


def with_gradient(
    joint_at: Callable[[Array], Joint], x: Array, at: Effects, structure: Structure, weights: Array
) -> tuple[Array, Array]:
    """Return the weighted sum of `laplace` and its gradient in x, given the mode `at` that x.

    Differentiating `laplace` gives the same, but takes far longer to trace and to compile.
    """

    def total(x: Array, effects: Effects) -> tuple[Array, Factor]:
        losses, factor = _at_mode(joint_at(x), effects, structure)
        return jnp.sum(weights * losses), factor

    (loss, factor), (direct, in_effects) = jax.value_and_grad(total, (0, 1), has_aux=True)(x, at)
    shift = factor.solve(in_effects)
    by_the_mode = jax.grad(lambda x: jax.jvp(joint_at(x), (at,), (shift,))[1].sum())(x)
    return loss, direct - by_the_mode
