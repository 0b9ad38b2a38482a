"""How a cohort was fitted, as a paragraph for a paper."""

from collections.abc import Iterator

from ayujax._base._text import listed
from ayujax._version import __version__
from ayujax.report._cohort._analysis import CohortAnalysis

_CURVES = {
    "logistic": "logistic, df/dt = r·f·(1 − f) with f(0) = f0",
    "logistic-varying": "logistic with a rising rate, df/dt = (r + r1·t)·f·(1 − f) with f(0) = f0",
    "von-bertalanffy": "von Bertalanffy's, f = (1 − (1 − ∛f0)·exp(−r·t/3))³",
    "jacobi": "f = L³, with dL = (r/3)·(1 − L) dt + σ·√(L·(1 − L)) dB for each fish",
}
_OF_LENGTH = {**_CURVES, "von-bertalanffy": "von Bertalanffy's, f = 1 − (1 − f0)·exp(−r·t)"}
_RESPONSES = {
    "Q10": "Q10^((T − reference)/10)",
    "DegreeDays": "max(T − threshold, 0)",
    "Cardinal": "the cardinal response of Rosso et al. (1993), with its limits fixed",
}
_PAPER = "Yoshioka, Yoshioka and Tsujimura 2025, Applied Mathematical Modelling 148, 116217"


def _sentences(analysis: CohortAnalysis, noun: str) -> Iterator[str]:
    best = [group.best for group in analysis.groups]
    equations = _OF_LENGTH if noun == "length" else _CURVES
    curves = dict.fromkeys(
        equations.get(fit.settings["curve"], fit.settings["curve"]) for fit in best
    )
    laws = dict.fromkeys(fit.settings["spectrum"].replace("-", " ") for fit in best)
    yield (
        f"The {noun} of a fish on day t was modelled as K·f(t), where the asymptote K differs "
        f"between fish ({_PAPER}). The law of K was {' or '.join(laws)}, and the curve f "
        f"was {'; or '.join(curves)}."
    )
    if (response := best[0].settings.get("response", "calendar")) != "calendar":
        yield (
            "In the curve, t was thermal time: the integral since day 0 of "
            f"{_RESPONSES.get(response, 'a response')}, where T was the water's temperature in °C."
        )
    if "sites" in best[0].settings:
        yield "The sites shared every parameter, and each had its own temperatures."
    if any((group.data.fish > 1).any() for group in analysis.groups):
        yield "The mean of n fish weighed together had that law, with its variance divided by n."
    by_moments = best[0].settings["method"] == "moments"
    if by_moments:
        yield (
            "The law was matched to the mean and variance of one survey, and the curve was fitted "
            "to the daily means by least squares."
        )
    else:
        yield "Parameters were estimated by maximum likelihood."
    if "day_effect" in best[0].parameters:
        yield (
            "All fish of one date shared a random factor of mean 1 with the conjugate law, which "
            "was integrated out exactly."
        )
    else:
        yield (
            "Standard errors allowed for a random effect of the sampling date, by a sandwich "
            "estimator whose variance components came from restricted maximum likelihood."
        )
    if len(rivals := analysis.groups[0].fits) > 1:
        criterion = "the mean squared miss" if by_moments else "AICc"
        names = dict.fromkeys(fit.settings["curve"] for fit in rivals)
        yield f"{len(rivals)} models (curves: {listed(list(names))}) were ranked by {criterion}."
    yield f"The analysis used ayujax {__version__}."


def methods(analysis: CohortAnalysis, noun: str) -> str:
    return " ".join(_sentences(analysis, noun))
