"""Gradient calibration of any Equinox module, with optax."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import whole_number
from ayujax._base._columns import refuse_times
from ayujax._base._errors import InputError
from ayujax._base._progress import progress_bar
from ayujax._base._types import Model, Namespace
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import Static, compiled, program, split
from ayujax._jax._random_keys import Key, generator, key_of
from ayujax._math._differences import central_differences, usual_step
from ayujax._math._expansion import Point
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._parameters._modules import Bounds, Fixed, check_start, leaves_of
from ayujax.fitting._parameters._spec import Parameter
from ayujax.fitting._result._concern import concern, verdict
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._statistics import covariance_root

M = TypeVar("M")
T = TypeVar("T")

_WINDOW = 25  # steps between checks of the stopping rule
_CUT = 0.3  # what a plateau multiplies the step size by
_MOST_WITH_ERRORS = 200  # parameters; a covariance beyond this is too large to be of use


class _Slot(NamedTuple):
    """A run of free entries with the same bounds, in the flattened leaf at `position`."""

    position: int
    first: int
    size: int
    link: Link


@dataclass(frozen=True)
class Parameters:
    """A module's free leaves as one vector with no limits."""

    slots: tuple[_Slot, ...]
    names: tuple[str, ...]

    @staticmethod
    def of(model: Model, bounds: Bounds, fixed: Fixed) -> tuple["Parameters", np.ndarray, Model]:
        """Also return where the model now stands, and the model with its fixed values set."""
        every, tree = jax.tree.flatten(model)
        slots, start = [], []
        names: list[str] = []
        for leaf in leaves_of(model, bounds, fixed):
            check_start(leaf)
            if leaf.free.any() or (leaf.value != every[leaf.position]).any():
                every[leaf.position] = leaf.value
            names += itertools.compress(leaf.names, leaf.free.flat) if leaf.free.any() else ()
            first = 0
            for (free, *ends), run in itertools.groupby(
                np.broadcast(leaf.free, leaf.lower, leaf.upper)
            ):
                size = len(list(run))
                if free:
                    lower, upper = map(float, ends)
                    link = Link.of(Parameter(leaf.name, lower, upper, scale=leaf.scale))
                    slots.append(_Slot(leaf.position, first, size, link))
                    start.append(link.coordinate(leaf.value.ravel()[first : first + size]))
                first += size
        held = jax.tree.unflatten(tree, every)
        return Parameters(tuple(slots), tuple(names)), np.concatenate(start), held

    def parts(self, x: Any, xp: Namespace = np) -> list[Any]:
        ends = np.cumsum([slot.size for slot in self.slots])
        pairs = zip(self.slots, xp.split(x, ends[:-1]), strict=True)
        return [slot.link.value(part, xp) for slot, part in pairs]

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(self.parts(x))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self.values(x + 1e-20j).imag * 1e20

    def insert(self, x: Any, model: Model, xp: Namespace = np) -> Any:
        leaves, tree = jax.tree.flatten(model)
        for slot, part in zip(self.slots, self.parts(x, xp), strict=True):
            leaf = leaves[slot.position]
            before, _, after = xp.split(leaf.ravel(), [slot.first, slot.first + slot.size])
            leaves[slot.position] = xp.concatenate([before, part, after]).reshape(leaf.shape)
        return jax.tree.unflatten(tree, leaves)


def _optimizer(chosen: Any, stochastic: bool) -> Any:
    import optax

    if chosen is None:
        return optax.adam(0.1, b1=0.7, b2=0.95) if stochastic else optax.lbfgs()
    if not (hasattr(chosen, "init") and hasattr(chosen, "update")):
        raise InputError(
            f"optimizer must be one from optax, such as optax.adam(0.1), not {chosen!r}."
        )
    return chosen


def _update(
    optimizer: Any,
    loss: Callable[[Array], Array],
    value: Array,
    gradient: Array,
    state: T,
    x: Array,
) -> tuple[Array, T]:
    """Take one step, with the extra arguments that the optimiser needs.

    Optax has no way to ask which those are, and a line search refuses any but its own.
    """
    import optax

    update = functools.partial(optax.with_extra_args_support(optimizer).update, gradient, state, x)
    usual = {"value": value, "grad": gradient, "value_fn": loss}
    try:
        return update(**usual)
    except (TypeError, ValueError) as error:
        for extras in ({**usual, "obj_fn": loss}, {"grad_fn": lambda x, _: jax.grad(loss)(x)}):
            with contextlib.suppress(TypeError, ValueError):
                return update(**extras)
        raise error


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


@dataclass(frozen=True)
class _Window:
    loss: Callable[..., Array]
    parameters: Parameters
    static: Static
    optimizer: Any
    stochastic: bool

    def value(self, x: Array, arrays: Any, key: Array) -> Array:
        model, args = self.static.join(arrays)
        value = self.loss(self.parameters.insert(x, model, jnp), *args, *[key] * self.stochastic)
        if jnp.shape(value) != ():
            raise InputError(f"The loss must be one number, but has shape {jnp.shape(value)}.")
        return jnp.asarray(value, float)

    def __call__(self, x: Array, state: Any, pace: Array, arrays: Any, words: Array) -> Any:
        optimizer = _optimizer(self.optimizer, self.stochastic)

        def step(carry: tuple[Array, Any], key: Array) -> Any:
            x, state = carry
            function = functools.partial(self.value, arrays=arrays, key=key)
            value, gradient = jax.value_and_grad(function)(x)
            with _on_one_vector():
                change, state = _update(optimizer, function, value, gradient, state, x)
            return (x + pace * change, state), (x, value, gradient)

        keys = jax.random.split(key_of(words), _WINDOW)
        return jax.lax.scan(step, (x, state), keys)


@program
def _first_state(optimizer: Any, stochastic: bool, x: Array | np.ndarray) -> Any:
    chosen = _optimizer(optimizer, stochastic)
    with _on_one_vector():
        state = chosen.init(x)
    # A weak type would change in the first step, and the loop needs one that stays.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), state)


class Descent(NamedTuple):
    start: np.ndarray
    x: np.ndarray
    loss: float
    history: np.ndarray
    converged: bool
    window: _Window
    arrays: Any


def descend(
    model: Model,
    loss: Callable[..., Array],
    args: tuple[Any, ...],
    *,
    bounds: Bounds,
    fixed: Fixed,
    key: Key | None,
    optimizer: Any = None,
    steps: int = 5000,
    tolerance: float = 1e-10,
    progress: bool | None = None,
) -> Descent:
    """Minimise until the loss has stalled at several step sizes in turn."""
    stochastic = key is not None
    parameters, x, model = Parameters.of(model, bounds, fixed)
    arrays, static = split((model, args))
    line_search = optimizer is None and not stochastic
    window = _Window(loss, parameters, static, optimizer, stochastic)
    state = _first_state(optimizer, stochastic, x)
    seeds = generator(0 if key is None else key)
    pace = np.float64(1)
    plateaus = 0
    patience = 3 if stochastic else 6
    if line_search:
        patience = 1
    inputs = (x, state, pace, arrays, np.zeros(2, np.uint32))
    run = compiled(window, *inputs, tuned=False)
    history: list[np.ndarray] = []
    best = (math.inf, x, 0.0)
    steepest = 0.0
    with progress_bar("Calibrating", steps, progress) as show:
        while plateaus < patience and len(history) * _WINDOW < steps:
            words = seeds.integers(2**32, size=2, dtype=np.uint32)
            (x, state), path = run(x, state, pace, arrays, words)  # the state may hold keys
            points, values, gradients = jax.device_get(path)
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
            is_waiting = not line_search and steepest > 0 and (points == inputs[0]).all()
            if stalled and not is_waiting:  # a schedule may begin with steps of 0
                plateaus, pace = plateaus + 1, pace * _CUT
    flat = best[2] <= max(1e-3, math.sqrt(tolerance)) * max(steepest, 1e-3 * abs(best[0]))
    converged = plateaus >= patience and flat
    return Descent(inputs[0], best[1], best[0], np.concatenate(history), converged, window, arrays)


@in_float64("calibrating the model")
def calibrate(
    model: M,
    loss: Callable[..., Array],
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Fixed = (),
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
        fixed: Names of parameters, entries ("z[0]") or whole submodules to leave as they are, or
            values by name.
        key: Marks the loss as stochastic. It gets a fresh key at each step.
        optimizer: An optax optimizer, with any schedule. It sees the free parameters as one
            vector, and is given the loss and its value if it needs them. By default L-BFGS, or
            Adam for a stochastic loss.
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
    for column in (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, np.ndarray)):
        refuse_times("args", column)
    found = descend(
        model,
        loss,
        tuple(args),
        bounds=bounds or {},
        fixed=fixed,
        key=key,
        optimizer=optimizer,
        steps=whole_number("steps", steps),
        tolerance=tolerance,
        progress=progress,
    )
    parameters = found.window.parameters
    x = found.x
    values = parameters.values(x)
    slopes = parameters.slopes(x)
    names = parameters.names
    concerns = []
    if not found.converged:
        concerns.append(_unfinished())
    on_edge = np.abs(slopes) < 1e-4 * np.abs(parameters.slopes(found.start))
    if on_edge.any():
        sides = np.where(values > parameters.values(found.start), "upper", "lower")
        concerns.append(_on_edge({names[i]: sides[i] for i in np.flatnonzero(on_edge)}))
    summary: dict[str, Any] = {
        "parameters": dict(zip(names, values.tolist(), strict=True)),
        "standard_errors": dict.fromkeys(names, math.nan),
        "covariance": np.empty((0, 0)),
    }
    statistics = {"loss": found.loss, "steps": len(found.history)}
    if likelihood and len(names) <= _MOST_WITH_ERRORS:
        hessian = _hessian(found.window, jnp.asarray(found.x), found.arrays)
        root = covariance_root(np.asarray(hessian)[np.ix_(~on_edge, ~on_edge)])
        spread = np.full((len(names), len(root)), np.nan)
        spread[~on_edge] = slopes[~on_edge, None] * root
        summary["covariance"] = np.where(on_edge, np.nan, spread @ spread.T)
        errors = np.sqrt(np.diag(summary["covariance"])).tolist()
        summary["standard_errors"] = dict(zip(names, errors, strict=True))
        statistics["log_likelihood"] = -found.loss
        if np.isnan(root).any():
            concerns.append(_undetermined(names))
    fitted = jax.tree.map(
        lambda leaf: np.asarray(leaf) if eqx.is_inexact_array(leaf) else leaf,
        parameters.insert(x, found.window.static.join(found.arrays)[0]),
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


@program
def _hessian(window: _Window, x: Array, arrays: Any) -> Array:
    """It is from differences, since diffrax's default adjoint has no forward mode."""
    gradient = jax.grad(lambda x: window.value(x, arrays, jax.random.key(0)))
    _, hessian = central_differences(gradient, Point.anywhere(x), usual_step(x))
    return (hessian + hessian.T) / 2


@concern("not-converged", "not-converged")
def _unfinished() -> str:
    return (
        "The calibration did not converge. Raise steps, start nearer the optimum, or add bounds "
        "that keep the loss finite."
    )


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str]) -> str:
    return f"The fit ran to a bound of {', '.join(list(edges)[:10])}."


@concern("parameters-unidentified", "unidentified")
def _undetermined(names: Sequence[str]) -> str:
    return "The data do not determine every parameter."
