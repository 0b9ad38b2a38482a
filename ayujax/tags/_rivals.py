"""Choosing between likelihoods that are not of the same data."""

import dataclasses
import math
from collections.abc import Sequence

from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit, with_concerns
from ayujax.fitting._result._rivals import preferred
from ayujax.fitting._result._statistics import criterion, small_sample_penalty, with_akaike_weights

RANDOM_ASYMPTOTE = "random-asymptote"
_GROWTH_PARAMETERS = 4  # its parameters, without the two that describe the lengths at release
_TIE = 2.0


@concern("rival-hurt-by-outliers", "ok")
def _spoilt() -> str:
    return (
        "The random asymptote cannot discount outlying rows, and may have lost for that reason. "
        "Correct them and fit again: where fish differ, this model puts Linf too high and K too "
        "low."
    )


def _is_better(joint: Fit, conditional: Fit) -> bool:
    """Tell whether the random asymptote should be preferred to a model of increments.

    It should if fish clearly differ, which biases the others, and it predicts recaptures as well.
    """
    if joint.status not in ("ok", "edge"):
        return False
    differ = joint.parameters["Linf_sd"] > 2 * joint.standard_errors["Linf_sd"]
    penalty = small_sample_penalty(_GROWTH_PARAMETERS, joint.n)
    score = penalty - 2 * joint.statistics["log_likelihood_given_release"]
    return differ and not score > criterion(conditional, "aicc") + _TIE


def _unranked(fit: Fit) -> Fit:
    reason = "in ranking, as its likelihood is of other data than the preferred fit's"
    return dataclasses.replace(fit, settings={**fit.settings, "ignored": reason})


def ranked(fits: Sequence[Fit]) -> Sequence[Fit]:
    """Give one group's fits their weights, and set aside those of the other kind of likelihood."""
    conditional = [fit for fit in fits if fit.name != RANDOM_ASYMPTOTE]
    if len(conditional) in (0, len(fits)):
        return with_akaike_weights(fits)
    (joint,) = (fit for fit in fits if fit.name == RANDOM_ASYMPTOTE)
    with_akaike_weights(conditional)
    joint = dataclasses.replace(joint, statistics={**joint.statistics, "weight": math.nan})
    fits = [joint if fit.name == RANDOM_ASYMPTOTE else fit for fit in fits]
    best = preferred(conditional)
    if _is_better(joint, best):
        return [fit if fit is joint else _unranked(fit) for fit in fits]
    changed = {joint: _unranked(joint)}
    if "outliers" in best.settings:
        changed[best] = with_concerns(best, (*best.concerns, _spoilt()))
    return [changed.get(fit, fit) for fit in fits]
