"""Gradient calibration of any Equinox module, and the `Fit` that describes it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ayujax._base._checks import is_traced, parameter, whole_number
from ayujax._base._columns import refuse_times
from ayujax._base._errors import InputError
from ayujax._base._progress import progress_bar
from ayujax._base._text import listed
from ayujax._base._types import Model
from ayujax._jax._precision import in_float64, x64_enabled
from ayujax._jax._random_keys import Key, generator
from ayujax.fitting._calibrate._descent import Descent, End
from ayujax.fitting._calibrate._program import MOST_DENSE, Program, traced
from ayujax.fitting._calibrate._vector import FreeParameters
from ayujax.fitting._parameters._modules import Bounds, Fixed
from ayujax.fitting._result._concern import Concern, concern, verdict
from ayujax.fitting._result._fit import Fit, M
from ayujax.fitting._result._status import on_edge, undetermined
from ayujax.fitting._solve._optax import check_optimizer

if TYPE_CHECKING:
    from optax import GradientTransformation


def calibrate(
    model: M,
    loss: Callable[..., Array],
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Fixed = (),
    key: Key | None = None,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 5000,
    tolerance: float | None = None,
    likelihood: bool = False,
    progress: bool | None = None,
) -> Fit[M]:
    """Fit any Equinox module to any differentiable loss.

    Parameters are the module's floating-point leaves, named by their paths ("clock.eps"). Optax
    brings them near the optimum, and Newton's steps finish. The fit has converged when the expected
    gradient is 0 within its own noise. The search is local, and steps around any point where a
    solver fails. It runs in float64, unless that would break the loss or change its random numbers.

    Args:
        model: The starting point.
        loss: `loss(model, *args)`, or `loss(model, *args, key)` when `key` is given.
        args: The data, or anything else that the loss takes after the model.
        bounds: (lower, upper) by name, with None for no limit. ayujax's own models keep their
            positive parameters positive without being told.
        fixed: Names of parameters, entries ("z[0]") or whole submodules to leave as they are, or
            values by name.
        key: Marks the loss as stochastic. It gets a fresh key at each step, and its mean over the
            keys is minimised. `statistics["simulation_error[K]"]` is then the standard deviation
            that the estimate of K would have over other values of `key`.
        optimizer: An optax optimizer, with any schedule. It sees the free parameters as one vector,
            and is given the loss and its value if it needs them. By default L-BFGS, or Adam for a
            stochastic loss, in coordinates that follow the curvature of the loss.
        steps: The most gradients to take, apart from those that measure the curvature. A fit that
            needs more to converge has status "not-converged".
        tolerance: The share of the loss that is not worth another step, by default 1e-10. For a
            stochastic loss it is the error of simulation to aim for while `steps` last, as a share
            of each parameter, and by default 0.01.
        likelihood: Whether the loss is a negative log-likelihood. If so, its Hessian gives standard
            errors; otherwise they are NaN.
        progress: By default a bar appears once the fit has lasted two seconds.

    Returns:
        The fit, whose `model` is the calibrated module. Check its `status` before you use it.
    """
    if likelihood and key is not None:
        raise InputError("Standard errors need a deterministic likelihood. Drop key or likelihood.")
    if is_traced(model, args, key):
        raise InputError(
            "The model or the data is being traced. Inside jit, vmap and grad, use fitting.solve."
        )
    for column in (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, np.ndarray)):
        refuse_times("args", column)
    check_optimizer(optimizer)
    steps = whole_number("steps", steps)
    usual = 1e-10 if key is None else 0.01
    share = float(parameter("tolerance", usual if tolerance is None else tolerance, at_least=0))
    users_x64 = x64_enabled()

    @in_float64("calibrating the model")
    def run(model: Model, args: tuple[Any, ...], progress: bool | None) -> Fit:
        free = FreeParameters.of(model, bounds or {}, fixed)
        function, start = traced(loss, free, args, key is not None, users_x64)
        with (
            jax.enable_x64(function.x64),
            np.errstate(all="ignore"),
            progress_bar("Calibrating", steps, progress) as show,
        ):
            rng = generator(0 if key is None else key)
            program = Program(function, optimizer, free.start, rng)
            descent = Descent(program, optimizer is None, steps, share, show)
            end = descent.run(free.start)
            rows = (len(a) for a in jax.tree.leaves(args) if eqx.is_array(a) and a.ndim)
            return _fit(free._replace(model=start), descent, end, likelihood, max(rows, default=0))

    return run(model, tuple(args), progress=progress)


def _fit(free: FreeParameters, descent: Descent, end: End, likelihood: bool, n: int) -> Fit:
    at, values, slopes = end.at, free.links.values(end.x), free.links.slopes(end.x)
    is_known = at.free & ~end.undetermined & end.converged
    statistics = {"loss": at.loss, "steps": descent.steps}
    errors, covariance = np.full(len(values), math.nan), np.empty((0, 0))
    is_vague = np.zeros_like(is_known)
    if likelihood and len(values) <= MOST_DENSE:
        is_known &= not end.undetermined.any()
        spread = np.where(is_known[:, None], slopes[:, None] * at.root, math.nan)
        covariance = spread @ spread.T
        errors = np.sqrt(np.diag(covariance))
        is_vague = free.links.is_log & (errors > abs(slopes))
    if likelihood:
        statistics["log_likelihood"] = -at.loss
    if at.program.loss.is_noisy:
        noise = np.where(is_known, abs(slopes) * at.simulation_error, math.nan).tolist()
        statistics |= {f"simulation_error[{k}]": v for k, v in zip(free.names, noise, strict=True)}
    model = free.insert(values, free.model)
    return Fit(
        name=type(model).__name__,
        model=jax.tree.map(lambda a: np.asarray(a) if eqx.is_inexact_array(a) else a, model),
        parameters=dict(zip(free.names, values.tolist(), strict=True)),
        standard_errors=dict(zip(free.names, errors.tolist(), strict=True)),
        covariance=covariance,
        statistics=statistics,
        n=n,
        history=np.array(descent.history),
        **verdict(_concerns(free, end, is_vague, likelihood)),
    )


def _concerns(
    free: FreeParameters, end: End, is_vague: np.ndarray, likelihood: bool
) -> Iterator[Concern]:
    at, links, values = end.at, free.links, free.links.values(end.x)

    def named(marked: np.ndarray, entries: np.ndarray = values) -> dict[str, Any]:
        return {free.names[i]: entries[i].item() for i in np.flatnonzero(marked)}

    if not at.has_slope.all():
        yield _no_slope(list(named(~at.has_slope)))
    if not end.converged:
        yield _unfinished(list(named(end.undetermined)))
        return
    rises = at.outward * links.scale > 0
    is_endless = end.is_endless
    if vague := named(end.undetermined | is_vague | is_endless):
        unbounded = named(is_endless, np.where(rises, "above", "below"))
        singular = likelihood and bool(end.undetermined.any())
        yield undetermined(list(vague), vague, unbounded, singular)
    if (is_on_edge := (at.outward != 0) & ~is_endless).any():
        bounds = links.anchor + links.scale * (at.outward > 0)
        edges = named(is_on_edge, np.where(rises, "upper", "lower"))
        yield on_edge(edges, named(is_on_edge, bounds))


@concern("not-converged", "not-converged")
def _unfinished(names: Sequence[str]) -> str:
    advice = "Raise steps, start nearer the optimum, or add bounds that keep the loss finite."
    if names:
        advice = (
            f"The noise of the loss hides the best value of {listed(names)}. Simulate more paths, "
            "raise steps or start nearer the optimum. If parameters trade against others, fix one."
        )
    return f"The calibration did not converge, so these values are not estimates. {advice}"


@concern("no-slope", "unidentified")
def _no_slope(names: Sequence[str]) -> str:
    return (
        f"The loss has no slope in {listed(names)}, so the calibration cannot estimate that. A "
        "gradient does not pass through a count such as jax.random.poisson, an indicator such as "
        "x > limit, or a rounding. Use the count's mean or a smooth step such as jax.nn.sigmoid in "
        "its place. Otherwise the loss does not use the parameter, or is flat this far from the "
        "optimum: fix it, or start elsewhere."
    )
