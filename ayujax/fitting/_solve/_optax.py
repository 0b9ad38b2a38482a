"""Descent by any optax optimiser, with the limits and the test of convergence of our own."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._solve._levenberg_marquardt import NEAR, Minimum, propose
from ayujax.fitting._solve._objective import Objective

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_STEPS = 20  # between two tests of convergence
_ROUNDS = 1000
_TOLERANCE = 1e-5  # in the log-likelihood, or a two-hundredth of a standard error


class _State(NamedTuple):
    rounds: Array
    x: Array
    optimizer: "OptState"
    tested: Minimum


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be None or one from optax, such as optax.lbfgs(), not {optimizer!r}."
        )


def minimise_by(optimizer: "GradientTransformation", objective: Objective, start: Point) -> Minimum:
    """Take projected steps until Newton's step is negligible, and then take that one."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def loss(x: Array) -> Array:
        return objective.loss(jnp.clip(x, start.lower, start.upper))

    def step(_: Array, state: tuple[Array, "OptState"]) -> tuple[Array, "OptState"]:
        x, memory = state
        value, slope = jax.value_and_grad(objective.loss)(x)
        slope = jnp.where(start._replace(x=x).can_descend(slope), slope, 0)
        change, memory = optimizer.update(slope, memory, x, value=value, grad=slope, value_fn=loss)
        # A line search that has arrived divides 0 by 0.
        return jnp.clip(x + jnp.where(jnp.isfinite(change), change, 0), *start[1:]), memory

    def iterate(state: _State) -> _State:
        steps = objective.nan_on_error(lambda *state: lax.fori_loop(0, _STEPS, step, state))
        x, memory = steps(state.x, state.optimizer)
        here = objective.expand(start._replace(x=x))
        newton = propose(start._replace(x=x), here, NEAR)
        arrived = here.is_finite & newton.is_last(x, _TOLERANCE)
        loss = jnp.where(here.is_finite, here.loss - jnp.where(arrived, newton.fall, 0), jnp.inf)
        tested = Minimum(jnp.where(arrived, newton.x, x), here._replace(loss=loss), arrived)
        return _State(jnp.where(here.is_finite, state.rounds + 1, _ROUNDS), x, memory, tested)

    x = jnp.asarray(start.x)
    nowhere = Minimum(x, Expansion.unknown(x), jnp.zeros((), bool))
    state = varying_with(_State(jnp.zeros((), int), x, optimizer.init(x), nowhere))
    return lax.while_loop(
        lambda s: ~s.tested.converged & (s.rounds < _ROUNDS), iterate, state
    ).tested
