"""The paragraph that says how a run was estimated, for a paper or an agency's report."""

from ayujax._base._text import listed
from ayujax._version import __version__
from ayujax.migration._run._season import Season


def _model(season: Season) -> str:
    covariates = list(season._watches.covariates)
    effect = f", times a log-linear effect of {listed(covariates)}" * bool(covariates)
    return (
        "Upstream passage was modelled as a rate S(day)·D(time of day)·X(t)·G(t)"
        f"{effect}, where ln S is a cubic spline with 16 coefficients, ln D has 4 daily harmonics, "
        "X is a stationary Cox-Ingersoll-Ross process with mean 1 (Cox et al. 1985; for fish "
        "counts, Yoshioka's CIR bridge without its pin), and G is gamma noise with mean 1. Given "
        "the rate, schools arrive as a Poisson process. Parameters were estimated by maximising a "
        "weakly penalised likelihood of one-step negative binomial forecasts from a gamma filter "
        "(West et al. 1985). The run is the net count plus the smoothed prediction for the time "
        "not watched. Gaps of up to 4 hours were scaled so that the model reproduces the expanded "
        "counts, and their variance to the observed forecast errors. The interval takes the "
        "unseen fish as gamma, with the uncertainty of the process, the counts and the parameters."
    )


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
