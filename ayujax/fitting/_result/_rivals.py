"""Choosing among the fits of several models to the same rows."""

import math
from collections import defaultdict
from collections.abc import Sequence

from ayujax._base._errors import InputError
from ayujax.fitting._result._fit import Fit, M

MOST_GROUPS_DETAILED = 12  # get tables, figures and further analysis of their own
_MEASURES = "aicc", "err", "distance", "rmse_std"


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
