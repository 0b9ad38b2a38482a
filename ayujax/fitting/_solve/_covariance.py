"""The covariance of every group of a search, from the host."""

from typing import Any

import numpy as np

from ayujax._jax._devices import side_by_side
from ayujax.fitting._likelihood._design import Design
from ayujax.fitting._parameters._spec import Box
from ayujax.fitting._solve._batches import Batched, Named
from ayujax.fitting._solve._dispersion import residual_df
from ayujax.fitting._solve._estimates import Linearised, Root, linearise, variance_inflation
from ayujax.fitting._solve._problem import Problem
from ayujax.fitting._solve._sandwich import sandwich
from ayujax.fitting._solve._search import Minima, SearchResult


def _linearise(*arguments: Any) -> tuple[list[Named], Root]:
    *by_name, root = linearise(*arguments)
    return list(map(Named.of, by_name)), root


def linearised(problem: Problem, found: Minima, box: Box) -> Linearised:
    """Linearise the quantities at each optimum. `box` has a row for each group, or one for all."""
    group = found.points.group
    width = side_by_side(4096, 64) if len(group) >= 64 else 1
    each = Batched(_linearise, problem.objectives(data=False), width=width, effort="least")
    named, root = each(group, found.points.point, box.take(group % len(box.lower)), found.curvature)
    return Linearised._make([*(table.by_name() for table in named), root])


class Covariance:
    """What the curvature alone says, which is right if the rows are a random sample.

    Attributes:
        n: The independent observations of each group.
        residual_df: The degrees of freedom of each group's estimated spread, or else infinite.
    """

    def __init__(self, searched: SearchResult) -> None:
        self.searched = searched
        self.quantities = linearised(searched.problem, searched.best, searched.box)
        self.n = np.resize(searched.problem.counts(), len(searched.best.loss)).astype(float)
        self.residual_df = self._residual_df()

    def _residual_df(self) -> np.ndarray:
        problem, best, n = self.searched.problem, self.searched.best, self.n
        if problem.likelihood.estimates_spread is None:
            each = Batched(residual_df, problem.objectives(names=False), width=1, effort="least")
            return each(best.points.group, best.points.point, best.curvature, n)
        free = self.searched.box.lower < self.searched.box.upper
        of_error = problem.of_the_likelihood(free.shape[1])
        fitted = problem.concentrated or free[:, of_error].any() or not problem.own_parameters()
        if fitted and problem.likelihood.estimates_spread:
            return n - free[:, ~of_error].sum(axis=1)
        return np.full(len(n), np.inf)

    @property
    def root(self) -> Root:
        """The covariance's root, with the bias of a fitted spread undone. It is 0 on a limit."""
        factor = np.sqrt(variance_inflation(self.n, self.residual_df))[:, None, None]
        interior = self.searched.best.points.interior
        return np.where(interior[..., None], self.quantities.root * factor, 0)

    def design(self) -> Design | None:
        """Return the covariance that allows for the sampling, or None if that was at random."""
        problem, points = self.searched.problem, self.searched.best.points
        inflation = self.n / np.clip(self.residual_df, 1, self.n)
        if all(sample.likelihood.at_random for sample in problem.samples):
            return None
        problem = problem.unpooled() if problem.likelihood.scores_each_row else problem
        wide = len(points.x) >= 64
        width, effort = (side_by_side(4096, 64), "some") if wide else (1, "least")
        each = Batched(sandwich, problem.objectives(names=False), width=width, effort=effort)  # type: ignore[arg-type]
        return each(points.group, points.point, self.quantities.root, inflation)
