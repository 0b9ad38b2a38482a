"""From a problem with random effects to its `Fit`."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np

from ayujax._base._checks import fields_of
from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax._base._types import Labels
from ayujax._jax._random_keys import Key
from ayujax.fitting._likelihood._arguments import Arrays
from ayujax.fitting._parameters._spec import Box, Parameter, Values
from ayujax.fitting._random_effects._check import Examination, approximation_concerns
from ayujax.fitting._random_effects._objective import MarginalProblem
from ayujax.fitting._result import _status
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._solve._covariance import Covariance
from ayujax.fitting._solve._estimates import spread_of
from ayujax.fitting._solve._multistart import Schedule
from ayujax.fitting._solve._resampling import Refits
from ayujax.fitting._solve._search import Searcher, SearchResult, search_around

NEAR_ZERO = 0.01  # in a coordinate's `own_errors`
_STARTS = 3
_FLAT = 1e-7  # an eigenvalue of the curvature, when that is scaled to a diagonal of ones


def marginal_search(
    problem: MarginalProblem, parameters: Sequence[Parameter], start: Values
) -> SearchResult:
    """Descend from the start. If that fails on a small problem, try points around it too."""
    searched = search_around(problem, parameters, start, 1)
    if (
        problem.is_costly
        or searched.best.converged.all()
        or not np.isfinite(searched.best.loss).all()
    ):
        return searched
    return search_around(problem, parameters, start, _STARTS)


def own_errors(searched: SearchResult) -> np.ndarray:
    """Return the standard error that each coordinate would have if the others were known."""
    return 1 / np.sqrt(np.abs(np.diagonal(searched.best.curvature[0])) + 1e-300)


def settled(searched: SearchResult, edges: Mapping[int, float]) -> SearchResult:
    """Descend once more, with some coordinates held at values that become their lower limits.

    This also takes the curvature at the estimate itself, and not one step before it.
    """
    points, box = searched.best.points, Box(*map(np.array, searched.box))
    held, values = list(edges), list(edges.values())
    x, lower, upper = map(np.array, points.point)
    x[:, held] = lower[:, held] = upper[:, held] = box.lower[:, held] = values
    box.below[:, held] *= np.abs(values) > NEAR_ZERO  # nothing lies beyond a spread of 0
    schedule = Schedule(searched.problem.tolerance, rounds=1)
    best, *_ = Searcher(searched.problem)(points._replace(x=x, lower=lower, upper=upper), schedule)
    best = best._replace(points=best.points._replace(upper=points.upper))
    parameters = [
        each._replace(incidental=True) if i in edges else each  # the caller tells of these
        for i, each in enumerate(searched.parameters)
    ]
    return SearchResult(searched.problem, box, best, searched.candidates, parameters)


class _Curvature(Covariance):
    """The covariance from the curvature alone, since the effects say how rows are alike."""

    def _residual_df(self) -> np.ndarray:
        return np.full(1, np.inf)

    def design(self) -> None:
        return None


class MarginalOptimum(Optimum):
    """The optimum of a fit with random effects. It refuses each tool that would ignore them."""

    @classmethod
    def of(cls, searched: SearchResult) -> tuple[Self, dict[str, np.ndarray]]:
        """Return the optimum, and each estimate's row in the root of the covariance."""
        (plain,) = optima(covariance := _Curvature(searched))
        optimum = cls(**fields_of(plain))
        slopes, known = covariance.quantities.slopes, optimum.errors.items()
        return optimum, {n: spread_of(slopes[n][0], plain.root) for n, e in known if e > 0}

    def by_likelihood(self) -> Optimum:
        raise InputError(
            "This tool does not take a fit with random effects. Fix parameters or add covariates "
            "before you add the effects, and use fitting.intervals for the uncertainty."
        )

    def given_effects(self) -> Optimum:
        return self

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        raise InputError(
            "The rows of this fit share random effects, so they cannot be resampled one by one. "
            "Use profile intervals, or simulate data and give them to fit.solve."
        )

    def simulate(self, key: Key, design: Arrays) -> dict[str, Any]:
        raise InputError(
            "ayujax cannot draw random effects from your log_prior. Draw them and the data "
            "yourself, and give the data to fit.solve."
        )

    def _inseparable(self) -> Iterator[Concern]:
        """Name the parameters along any direction in which the marginal likelihood is flat."""
        free = np.flatnonzero(self.point.interior[0])
        scale = own_errors(self.searched)[free]
        curvature = self.searched.best.curvature[0][np.ix_(free, free)] * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
        involved = free[(np.abs(vectors[:, values < _FLAT]) > 0.05).any(axis=1)]
        if len(involved) > 1:
            yield _cannot_separate([self.searched.parameters[i].name for i in involved])

    def fit_with_effects(
        self,
        name: str,
        examination: Examination,
        spreads: Mapping[str, np.ndarray],
        concerns: Iterable[Concern],
        **details: Any,
    ) -> Fit:
        """Make the `Fit`, with the effects among its derived quantities."""
        problem, found = cast(MarginalProblem, self.problem), examination.findings(self.root)
        if self.converged:
            general = list(self._inseparable()) or _status.concerns(self)
            concerns = [*general, *concerns, *approximation_concerns(found, spreads)]
        fit = self.fit(name, concerns, **details)
        problem.programs.clear()

        def by_name(values: np.ndarray) -> dict[str, float]:
            return dict(zip(problem.predicted, values.tolist(), strict=True))

        return dataclasses.replace(
            fit,
            derived={**fit.derived, **by_name(examination.mode.predictions)},
            standard_errors={**fit.standard_errors, **by_name(found.errors)},
            statistics={**fit.statistics, "laplace_error": -float(found.corrections[0])},
        )


@concern("inseparable-effects", "unidentified")
def _cannot_separate(names: Sequence[str]) -> str:
    return (
        f"The data cannot separate {listed(names)}: a change in one can be made up by the others. "
        "That happens when each group has one row, or when two sets of effects act alike. Fix one "
        "of them, or drop a set of effects."
    )
