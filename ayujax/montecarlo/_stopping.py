"""Stopping a run once its standard errors are small enough."""

import functools
import operator
import warnings
from typing import Any

import jax
import numpy as np

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax.montecarlo._moments import PowerSums, is_power_sums, undifferentiated

Targets = list[np.ndarray]  # the standard error wanted for each leaf of a result

_UNIT = 8192


def until_next_check(done: Any) -> Any:
    """Return how many paths to add before the standard errors are next checked.

    Checks fall at fixed counts, at most a quarter apart, so that the hardware cannot move them.
    """
    quarter = done // (4 * _UNIT)
    return (quarter + (quarter == 0)) * _UNIT


def next_check(done: int) -> int:
    """Return the first count of paths above `done` at which there is a check."""
    check = 0
    while check <= done:
        check += until_next_check(check)
    return check


def targets_for(target_error: Any, outputs: Any) -> Targets | None:
    """Return one target for each leaf of `outputs`, from one number or a pytree like them."""
    if target_error is None:
        return None
    if is_traced(target_error):
        raise InputError("target_error must be a plain number, not a traced one.")
    try:
        spread = jax.tree.leaves(jax.tree.broadcast(target_error, outputs))
        pairs = zip(spread, jax.tree.leaves(outputs), strict=True)
        targets = [np.broadcast_to(np.asarray(t, float), leaf.shape) for t, leaf in pairs]
    except (TypeError, ValueError):
        raise InputError(
            "target_error must be one number, or have the structure and shapes of the result."
        ) from None
    if not all((target > 0).all() for target in targets):
        raise InputError("target_error must be above 0. Give inf for a mean that may be left out.")
    return targets


def _moments_in(sums: Any) -> list[PowerSums]:
    leaves = jax.tree.leaves(undifferentiated(sums), is_leaf=is_power_sums)
    return [leaf for leaf in leaves if is_power_sums(leaf)]


def _within(sums: Any, targets: Targets) -> Any:
    """Say whether no error is above its target. A NaN passes, as more paths would not mend it."""
    pairs = zip(_moments_in(sums), targets, strict=True)
    beyond = [(found.squared_error_in(target) > 1).any() for found, target in pairs]
    return ~functools.reduce(operator.or_, beyond)


def reached(sums: Any, targets: Targets) -> Any:
    """Say whether to stop. A run goes on while all paths are alike, as before a rare event."""
    pairs = zip(_moments_in(sums), targets, strict=True)
    varied = [(~(found.scaled_variance <= 0) & (target < np.inf)).any() for found, target in pairs]
    return _within(sums, targets) & functools.reduce(operator.or_, varied)


def warn_if_short(sums: Any, targets: Targets, paths: int) -> None:
    if _within(sums, targets):
        return
    pairs = zip(_moments_in(sums), targets, strict=True)
    excess = max(float(np.nanmax(found.squared_error_in(target))) for found, target in pairs)
    warnings.warn(
        f"The requested standard error was not reached in {paths:,} paths. It needs about "
        f"{paths * excess:,.0f}.",
        stacklevel=2,
    )
