"""A model and its data on the host, from which the objective of each group is made."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Float

from ayujax._jax._devices import side_by_side
from ayujax._jax._programs import Effort
from ayujax.fitting._likelihood._base import LeastSquares, Likelihood, Predictions, Table
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._links import LinkFunctions, PlainSpace
from ayujax.fitting._parameters._spec import (
    ModelSpec,
    Parameter,
    Ranges,
    SearchSpace,
    Values,
    ranges_of,
)
from ayujax.fitting._solve._batches import Batched, Named, Stack
from ayujax.fitting._solve._estimates import Reported
from ayujax.fitting._solve._objective import Coordinates, Objective, PlainObjective, log_densities


def _loss(objective: Objective, x: jax.Array, part: int | None) -> jax.Array:
    return objective.nan_on_error(objective.loss)(x, part)


def _quantities(objective: Objective, x: jax.Array) -> Named:
    return Named.of(objective.nan_on_error(objective.quantities)(x))


def _predictions(objective: Objective, x: jax.Array, part: int) -> Predictions:
    return objective.by_row(lambda likelihood, *at: likelihood.predict(*at), x, part)


@dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    """A model with its data sets, on the host.

    Attributes:
        samples: The data sets, whose log-likelihoods add.
        fixed: The values that the user set.
    """

    spec: ModelSpec
    samples: tuple[Sample, ...]
    fixed: Values
    space: SearchSpace
    # Whether the likelihood's parameters are left out of the coordinates.
    concentrated: bool = dataclasses.field(default=False, kw_only=True)

    rounds: ClassVar[int] = 21  # of a search, at most

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the first data set, which predictions are made for."""
        return self.samples[0].likelihood

    def own_parameters(self) -> list[Parameter]:
        every = (p for sample in self.samples for p in sample.likelihood.parameters(self.spec))
        return list({parameter.name: parameter for parameter in every}.values())

    def estimated(self) -> Sequence[str]:
        return [*self.spec.estimated(), *(parameter.name for parameter in self.own_parameters())]

    def positive(self) -> frozenset[str]:
        own = (p.name for p in self.own_parameters() if not p.closed and np.all(p.lower >= 0))
        return self.spec.positive().union(own)

    def ranges(self) -> Ranges:
        return {**self.spec.ranges(), **ranges_of(self.own_parameters())}

    def held(self) -> Values:
        return {**self.spec.held(), **self.fixed}

    def is_like(self, other: "Problem") -> bool:
        """Tell whether two groups were fitted by one model, with the same values fixed."""
        if not self.spec.is_like(other.spec):
            return False
        pairs = zip(self.samples, other.samples, strict=False)
        same_data = len(self.samples) == len(other.samples)
        same_data = same_data and all(a.likelihood.is_like(b.likelihood) for a, b in pairs)
        return same_data and self.fixed == other.fixed

    def counts(self) -> np.ndarray:
        """Return the number of independent observations in each group."""
        return np.sum([sample.counts for sample in self.samples], axis=0)

    def left_out(self, loss: np.ndarray) -> Values:
        """Return the parameters that are not among the coordinates, at each group's optimum."""
        return {}

    @abc.abstractmethod
    def of_the_likelihood(self, size: int) -> np.ndarray:
        """Mark the coordinates that belong to the likelihoods."""

    @property
    def arranged(self) -> Sequence[Sample]:
        """The samples, with their rows grouped as the objective's tables have them."""
        return self.samples

    @abc.abstractmethod
    def objectives(self, *, data: bool = True, names: bool = True) -> Stack:
        """Return the objective of each group.

        A program is shared by more problems if it is not given the data, which only a loss needs,
        or the names, which only the quantities need.
        """

    @abc.abstractmethod
    def unpooled(self) -> Self:
        """Return the same problem with a row of its tables for each row of the data."""

    @property
    def reported(self) -> Reported:
        estimated, derived = tuple(self.estimated()), tuple(self.spec.derived())
        return Reported(estimated, derived, self.positive(), self.held())

    @property
    def programs(self) -> dict[Any, Any]:
        """Where a search keeps its programs. A problem that is slow to trace keeps this."""
        return {}

    @property
    def tolerance(self) -> float:
        return max(sample.likelihood.hints.tolerance for sample in self.samples)

    @property
    def rows(self) -> int:
        """The number of rows in the tables of one group."""
        return sum(sample.layout.first.shape[1] for sample in self.samples)

    @property
    def work(self) -> int:
        """The relative cost of expanding one group's loss once."""
        return self.rows * self.space.cost * max(s.likelihood.hints.cost for s in self.samples)

    @property
    def is_costly(self) -> bool:
        """Whether even one search repays the time to optimise its program."""
        return self.space.solves_ode or self.work >= 2.5e5

    @property
    def effort(self) -> Effort:
        """How hard the compiler should work on a program for one group."""
        return "some" if self.is_costly else "least"

    def _at(
        self, function: Callable[..., Any], x: np.ndarray, group: np.ndarray, *common: Any
    ) -> Any:
        usual = int(np.clip(2**15 // self.work, 1, 32))
        width = side_by_side(16 * usual, usual, self.rows)
        effort: Effort = "some" if len(x) * self.work >= 1e6 else "least"
        return Batched(function, self.objectives(), *common, width=width, effort=effort)(group, x)

    def loss(
        self, x: Float[np.ndarray, "points coordinates"], group: np.ndarray, part: int | None = None
    ) -> np.ndarray:
        """Return minus the log-likelihood, of every data set or of one."""
        return self._at(_loss, x, group, part)

    def quantities(
        self, x: Float[np.ndarray, "points coordinates"], group: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        width = side_by_side(4096, 16 if self.space.cost > 20 else 256)
        each = Batched(_quantities, self.objectives(data=False), width=width, effort="least")
        return each(np.zeros(len(x), np.intp) if group is None else group, x).by_name()

    @abc.abstractmethod
    def row_terms(
        self, x: Float[np.ndarray, "points groups coordinates"], part: int, pooled: bool = False
    ) -> np.ndarray:
        """Return the log-likelihood of one data set, with the shape (points, rows).

        If `pooled`, a row has the sum of all those that the likelihood pools with it.
        """

    @abc.abstractmethod
    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        """Return what a `Regression` predicts for one data set, with the shape (points, rows)."""

    @abc.abstractmethod
    def resampled(self, weights: Sequence[np.ndarray]) -> Self:
        """Make a group for each set of row weights, which are given sample by sample."""

    def of_group(self, group: int) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class SeparateProblem(Problem):
    """One model's separate fits to any number of groups, in one search space."""

    given: tuple[Table, ...] | None = None  # in place of the samples' own tables

    @staticmethod
    def plain(
        spec: ModelSpec, samples: Sequence[Sample], fixed: Values, groups: int = 1
    ) -> "SeparateProblem":
        space = PlainSpace(spec, LinkFunctions.of(spec.parameters(), groups))
        return SeparateProblem(spec, tuple(samples), fixed, space)

    def concentrating(self) -> "SeparateProblem":
        """Leave the likelihood's parameters out of the search, if they have a closed form."""
        free = not any(parameter.name in self.fixed for parameter in self.own_parameters())
        can = isinstance(self.likelihood, LeastSquares) and self.likelihood.concentrated()
        return dataclasses.replace(self, concentrated=free and len(self.samples) == 1 and bool(can))

    def searched_parameters(self) -> list[Parameter]:
        """List the likelihoods' own parameters that are among the coordinates."""
        return [] if self.concentrated else self.own_parameters()

    def estimated(self) -> Sequence[str]:
        return self.spec.estimated() if self.concentrated else super().estimated()

    def left_out(self, loss: np.ndarray) -> Values:
        likelihood: Any = self.likelihood
        return likelihood.best(loss, self.tables[0].rows) if self.concentrated else {}

    def of_the_likelihood(self, size: int) -> np.ndarray:
        return np.arange(size) >= size - len(self.searched_parameters())

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.given or tuple(sample.table for sample in self.samples)

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        parameters = self.searched_parameters()
        groups = max((np.size(part) for p in parameters for part in p[1:6]), default=1)
        return Coordinates(self.space, LinkFunctions.of(parameters, groups))

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        every: list[Any] = [sample.likelihood for sample in self.samples]
        return tuple(each.concentrated() if self.concentrated else each for each in every)

    def objectives(self, *, data: bool = True, names: bool = True) -> Stack:
        informed = all(likelihood.has_information for likelihood in self.likelihoods)
        if not data:
            return Stack.of(PlainObjective(self.coordinates, (), (), informed))
        tables, varies = [], []
        for sample, (rows, weights) in zip(self.samples, self.tables, strict=True):
            tables.append(Table(select(rows, 0) if sample.shares_rows else rows, weights))
            varies.append(Table(not sample.shares_rows, True))
        objective = PlainObjective(self.coordinates, self.likelihoods, tuple(tables), informed)
        return Stack.of(objective, PlainObjective(True, False, tuple(varies), informed))  # type: ignore[arg-type]

    def _by_row(self, function: Callable[..., Any], x: np.ndarray, part: int) -> Any:
        points, groups, size = x.shape
        found = self._at(function, x.reshape(-1, size), np.tile(np.arange(groups), points), part)
        slot = self.samples[part].layout.slot
        return jax.tree.map(lambda leaf: leaf.reshape(points, -1)[:, slot], found)

    def unpooled(self) -> "SeparateProblem":
        samples = tuple(dataclasses.replace(sample, pools=False) for sample in self.samples)
        return dataclasses.replace(self, samples=samples)

    def row_terms(self, x: np.ndarray, part: int, pooled: bool = False) -> np.ndarray:
        return (self if pooled else self.unpooled())._by_row(log_densities, x, part)

    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        return self._by_row(_predictions, x, part)

    def resampled(self, weights: Sequence[np.ndarray]) -> "SeparateProblem":
        pairs = zip(self.samples, weights, strict=True)
        return dataclasses.replace(self, given=tuple(sample.tables(c) for sample, c in pairs))

    def of_group(self, group: int) -> "SeparateProblem":
        def own(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[[group % len(leaf)]], tree)

        samples = tuple(sample.of_group(group) for sample in self.samples)
        fixed = {name: np.take(value, group, mode="wrap") for name, value in self.fixed.items()}
        return SeparateProblem(
            own(self.spec), samples, fixed, own(self.space), concentrated=self.concentrated
        )
