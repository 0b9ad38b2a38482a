"""The size of a run, from the days that were watched and draws of those that were not."""

import math

import numpy as np

from ayujax._math._linear import covariance_root
from ayujax.fitting._inference._student import student_quantile
from ayujax.migration._counts import _diagnosis
from ayujax.migration._run._daily._draws import DRAWS, resampled, unwatched_fish
from ayujax.migration._run._daily._fit import DailyFit
from ayujax.migration._run._totals import RunEstimate, Total

# These were tuned on the even years of benchmarks/migration/run_gaps.py.
_BUSY = 1.25  # the power of s·(1 − s) that weights the upper limit, if gaps hold a share s of a run
_BRIEF = 4.0  # over the days missed, the least power of 1 − s: few days seldom hold much of a run
_WIDEST = 5.0  # ratio of the limits of a 95% interval, beyond which a total means little
_LIKELY = 0.1  # the chance that the peak was missed, from which a total is a guess
_HALF_WEEK = 3.5
_BORROWED = "The timing of the run was borrowed in part from the other years."


def _errors(known: RunEstimate, rng: np.random.Generator) -> np.ndarray | float:
    """Draw the errors of the days that were watched, from Student's law."""
    if not known.covariance.any():
        return 0.0
    errors = rng.normal(size=(DRAWS, len(known.covariance))) @ covariance_root(known.covariance).T
    freedom = min(known.whole.freedom, 1e6)
    return errors * np.sqrt(freedom / rng.chisquare(freedom, (DRAWS, 1)))


def _limits(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the ends of the central interval of draws that lie along the first axis."""
    outside = int((1 - level) / 2 * DRAWS)
    return np.sort(draws, axis=0)[[outside, -1 - outside]]


def _totals(estimates: np.ndarray, draws: np.ndarray, level: float) -> list[Total]:
    """Give each estimate the interval of its column of draws.

    The standard error is that of a normal law with the same 95% interval, since a few vast pulses
    would sway the draws' own.
    """
    lower, upper = _limits(draws, level)
    error = np.ptp(_limits(draws, 0.95), axis=0) / (2 * student_quantile(0.975, math.inf))
    columns = estimates, error, np.minimum(lower, estimates), np.maximum(upper, estimates)
    return [Total(*each) for each in np.transpose(columns).tolist()]


def _may_have_missed_the_peak(fit: DailyFit, peak: np.ndarray) -> bool:
    """Say whether the run could peak in days that are predicted before or after all the counts.

    The model leans towards a peak that was counted. So unless other years show the timing, it is
    not believed if the counts were at their highest in the week next to those days.
    """
    record, counts = fit.record, fit.record.counts
    (first, last), day = record.counted, record.periods.day[record.unwatched > 0]
    week = np.abs(counts.day - counts.day[:, None]) < _HALF_WEEK
    length = np.ptp(np.clip(counts.day[:, None] + [-_HALF_WEEK, _HALF_WEEK], first, last), axis=1)
    busiest = counts.day[np.argmax(length * (week @ counts.fish) / (week @ counts.effort))]

    def outside(time: np.ndarray, margin: float) -> np.ndarray:
        early, late = time <= first + margin, time >= last - margin
        return early & (day[0] < first) | late & (day[-1] > last)

    still_rising = outside(busiest, _HALF_WEEK) and not fit.other_years
    return bool(still_rising or outside(peak, 0).mean() > _LIKELY)


def with_unwatched_days(
    known: RunEstimate, fit: DailyFit, net_share: float, level: float
) -> RunEstimate:
    """Add the unwatched days to an estimate of the others.

    The estimate is the mean of the middle half of the draws. `net_share` is the net count for each
    fish that went upstream.
    """
    rng, record = np.random.default_rng(0), fit.record
    fish, peak = unwatched_fish(fit, rng)
    (first, last), day = record.counted, record.periods.day[record.unwatched > 0]
    beyond = (day < first) | (day > last)
    watched = 1 + (abs(known.whole.total / net_share) if net_share else 0)
    # A crew usually counts most of a run, so a draw weighs less if much of it lies beyond them.
    kept = resampled(1 - fish @ beyond / (watched + fish.sum(axis=1)))
    fish, peak = fish[kept], peak[kept]
    upstream = watched + fish.sum(axis=1)

    unseen = fish @ (net_share * record.shares[record.unwatched > 0])
    middle = unseen[np.argsort(upstream)[DRAWS // 4 : -DRAWS // 4]].mean(axis=0)
    each = np.array([day.total for day in known.days])
    draws = each + _errors(known, rng) + unseen
    gaps = np.flatnonzero(unseen.any(axis=0)).tolist()
    predicted = dict(zip(gaps, _totals((each + middle)[gaps], draws[:, gaps], level), strict=True))
    days = [predicted.get(i, total) for i, total in enumerate(known.days)]
    totals = draws.sum(axis=1, keepdims=True)
    (whole,) = _totals(known.whole.total + middle.sum(keepdims=True), totals, level)
    if not beyond.all():
        # Outages come at busy times more often than by chance, but seldom hold most of a run.
        share = (fish @ ~beyond + 0.5) / upstream
        days_missed = max(record.unwatched[record.unwatched > 0] @ ~beyond, 1)
        weights = share**_BUSY * (1 - share) ** max(_BUSY, _BRIEF / days_missed)
        _, (upper,) = _limits(totals[resampled(weights)], level)
        whole = whole._replace(upper=max(float(upper), whole.total))

    least, most = _limits(upstream, 0.95)
    peak_unseen = bool(most > 1.5 * least) and _may_have_missed_the_peak(fit, peak)
    concerns = []
    if peak_unseen or most > _WIDEST * least:
        whole = whole._replace(lower=min(whole.lower, known.whole.lower))
        concerns.append(_diagnosis.only_a_lower_bound(whole.lower, peak_unseen))
    notes = (_BORROWED,) if fit.other_years else ()
    return RunEstimate(whole, days, known.covariance, notes, tuple(concerns), draws=draws)
