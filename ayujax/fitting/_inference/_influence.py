"""Rows that move the answer: finding them, and fitting again without them.

The derivative of the estimates in a row's weight is the covariance times that row's score. Dividing
it by 1 − h, where the leverage h is the row's share of the information, predicts the effect of
leaving the row out. Only the rows with a large prediction, and those that a family's own screen
suspects, cost a refit. The refit alone decides what is reported.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._parameters._links import Link
from ayujax.fitting._result._advice import Advice
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._result._outlying import WIDER, Suspects, outlying
from ayujax.fitting._solve._search import SearchResult

Dropped = Mapping[int, np.ndarray]  # for some groups, the rows to leave out, counted within each
_STEP = 0.05  # of the differences, in standard errors
_MOST_ALIKE = 3  # rows that a likelihood pools, beyond which none of them has much leverage
_DISCORDANT = 0.999  # the quantile beyond which the other rows contradict one
_DECISIVE = 4  # standard errors, a shift that is told even if nothing contradicts the row


class GroupRows(NamedTuple):
    """One group's optimum, the row of the call behind each of its rows, and any suspects."""

    optimum: Optimum
    source: np.ndarray
    suspects: Sequence[Suspects]


def _row_terms(searched: SearchResult, x: np.ndarray) -> np.ndarray:
    """Return each row's log-likelihood at some points. A concentrated spread is held meanwhile."""
    problem = searched.problem
    if problem.concentrated:
        best = problem.left_out(searched.best.loss)
        own = np.stack([Link.of(p).coordinate(best[p.name]) for p in problem.own_parameters()], -1)
        x = np.concatenate([x, np.broadcast_to(own, (len(x), *own.shape))], axis=-1)
        problem = dataclasses.replace(problem, concentrated=False)
    return problem.row_terms(x, 0, pooled=True)


def _most_influential(optima: Sequence[Optimum]) -> list[list[Suspects]]:
    """Return the row of each group that is worth a refit, if any. The groups share one search."""
    searched = optima[0].searched
    problem, x = searched.problem, searched.best.points.x
    sample, slot = problem.samples[0], problem.arranged[0].layout.slot
    most = np.clip(np.bincount(sample.group) // 20, 1, _MOST_ALIKE)
    rows = np.flatnonzero(np.bincount(slot)[slot] <= most[sample.group])
    steps = np.zeros((optima[0].root.shape[1], *x.shape))
    for each in optima:
        steps[:, each.group] = np.nan_to_num(_STEP * each.root.T / math.sqrt(each.inflation))
    rows = rows[np.abs(steps).sum(axis=(0, 2))[sample.group[rows]] > 0]
    if not (rows.size and problem.likelihood.by_row):
        return [[] for _ in optima]
    terms = _row_terms(searched, np.concatenate([x[None], x + steps, x - steps]))
    centre, (ahead, behind) = terms[0, rows], np.split(terms[1:, rows], 2)
    score = np.sqrt(np.nansum((ahead - behind) ** 2, axis=0)) / (2 * _STEP)
    leverage = np.clip(np.nansum(2 * centre - ahead - behind, axis=0) / _STEP**2, 0.01, 0.99)
    shift = score / (1 - leverage)
    # The second test is of the row's residual from a fit of the others, in its standard errors.
    large = (shift > 0.8) & (np.fmax(shift, score / np.sqrt(leverage * (1 - leverage))) > 2.3)
    found = {}
    for i in np.flatnonzero(large)[np.argsort(shift[large])]:  # so that the largest comes last
        group = int(sample.group[rows[i]])
        alike = np.flatnonzero(slot[sample.rows_of(group)] == slot[rows[i]])
        if sample.member is not None:
            alike = np.flatnonzero(np.isin(sample.member, alike))
        found[group] = [Suspects(alike, "influential", float(leverage[i]))]
    return [found.get(each.group, []) for each in optima]


def _spread_ratio(whole: Optimum, clean: Optimum) -> float:
    own = (p.name for p in whole.searched.problem.own_parameters() if not p.incidental)
    return max((np.divide(whole.values[name], clean.values[name]) for name in own), default=1.0)


def moves(whole: Optimum, other: Optimum, name: str) -> bool:
    """Tell whether a refit changes an estimate by 1% and by half a standard error."""
    noticed = np.fmax(other.errors[name] / 2, 0.01 * min(abs(other.values[name]), 1e300))
    return bool(abs(whole.values[name] - other.values[name]) > noticed)


def _rests_on(whole: Optimum, clean: Optimum, name: str, leverage: float) -> bool:
    """Tell whether an estimate depends on one row more than chance would explain.

    If the row is sound, the shift has a standard deviation of at most √h times the refit's error.
    The rise of that error gives h too, and is the surer guide where the model is far from linear.
    """
    shift = abs(whole.values[name] - clean.values[name])
    kept = whole.errors[name] / (_spread_ratio(whole, clean) * np.float64(clean.errors[name]))
    leverage = np.fmax(leverage, 1 - kept**2)
    by_chance = student_quantile(_DISCORDANT, clean.scales.freedom) * math.sqrt(leverage)
    limit = np.fmin(np.maximum(by_chance, 1) * clean.errors[name], _DECISIVE * whole.errors[name])
    return bool(shift > limit) and moves(whole, clean, name)


@dataclass(frozen=True)
class RowCheck:
    """The check of one model's rows, which every family makes in the same way.

    Attributes:
        model: The name of the model.
        refit: It fits those groups afresh without those rows, and returns their optima in order.
        answers: The quantities that a user will quote. Those that the model lacks are passed over.
        columns: The words for the two columns, which some causes quote.
        advice: Options that would lessen the effect of a wrong response.
        always: The causes that are reported even if the rows change nothing.
    """

    model: str
    refit: Callable[[Dropped], Sequence[Optimum]]
    answers: Sequence[str]
    columns: tuple[str, str] = "time", "size"
    advice: Advice = field(default_factory=dict)
    always: Sequence[str] = ("far",)

    @np.errstate(all="ignore")
    def concerns(self, groups: Mapping[int, GroupRows]) -> dict[int, Concern]:
        """Return the warning of each group that has rows to answer for."""
        suspects = {number: group.suspects for number, group in groups.items() if group.suspects}
        others = [n for n, group in groups.items() if group.optimum.converged and n not in suspects]
        for _, batch in itertools.groupby(others, lambda n: groups[n].optimum.searched):
            numbers = list(batch)
            found = _most_influential([groups[n].optimum for n in numbers])
            suspects |= {n: own for n, own in zip(numbers, found, strict=True) if own}
        dropped = {n: np.concatenate([each.rows for each in suspects[n]]) for n in sorted(suspects)}
        warnings = {
            n: self._concern(groups[n]._replace(suspects=suspects[n]), clean)
            for n, clean in zip(dropped, self._refits(dropped), strict=True)
        }
        return {n: warning for n, warning in warnings.items() if warning}

    def _refits(self, dropped: Dropped) -> Sequence[Optimum | None]:
        """Return the refits, with None for a group whose other rows cannot be fitted."""
        try:
            found = self.refit(dropped) if dropped else ()
        except InputError:
            if len(dropped) == 1:
                return [None]
            return [self._refits({n: rows})[0] for n, rows in dropped.items()]
        return [each if each.converged else None for each in found]

    def _concern(self, group: GroupRows, clean: Optimum | None) -> Concern | None:
        whole, source, suspects = group
        causes = [each.cause for each in suspects]
        names = [name for name in self.answers if whole.errors.get(name, 0) != 0]
        names = names or [name for name in whole.estimated if whole.errors[name] != 0][:2]
        names = [name for name in names if clean and name in clean.errors]
        ratio = _spread_ratio(whole, clean) if clean else 1.0
        if causes == ["influential"]:
            leverage = suspects[0].value or 1.0
            matters = clean and any(_rests_on(whole, clean, name, leverage) for name in names)
        else:
            matters = not clean or ratio > WIDER or any(moves(whole, clean, n) for n in names)
        if not (matters or any(cause in self.always for cause in causes)):
            return None
        return outlying(
            np.sort(source[np.concatenate([each.rows for each in suspects])]).tolist(),
            "index",
            [{"cause": c, "rows": source[rows], "value": value} for rows, c, value in suspects],
            self.columns,
            self.model,
            {name: whole.values[name] for name in names},
            {name: clean.values[name] for name in names} if clean else {},
            ratio,
            {} if any(c[0] == "x" or c == "y-rounded" for c in causes) else self.advice,
        )
