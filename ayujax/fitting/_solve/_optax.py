"""Descent by any optax optimiser, with the limits and the test of convergence of our own.

`step_by` takes every optax step of a fit: those of a pure solve here, and those of `calibrate`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._solve._levenberg_marquardt import NEAR, Minimum, choose, propose
from ayujax.fitting._solve._objective import Objective

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_STEPS = 20  # between two tests of convergence
_ROUNDS = 1000
_TOLERANCE = 1e-5  # in the log-likelihood, or a two-hundredth of a standard error


class Iterate(NamedTuple):
    """An optimiser's next point, the last one at which the loss was finite, and its own state."""

    x: Array
    last_finite: Array
    memory: "OptState"


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            "optimizer must be None or one from optax, such as optax.adam(0.1) or optax.lbfgs(), "
            f"not {optimizer!r}."
        )


@contextlib.contextmanager
def _on_one_vector() -> Iterator[None]:
    """Explain the failure of an optimiser that expects parameters with a structure."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"The optimizer failed ({cause}). It is given the free "
            "parameters as one vector, so it cannot use a mask or labels shaped like the model, or "
            "optax.lookahead. To hold some parameters, use fixed."
        ) from error


def first_iterate(optimizer: "GradientTransformation", x: Array) -> Iterate:
    with _on_one_vector():
        memory = optimizer.init(x)
    # A weak type would change in the first step, and a loop needs one that stays.
    return Iterate(x, x, jax.tree.map(lambda a: jnp.asarray(a, jax.typeof(a).dtype), memory))


def _update(
    optimizer: "GradientTransformation",
    loss: Callable[[Array], Array],
    at: Iterate,
    value: Array,
    gradient: Array,
) -> tuple[Array, "OptState"]:
    """Call the optimiser with the extra arguments that it needs.

    Optax has no way to ask which those are, and a line search refuses any but its own.
    """
    import optax

    update = optax.with_extra_args_support(optimizer).update
    update = functools.partial(update, gradient, at.memory, at.x)
    usual = {"value": value, "grad": gradient, "value_fn": loss}
    try:
        return update(**usual)
    except (TypeError, ValueError) as error:
        for extras in ({**usual, "obj_fn": loss}, {"grad_fn": lambda x, _: jax.grad(loss)(x)}):
            with contextlib.suppress(TypeError, ValueError):
                return update(**extras)
        raise error


def step_by(
    optimizer: "GradientTransformation",
    loss: Callable[[Array], Array],
    at: Iterate,
    value: Array,
    gradient: Array,
    pace: ArrayLike = 1,
) -> Iterate:
    """Take `pace` times the optimiser's step. Where the loss is not finite, go halfway back."""
    with _on_one_vector():
        change, memory = _update(optimizer, loss, at, value, gradient)
    # A line search that has arrived divides 0 by 0.
    onward = Iterate(at.x + pace * jnp.where(jnp.isfinite(change), change, 0), at.x, memory)
    back = at._replace(x=(at.x + at.last_finite) / 2)
    return choose(jnp.isfinite(value + gradient.sum()), onward, back)


class _State(NamedTuple):
    rounds: Array
    at: Iterate
    tested: Minimum


def minimise_by(optimizer: "GradientTransformation", objective: Objective, start: Point) -> Minimum:
    """Take projected steps until Newton's step is negligible, and then take that one."""

    def loss(x: Array) -> Array:
        return objective.loss(jnp.clip(x, start.lower, start.upper))

    def step(_: Array, at: Iterate) -> Iterate:
        value, slope = jax.value_and_grad(objective.loss)(at.x)
        slope = jnp.where(start._replace(x=at.x).can_descend(slope), slope, 0)
        at = step_by(optimizer, loss, at, value, slope)
        return at._replace(x=jnp.clip(at.x, start.lower, start.upper))

    def iterate(state: _State) -> _State:
        at = objective.nan_on_error(lambda at: lax.fori_loop(0, _STEPS, step, at))(state.at)
        point = start._replace(x=at.last_finite)
        here = objective.expand(point)
        newton = propose(point, here, NEAR)
        arrived = here.is_finite & newton.is_last(point.x, _TOLERANCE)
        loss = jnp.where(here.is_finite, here.loss - jnp.where(arrived, newton.fall, 0), jnp.inf)
        tested = Minimum(jnp.where(arrived, newton.x, point.x), here._replace(loss=loss), arrived)
        return _State(jnp.where(here.is_finite, state.rounds + 1, _ROUNDS), at, tested)

    x = jnp.asarray(start.x)
    nowhere = Minimum(x, Expansion.unknown(x), jnp.zeros((), bool))
    state = varying_with(_State(jnp.zeros((), int), first_iterate(optimizer, x), nowhere))
    return lax.while_loop(
        lambda s: ~s.tested.converged & (s.rounds < _ROUNDS), iterate, state
    ).tested
