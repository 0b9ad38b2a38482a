"""The paragraph that says how a run was estimated, for a paper or an agency's report."""

from ayujax._base._text import listed
from ayujax._version import __version__
from ayujax.fitting._result._fit import arguments_of
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._season import Season


def _of_hours(effect: str) -> str:
    return (
        "Upstream passage was modelled as a rate S(day)·D(time of day)·X(t)·G(t)"
        f"{effect}, where ln S is a cubic spline with 16 coefficients, ln D has 4 daily harmonics, "
        "X is a stationary Cox-Ingersoll-Ross process with mean 1 (Cox et al. 1985; for fish "
        "counts, Yoshioka's CIR bridge without its pin), and G is gamma noise with mean 1. Given "
        "the rate, schools arrive as a Poisson process. Parameters were estimated by maximising a "
        "weakly penalised likelihood of one-step negative binomial forecasts from a gamma filter "
        "(West et al. 1985). A day's fish are the net count plus the smoothed prediction for the "
        "time not watched. Gaps of up to 4 hours were scaled so that the model reproduces the "
        "expanded counts, and their variance to the observed forecast errors. The interval allows "
        "for the uncertainty of the process, the counts and the parameters."
    )


def _of_days(effect: str, borrowed: bool) -> str:
    timing = " That on the curve's timing came from the other years." * borrowed
    return (
        "Days with no count were predicted from a Poisson model of each day's upstream passage. "
        f"Its rate is a curve that rises and falls once{effect}, times skewed lognormal pulses "
        "with first-order autocorrelation. The likelihood came from a normal filter with "
        f"Gauss-Hermite quadrature, and the parameters had weak priors.{timing} The parameters "
        "and the missing days were drawn from their posterior, and the estimate is the mean of "
        "the middle half of the draws. Draws were weighted so that days beyond the counts seldom "
        "hold most of the run, and the upper limit allows for outages that fall at busy times."
    )


def _model(season: Season) -> str:
    assert season.fit
    covariates = list(season._watches.covariates)
    effect = f", times a log-linear effect of {listed(covariates)}" * bool(covariates)
    parts = [] if season._watches.are_daily else [_of_hours(effect)]
    days = arguments_of(season.fit, WatchArguments).days
    if days and days.record.unwatched.any():
        parts.append(_of_days(effect, days.other_years > 0))
    return " ".join(parts) or "The run is the sum of a complete series of counts."


def _stratified(season: Season) -> str:
    return (
        "The stratified estimator (Nelson 2006) took days and "
        f"{season._settings.strata} equal periods of each day as strata. With n of a stratum's N "
        "possible counts made, the total is Σ N·mean and its variance Σ N(N − n)s²/n, with "
        "Student's t on Satterthwaite's degrees of freedom."
    )


def _systematic(season: Season) -> str:
    start = "The systematic estimator divided the counts by the share of time watched"
    if not season._by_method["systematic"].filled:
        return f"{start}, with the variance estimator V5 of Reynolds et al. (2007)."
    return (
        f"{start}. As in the Alaska Department of Fish and Game's towercount, missing counts were "
        "filled from the season's daily pattern, and days with under a quarter of that pattern "
        "counted from their neighbours. Its variance is the sum of the days' successive-difference "
        "variances."
    )


def methods(season: Season) -> str:
    words = {"model": _model, "stratified": _stratified, "systematic": _systematic}
    used = [name for name in season.estimates if name != "model" or season.fit]
    return " ".join(
        [
            *(words[name](season) for name in used),
            "Downstream counts were subtracted." * bool(season.downstream),
            "Timing is the first date by whose end each share of the estimated run had passed. The "
            f"analysis used ayujax {__version__}.",
        ]
    ).replace("  ", " ")
