"""Gradient calibration of any Equinox module, with optax."""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import whole_number
from ayujax._errors import InputError
from ayujax._programs import Static, compiled, split
from ayujax._progress import progress_bar
from ayujax._random_keys import Key, generator
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Concern, Fit, verdict
from ayujax.fitting._parameters import Bounds, Parameters
from ayujax.fitting._statistics import covariance_root, estimates

M = TypeVar("M")

_WINDOW = 25  # steps between checks of the stopping rule
_CUT = 0.3  # what a plateau multiplies the step size by
_MOST_WITH_ERRORS = 200  # parameters; a covariance beyond this is too large to be of use


@functools.cache
def _default_optimizer(stochastic: bool) -> Any:
    import optax

    return optax.adam(0.1, b1=0.7, b2=0.95) if stochastic else optax.lbfgs()


@dataclass(frozen=True)
class _Window:
    loss: Callable[..., Array]
    parameters: Parameters
    static: Static
    optimizer: Any
    stochastic: bool

    def value(self, x: Array, arrays: Any, key: Array) -> Array:
        model, args = self.static.join(arrays)
        value = self.loss(self.parameters.insert(x, model), *args, *[key] * self.stochastic)
        if jnp.shape(value) != ():
            raise InputError(f"The loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, float)

    def __call__(self, x: Array, state: Any, pace: Array, arrays: Any, words: Array) -> Any:
        import optax

        update = optax.with_extra_args_support(self.optimizer).update

        def step(carry: tuple[Array, Any], key: Array) -> Any:
            x, state = carry
            function = functools.partial(self.value, arrays=arrays, key=key)
            value, gradient = jax.value_and_grad(function)(x)
            change, state = update(
                gradient, state, x, value=value, grad=gradient, value_fn=function
            )
            return (x + pace * change, state), (x, value, gradient)

        keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), _WINDOW)
        return jax.lax.scan(step, (x, state), keys)


class Descent(NamedTuple):
    start: np.ndarray
    x: np.ndarray
    loss: float
    history: np.ndarray
    converged: bool
    window: _Window
    arrays: Any


def descend(
    model: Any,
    loss: Callable[..., Array],
    args: tuple[Any, ...],
    *,
    bounds: Bounds,
    fixed: Collection[str],
    key: Key | None,
    optimizer: Any = None,
    steps: int = 5000,
    tolerance: float = 1e-10,
    progress: bool | None = None,
    one_core: bool = False,
) -> Descent:
    """Minimise until the loss has stalled at several step sizes in turn."""
    stochastic = key is not None
    parameters, x = Parameters.of(model, bounds, fixed)
    arrays, static = split((model, args))
    line_search = optimizer is None and not stochastic
    window = _Window(
        loss, parameters, static, optimizer or _default_optimizer(stochastic), stochastic
    )
    state = jax.tree.map(np.asarray, window.optimizer.init(jnp.asarray(x)))
    seeds = generator(0 if key is None else key)
    pace, plateaus = np.float64(1), 0
    patience = 1 if line_search else 3 if stochastic else 6
    inputs = (x, state, pace, arrays, np.zeros(2, np.uint32))
    run = compiled(window, *inputs, tuned=one_core)
    history: list[np.ndarray] = []
    best, steepest = (math.inf, x, 0.0), 0.0
    with progress_bar("Calibrating", steps, progress) as show:
        while plateaus < patience and len(history) * _WINDOW < steps:
            words = seeds.integers(2**32, size=2, dtype=np.uint32)
            (x, state), (points, values, gradients) = jax.device_get(
                run(x, state, pace, arrays, words)
            )
            sound = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
            if not history and not sound[0]:
                raise InputError(
                    "The loss or its gradient is not finite at the starting model. Change the "
                    "start, or add bounds."
                )
            slopes = np.abs(gradients[sound]).max(axis=1)
            steepest = steepest or float(slopes[0])
            if stochastic and sound.all():
                best = float(values.mean()), points.mean(axis=0), 0.0
            elif sound.any() and values[sound].min() <= best[0]:
                i = values[sound].argmin()
                best = float(values[sound][i]), points[sound][i], float(slopes[i])
            history.append(values[sound])
            show(len(history) * _WINDOW)
            if not sound.all():  # a line search breaks down only once it has nowhere left to go
                plateaus = int(line_search)
                break
            before = history[-2] if len(history) > 1 else np.array([np.inf])
            if stochastic:
                stalled = before.mean() - values.mean() < values.std() / math.sqrt(_WINDOW)
            else:
                stalled = before.min() - values.min() <= tolerance * abs(values.min()) + 1e-25
            if stalled:
                plateaus, pace = plateaus + 1, pace * _CUT
    flat = best[2] <= max(1e-3, math.sqrt(tolerance)) * max(steepest, 1e-3 * abs(best[0]))
    converged = plateaus >= patience and flat
    return Descent(inputs[0], best[1], best[0], np.concatenate(history), converged, window, arrays)


@in_float64
def calibrate(
    model: M,
    loss: Callable[..., Array],
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Collection[str] = (),
    key: Key | None = None,
    optimizer: Any = None,
    steps: int = 5000,
    tolerance: float = 1e-10,
    likelihood: bool = False,
    progress: bool | None = None,
) -> Fit[M]:
    """Fit any Equinox module to any differentiable loss.

    Parameters are the module's floating-point leaves, named by their paths ("clock.eps").

    Args:
        model: The starting point.
        loss: `loss(model, *args)`, or `loss(model, *args, key)` when `key` is given.
        bounds: (lower, upper) by name, with None for no limit. ayujax's own models keep their
            positive parameters positive without being told.
        fixed: Names of parameters, or of whole submodules, to leave as they are.
        key: Marks the loss as stochastic. It gets a fresh key at each step.
        optimizer: Any optax optimizer. By default L-BFGS, or Adam for a stochastic loss.
        steps: The most steps to take. A fit that needs more has status "not-converged".
        tolerance: A deterministic loss has stalled when 25 steps lower it by less than this
            share; a stochastic one, when they lower it by less than its standard error. Each
            stall shrinks the steps, and a few stalls end the fit.
        likelihood: Whether the loss is a negative log-likelihood. If so, its Hessian gives
            standard errors; otherwise they are NaN.
        progress: By default a bar appears once the fit has lasted two seconds.
    """
    if likelihood and key is not None:
        raise InputError("Standard errors need a deterministic likelihood. Drop key or likelihood.")
    found = descend(
        model,
        loss,
        tuple(args),
        bounds=bounds or {},
        fixed=[fixed] if isinstance(fixed, str) else fixed,
        key=key,
        optimizer=optimizer,
        steps=whole_number("steps", steps),
        tolerance=tolerance,
        progress=progress,
    )
    parameters, x = found.window.parameters, jnp.asarray(found.x)
    values, slopes = np.asarray(parameters.values(x)), _slopes(parameters, x)
    names, concerns = parameters.names, []
    if not found.converged:
        advice = "Raise steps, start nearer the optimum, or add bounds that keep the loss finite."
        concerns.append(Concern("not-converged", f"The calibration did not converge. {advice}"))
    on_edge = parameters.bounded & (
        np.abs(slopes) < 1e-4 * np.abs(_slopes(parameters, found.start))
    )
    if on_edge.any():
        listed = ", ".join(np.array(names)[on_edge][:10])
        concerns.append(Concern("edge", f"The fit ran to a bound of {listed}."))
    summary: dict[str, Any] = {
        "parameters": dict(zip(names, values.tolist(), strict=True)),
        "standard_errors": dict.fromkeys(names, math.nan),
        "covariance": np.empty((0, 0)),
    }
    statistics = {"loss": found.loss, "steps": len(found.history)}
    if likelihood and len(names) <= _MOST_WITH_ERRORS:
        root = covariance_root(_hessian(found)[np.ix_(~on_edge, ~on_edge)])
        gradients = dict(zip(names, np.diag(slopes)[:, ~on_edge], strict=True))
        summary = estimates(summary["parameters"], gradients, root, names, [], {})
        statistics["log_likelihood"] = -found.loss
        if np.isnan(root).any():
            concerns.append(Concern("unidentified", "The data do not determine every parameter."))
    fitted = jax.tree.map(
        lambda leaf: np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf,
        parameters.insert(x, model),
    )
    return Fit(
        name=type(model).__name__,
        model=fitted,
        n=max((len(a) for a in jax.tree.leaves(args) if eqx.is_array(a) and a.ndim), default=0),
        statistics=statistics,
        history=found.history,
        **summary,
        **verdict(concerns),
    )


def _slopes(parameters: Parameters, x: Any) -> np.ndarray:
    return np.asarray(jax.jvp(parameters.values, (jnp.asarray(x),), (jnp.ones(len(x)),))[1])


def _hessian(found: Descent) -> np.ndarray:
    """By differences of the gradient, since diffrax's default adjoint has no forward mode."""
    gradient = jax.jit(jax.grad(found.window.value))
    key = jax.random.key(0)
    columns = [
        gradient(found.x + h, found.arrays, key) - gradient(found.x - h, found.arrays, key)
        for h in 1e-4 * np.eye(len(found.x))
    ]
    hessian = np.array(columns) / 2e-4
    return (hessian + hessian.T) / 2
