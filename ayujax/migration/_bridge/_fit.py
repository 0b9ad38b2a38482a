"""The public functions that fit a normalised bridge to daily counts."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from ayujax._base._errors import InputError, check_choice
from ayujax._jax._precision import in_float64
from ayujax._jax._random_keys import Key, generator
from ayujax._jax._threads import on_cores
from ayujax.fitting._result._concern import Concern, matching, not_converged, verdict
from ayujax.fitting._result._fit import Fit, Scales
from ayujax.fitting._result._statistics import likelihood_statistics, with_akaike_weights
from ayujax.migration._bridge._arguments import DayArguments
from ayujax.migration._bridge._common import CLOCKS, BridgeEstimate, ClockFamily
from ayujax.migration._bridge._likelihood_fit import by_likelihood, unpinned
from ayujax.migration._bridge._moments_fit import by_moments, resamples
from ayujax.migration._bridge._simulated_fit import by_simulation
from ayujax.migration._bridge._synthetic import BridgeEstimation
from ayujax.migration._counts import _diagnosis
from ayujax.migration._counts._days import DailyCounts
from ayujax.migration._process._cir_bridge import CIRBridge

Method = Literal["simulated", "moments", "likelihood"]


def _concerns(days: DailyCounts, clock: ClockFamily, estimate: BridgeEstimate) -> Iterator[Concern]:
    """Yield everything that may make this estimate misleading."""
    yield from estimate.concerns
    if estimate.sigma_at_limit:
        yield _diagnosis.at_limit("sigma", estimate.values[2])
    yield from matching(days.warnings, days._concerns)
    if not estimate.converged:
        yield not_converged()
    if len(days) < 10:
        yield _diagnosis.too_few_days(len(days), 10)
    value = estimate.values[1]
    (_, clock_error, sigma_error) = np.sqrt(np.abs(np.diag(estimate.log_covariance)))
    if clock.at_limit(value):
        yield _diagnosis.at_limit(clock.parameter, value)
    elif not clock_error < np.log(4):
        yield _diagnosis.undetermined([clock.parameter])
    if not sigma_error < 0.5:
        yield _diagnosis.undetermined(["sigma"])


def _by_likelihood(days: DailyCounts, clock: ClockFamily, start: np.ndarray) -> Fit[CIRBridge]:
    optimum = by_likelihood(days, clock, start)
    values, errors = np.array([(optimum.values[n], optimum.errors[n]) for n in clock.names]).T
    approximate = _diagnosis.approximate_likelihood()
    estimate = BridgeEstimate(values, np.diag(errors / values) ** 2, True, concerns=(approximate,))
    settings = {"method": "likelihood", "interval": days.interval}
    return optimum.fit(clock.name, _concerns(days, clock, estimate), settings=settings)


@in_float64("fitting the bridge")
def fit(
    days: DailyCounts,
    *,
    model: Literal["one-sided", "two-sided"] = "two-sided",
    method: Method = "simulated",
    key: Key = 0,
) -> Fit[CIRBridge]:
    """Fit the normalised bridge to the result of `daily_counts`.

    Args:
        days: The counts of each day, from `daily_counts` or `simulate_counts`.
        model: The clock: "one-sided" (a, c, sigma) or "two-sided" (a, eps, sigma).
        method: "simulated" matches the counts to simulated ones that pass through the same
            intervals, gaps, counting noise and division by the day's total. "moments" is the
            paper's least squares, which ignores those steps and so gives a biased sigma.
            "likelihood" maximises the filter's approximate likelihood of each day given its
            total. It has an AICc and profiles, and its posterior rests on that same likelihood,
            but with hundreds of fish a day its sigma can be off by a sixth.
        key: The seed of the simulations, and of the resampling behind the standard errors.

    Returns:
        A `Fit` whose model is a `CIRBridge`. Its time runs from sunrise (0) to sunset (1), and its
        X is the share of a day's fish that pass in ten minutes.
    """
    if not isinstance(days, DailyCounts):
        raise InputError("Arrange the log with ayujax.migration.daily_counts first.")
    check_choice("migration model", model, CLOCKS)
    check_choice("method", method, get_args(Method))
    if len(days) < 3:
        raise InputError(f"Only {len(days)} usable days, and a fit needs at least 3.")
    clock = CLOCKS[model]
    rng = generator(key, 1)
    weights, linearisation = resamples(len(days), rng), None
    estimate = by_moments(days, clock, weights)
    if method == "likelihood":
        return _by_likelihood(days, clock, estimate.values)
    if method == "simulated":
        estimate, linearisation = by_simulation(days, clock, estimate.values, rng)
    else:
        estimate = estimate._replace(concerns=(_diagnosis.biased_method(),))
    names, (errors, covariance) = clock.names, estimate.uncertainty(clock)
    return Fit(
        name=model,
        model=clock.bridge(*estimate.values.tolist()),
        n=len(days),
        statistics={"days": len(days), **estimate.statistics},
        settings={"method": method, "interval": days.interval},
        history=estimate.history,
        parameters=dict(zip(names, estimate.values.tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        covariance=covariance,
        _scales=Scales(frozenset(names)),
        _estimation=BridgeEstimation(
            DayArguments.of(days), clock, estimate.values, weights, linearisation
        ),
        **verdict(_concerns(days, clock, estimate)),
    )


@in_float64("fitting bridges")
def compare(
    days: DailyCounts, *, method: Method = "simulated", key: Key = 0
) -> list[Fit[CIRBridge]]:
    """Fit the bridge with the one-sided and with the two-sided clock, and return both fits.

    With the method "likelihood", their statistics also hold "unpinned_aicc". That is the AICc, on
    the same counts, of the same diffusion with no pin and a free daily rhythm.

    Args:
        days, method, key: As for `fit`.
    """
    clocks: tuple[Literal["one-sided", "two-sided"], ...] = ("one-sided", "two-sided")
    fits = list(on_cores(lambda name: fit(days, model=name, method=method, key=key), clocks))
    if method != "likelihood":
        return fits
    free = unpinned(days)
    rival = likelihood_statistics(free.log_likelihood, free.k, free.n)["aicc"]
    more = {"unpinned_aicc": rival if free.converged else math.nan}
    return [
        dataclasses.replace(f, statistics={**f.statistics, **more})
        for f in with_akaike_weights(fits)
    ]
