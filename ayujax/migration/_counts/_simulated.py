"""Simulations of what a counter would see of a bridge: whole fish, in intervals with gaps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, observations, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, generator, key_words
from ayujax.migration._counts._days import ByDay, DailyCounts
from ayujax.migration._process._cir_bridge import CIRBridge
from ayujax.migration._process._simulate import scan_steps
from ayujax.montecarlo._stream import check_stored, each_path


def interval_shares(
    bridge: CIRBridge, edges: Array, watched: Array, key: Array, path: Array, steps: int
) -> Array:
    """Return each interval's share of the fish counted, along one path for each row of `edges`."""
    integrals = scan_steps(bridge, steps, key, path, lambda _, integral: integral).T
    before = jnp.cumsum(integrals, axis=1) - integrals
    step = jnp.minimum(edges * steps, steps - 1).astype(jnp.int32)
    whole, part = (jnp.take_along_axis(v, step, axis=1) for v in (before, integrals))
    passed = jnp.maximum(jnp.diff(whole + (edges * steps - step) * part, axis=1), 0) * watched
    return passed / passed.sum(axis=1, keepdims=True)


@program
def _all_shares(bridge: CIRBridge, edges: ByDay, watched: ByDay, key: Array, steps: int) -> Array:
    def block(path: Array) -> Array:
        return interval_shares(bridge, edges[path], watched[path], key, path, steps)

    return each_path(block, len(edges))


def _check_bridge(bridge: CIRBridge, *others: object) -> None:
    """Refuse a bridge that has no fish, and any argument that is being traced."""
    if is_traced(bridge, others):
        raise InputError(
            "Whole fish are drawn in NumPy, so this cannot be called on traced values. Under jit, "
            "vmap or grad, draw counts with a fit's `simulate(key)`, or paths with sample_paths."
        )
    with jax.core.eval_context():
        at_noon = bridge.mean(float(bridge.horizon) / 2) if isinstance(bridge, CIRBridge) else 0
        if not float(at_noon) > 0:
            raise InputError("Counts need a CIRBridge with a positive source a.")


@in_float64("simulating counts")
def simulate_counts(
    bridge: CIRBridge,
    days: DailyCounts | ArrayLike,
    *,
    key: Key,
    repeats: int = 1,
    daylight: float = 720.0,
    interval: float = 10.0,
    steps: int = 1000,
) -> DailyCounts:
    """Simulate days of counts, in which each day's fish fall at random along one path.

    Args:
        bridge: The model of a day's passage.
        days: Observed days, whose totals, intervals and gaps are copied; or a row with the number
            of fish on each day.
        key: A seed or a JAX key.
        repeats: How many times to simulate each day.
        daylight, interval: The minutes from sunrise to sunset, and in each count. They are used
            only if `days` is a row of totals.
        steps: The number of time steps in each path.

    Returns:
        Days like those of `daily_counts`, with counts of the shape (repeats·days, intervals).
    """
    _check_bridge(bridge, days, key, repeats, daylight, interval, steps)
    if not isinstance(days, DailyCounts):
        totals = observations("The daily total", days, at_least=1).round()
        parameter("daylight", daylight, above=0, at_most=1440)
        parameter("interval", interval, at_least=1, at_most=daylight)
        edges = np.minimum(np.arange(math.ceil(daylight / interval) + 1) * interval / daylight, 1)
        counts = np.zeros((len(totals), len(edges) - 1))
        counts[:, 0] = totals
        days = DailyCounts(
            dates=np.arange(len(totals)).astype("datetime64[D]"),
            counts=counts,
            edges=np.tile(edges, (len(totals), 1)),
            daylight=np.full(len(totals), float(daylight)),
            interval=float(interval),
        )
    check_stored(days.counts.size * whole_number("repeats", repeats), "fewer repeats")
    rows = np.tile(np.arange(len(days)), repeats)
    watched = ~np.isnan(days.counts[rows])
    steps = whole_number("steps", steps)
    edges = days.edges[rows]
    with jax.core.eval_context():  # so that a caller's jit does not trace these concrete values
        share = np.asarray(_all_shares(bridge, edges, watched, key_words(key), steps))
        rng = generator(key)
    fish = rng.multinomial(days.totals[rows].astype(np.int64), share * (1 - 1e-13))
    return DailyCounts(
        dates=days.dates[rows],
        counts=np.where(watched, fish, np.nan),
        edges=days.edges[rows],
        daylight=days.daylight[rows],
        interval=days.interval,
        notes=("Simulated counts.",),
    )


class PartialCountError(NamedTuple):
    """The relative errors of a day's total, for each number of minutes counted in an hour."""

    minutes: np.ndarray
    rms: np.ndarray
    median: np.ndarray
    lower: np.ndarray  # the 5% quantile
    upper: np.ndarray  # the 95% quantile


@program
def _by_minute_of_hour(bridge: CIRBridge, key: Array, minutes: int, paths: int) -> Array:
    """Return each simulated day's share of fish in each of the 60 minutes past the hour."""

    def block(path: Array) -> Array:
        integrals = scan_steps(bridge, 2 * minutes, key, path, lambda _, integral: integral)
        hours = jnp.pad(integrals, ((0, -2 * minutes % 120), (0, 0))).reshape(-1, 60, 2, len(path))
        return (hours.sum(axis=(0, 2)) / integrals.sum(axis=0)).T

    return each_path(block, paths)


@in_float64("finding the error of partial counts")
def partial_count_error(
    bridge: CIRBridge,
    minutes: Sequence[int] = (5, 10, 15, 20, 30, 45),
    *,
    key: Key,
    total: int | None = None,
    daylight: float = 720.0,
    paths: int = 20_000,
) -> PartialCountError:
    """Find the error of a day's total if fish are counted for only m minutes of each hour.

    The count starts at the same minute of every hour, chosen at random, and is multiplied by
    60/m. That is unbiased, but bursts make it far noisier than counting noise alone would.

    Args:
        bridge: The model of a day's passage.
        minutes: The values of m to try.
        key: A seed or a JAX key.
        total: Fish in the day. By default so many that counting noise does not matter.
        daylight: Minutes from sunrise to sunset.
        paths: The number of days to simulate.

    Returns:
        For each m, the root mean square (`rms`), the `median`, and the 5% and 95% quantiles
        (`lower` and `upper`) of the error, as shares of the day's true total.
    """
    _check_bridge(bridge, minutes, key, total, daylight, paths)
    counted = np.array([whole_number("minutes", m, most=60) for m in np.atleast_1d(minutes)])
    length = round(float(parameter("daylight", daylight, at_least=60, at_most=1440)))
    check_stored(60 * whole_number("paths", paths, least=2), "fewer paths")
    with jax.core.eval_context():
        share = np.asarray(_by_minute_of_hour(bridge, key_words(key), length, int(paths)))
        rng = generator(key)
    order = (rng.integers(60, size=(len(share), 1)) + np.arange(60)) % 60
    seen = np.minimum(np.take_along_axis(share, order, axis=1).cumsum(axis=1)[:, counted - 1], 1)
    if total is not None:
        seen = rng.binomial(whole_number("total", total), seen) / total
    error = seen * 60 / counted - 1
    median, lower, upper = np.quantile(error, [0.5, 0.05, 0.95], axis=0)
    return PartialCountError(counted, np.sqrt(np.mean(error**2, axis=0)), median, lower, upper)
