"""Choosing among the fits of several models to the same rows."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ayujax._base._errors import InputError
from ayujax._base._text import listed, number
from ayujax.fitting._result._concern import concern
from ayujax.fitting._result._fit import Fit, M, with_concerns
from ayujax.fitting._result._statistics import criterion, with_akaike_weights
from ayujax.fitting._solve._joint import typical

MOST_GROUPS_DETAILED = 12  # get tables, figures and further analysis of their own
_MEASURES = "aicc", "err", "distance", "rmse_std"
_NEARLY_EQUAL = 4.0  # in AICc, where a rival has a seventh of the best model's weight
_TRIFLE = 0.02  # as a share of an estimate
ByModel = Mapping[str, Mapping[str, float]]  # for each quantity, its estimate by each model


def by_group(fits: Sequence[Fit[M]]) -> dict[str | None, list[Fit[M]]]:
    groups = defaultdict(list)
    for fit in fits:
        groups[fit.group].append(fit)
    return dict(groups)


def misfit(fit: Fit) -> tuple[int, float]:
    """Return a key that sorts fits from best to worst."""
    measures = (fit.statistics.get(name, math.nan) for name in _MEASURES)
    rank = {"not-converged": 2, "too-few-data": 1}.get(fit.status, int("ignored" in fit.settings))
    return rank, next((value for value in measures if not math.isnan(value)), math.inf)


def preferred(fits: Sequence[Fit[M]]) -> Fit[M]:
    """Return the best of rival fits to one group: that with the least AICc, or else least misfit.

    A fit that cannot be ranked comes back only if none can, so read its status.
    """
    if len({fit.group for fit in fits}) != 1:
        raise InputError("Give the fits of one group: fits to different rows do not compare.")
    return min(fits, key=misfit)


def _estimate(fit: Fit, name: str) -> float:
    """Return a fit's estimate of a quantity, or NaN if it has none that the data determine."""
    value = {**fit.parameters, **fit.derived}.get(typical(name, fit.derived), math.nan)
    return value if 0 < _error(fit, name) < abs(value) / 2 else math.nan


def _error(fit: Fit, name: str) -> float:
    return fit.standard_errors.get(typical(name, fit.derived), math.nan)


def _differ(best: Fit, rival: Fit, name: str, margin: float) -> bool:
    value = _estimate(best, name)
    return abs(_estimate(rival, name) - value) > max(margin, _TRIFLE * abs(value))


def contradict(best: Fit, rival: Fit, name: str) -> bool:
    """Tell whether two fits differ so much in a quantity that their 95% intervals do not meet."""
    return _differ(best, rival, name, 1.96 * (_error(best, name) + _error(rival, name)))


def with_disagreement(
    rivals: Sequence[Fit[M]], answers: Sequence[str], scores: Sequence[float] | None = None
) -> list[Fit[M]]:
    """Note on one group's preferred fit where rivals of nearly equal support answer otherwise.

    A quantity goes into its settings, under "rival_estimates", if such a rival is outside its 95%
    interval. The fit also gets a warning if the two `contradict` each other.

    Args:
        answers: The quantities that mean the same in every model that has them.
        scores: Each fit's criterion, if that is not its AICc.
    """
    if len(rivals) == 1:
        return list(rivals)
    best = preferred(rivals)
    scores = scores or [criterion(fit, "aicc") for fit in rivals]
    reach = scores[list(rivals).index(best)] + _NEARLY_EQUAL
    tied = [fit for fit, s in zip(rivals, scores, strict=True) if s <= reach and fit is not best]
    estimates = {
        name: {f.name: value for f in (best, *tied) if not math.isnan(value := _estimate(f, name))}
        for name in answers
        if any(_differ(best, fit, name, 1.96 * _error(best, name)) for fit in tied)
    }
    if not estimates:
        return list(rivals)
    noted = dataclasses.replace(best, settings={**best.settings, "rival_estimates": estimates})
    if sharp := [name for name in estimates if any(contradict(best, fit, name) for fit in tied)]:
        warning = _contradicted({name: estimates[name] for name in sharp})
        noted = with_concerns(noted, (*best.concerns, warning))
    return [noted if fit is best else fit for fit in rivals]


def group_by_group(by_model: Sequence[Sequence[Fit[M]]], answers: Sequence[str]) -> list[Fit[M]]:
    """Arrange each model's fits to the groups as `compare` returns them, weighed and compared."""
    groups = map(with_akaike_weights, zip(*by_model, strict=True))
    return [fit for rivals in groups for fit in with_disagreement(rivals, answers)]


def ranges_in_words(estimates: ByModel) -> str:
    """Write each quantity's range, as in "K runs from 0.13 (francis) to 0.6 (fabens)"."""

    def of(name: str, by_model: Mapping[str, float]) -> str:
        low, *_, high = (
            f"{number(by_model[m], 3)} ({m})" for m in sorted(by_model, key=by_model.__getitem__)
        )
        return f"{name} runs from {low} to {high}"

    return listed([of(*each) for each in estimates.items()])


@concern("rivals-disagree", "ok")
def _contradicted(estimates: ByModel) -> str:
    return (
        "The data cannot choose between models that contradict each other: "
        f"{ranges_in_words(estimates)}. Each interval takes its own model as given, so quote the "
        "whole range."
    )
