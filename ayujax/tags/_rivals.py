"""Choosing between likelihoods that are not of the same data."""

import dataclasses
import math
from collections.abc import Sequence

from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit, with_concerns
from ayujax.fitting._result._rivals import contradict, preferred, with_disagreement
from ayujax.fitting._result._statistics import criterion, small_sample_penalty, with_akaike_weights

RANDOM_ASYMPTOTE = "random-asymptote"
_GROWTH_PARAMETERS = 4  # its parameters, without the two that describe the lengths at release
_TIE = 2.0
ANSWERS = "Linf", "K"


@concern("rival-hurt-by-outliers", "ok")
def _spoilt() -> str:
    return (
        "The random asymptote cannot discount outlying rows, and may have lost for that reason. "
        "Correct them and fit again: where fish differ, this model puts Linf too high and K too "
        "low."
    )


def _score(fit: Fit) -> float:
    """Return the AICc of the lengths at recapture given those at release, or else NaN."""
    if fit.name != RANDOM_ASYMPTOTE:
        return criterion(fit, "aicc")
    if fit.status not in ("ok", "edge"):
        return math.nan
    penalty = small_sample_penalty(_GROWTH_PARAMETERS, fit.n)
    return penalty - 2 * fit.statistics["log_likelihood_given_release"]


def _is_better(joint: Fit, conditional: Fit) -> bool:
    """Tell whether the random asymptote should be preferred to a model of increments.

    It should if fish clearly differ, which biases the others, and it predicts recaptures as well.
    If it contradicts them it must predict better, or its answer would rest on nothing but the law
    that it assumes for the ages at release.
    """
    if math.isnan(_score(joint)):
        return False
    differ = joint.parameters["Linf_sd"] > 2 * joint.standard_errors["Linf_sd"]
    contradicts = any(contradict(conditional, joint, name) for name in ANSWERS)
    return differ and not _score(joint) > _score(conditional) + (-_TIE if contradicts else _TIE)


def _unranked(fit: Fit) -> Fit:
    reason = "in ranking, as its likelihood is of other data than the preferred fit's"
    return dataclasses.replace(fit, settings={**fit.settings, "ignored": reason})


def ranked(fits: Sequence[Fit]) -> Sequence[Fit]:
    """Give one group's fits their weights, and set aside those of the other kind of likelihood."""
    conditional = [fit for fit in fits if fit.name != RANDOM_ASYMPTOTE]
    if len(conditional) in (0, len(fits)):
        return with_disagreement(with_akaike_weights(fits), ANSWERS)
    (joint,) = (fit for fit in fits if fit.name == RANDOM_ASYMPTOTE)
    with_akaike_weights(conditional)
    joint = dataclasses.replace(joint, statistics={**joint.statistics, "weight": math.nan})
    fits = [joint if fit.name == RANDOM_ASYMPTOTE else fit for fit in fits]
    kept = [joint] if _is_better(joint, preferred(conditional)) else conditional
    scores = list(map(_score, fits))
    return with_disagreement([f if f in kept else _unranked(f) for f in fits], ANSWERS, scores)


def with_doubt_of_ranking(fits: Sequence[Fit]) -> Sequence[Fit]:
    """Warn on the preferred fit if outlying rows may be why the random asymptote lost."""
    best = preferred(fits)
    lost = any(fit.name == RANDOM_ASYMPTOTE and fit is not best for fit in fits)
    if not (lost and "outliers" in best.settings):
        return fits
    return [with_concerns(fit, (*fit.concerns, _spoilt())) if fit is best else fit for fit in fits]
