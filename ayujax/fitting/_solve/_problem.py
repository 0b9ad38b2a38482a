"""A model and its data as a loss over coordinates, which is all that most tools need."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._programs import Effort
from ayujax._runtime import side_by_side
from ayujax._types import Model
from ayujax.fitting._likelihood._base import Expansion, Likelihood, Predictions, Rows, Table
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._form import Chart, Form, Parameter, Values
from ayujax.fitting._parameters._links import Links, PlainChart
from ayujax.fitting._solve._batches import Kernel
from ayujax.fitting._solve._differences import by_differences, made_convex
from ayujax.fitting._solve._levenberg_marquardt import Points


class Named(eqx.Module):
    """Quantities on the last axis of one array."""

    names: tuple[str, ...] = eqx.field(static=True)
    table: Float[Any, "*points quantities"]

    def __getitem__(self, name: str) -> Any:
        return self.table[..., self.names.index(name)]

    def values(self) -> dict[str, Any]:
        return {name: self.table[..., i] for i, name in enumerate(self.names)}


Quantities = Callable[[np.ndarray, np.ndarray], Named]  # of points, and their owners


class Coordinates(eqx.Module):
    """Those of the model's chart, and then the observations' own parameters."""

    chart: Chart
    own: Links

    def __call__(self, x: Array) -> tuple[Model, Values]:
        cut = len(x) - len(self.own.names)
        return self.chart.evaluate(x[:cut]), self.own.values(x[cut:])

    def quantities(self, x: Array) -> Values:
        cut = len(x) - len(self.own.names)
        return {**self.chart.quantities(x[:cut]), **self.own.values(x[cut:])}


_Each = tuple[Coordinates, Table]
_Shared = tuple[Likelihood, Rows]  # the rows are None unless every owner has the same


def _parts(each: _Each, shared: _Shared) -> tuple[Likelihood, Coordinates, Table]:
    coordinates, table = each
    likelihood, rows = shared
    return likelihood, coordinates, table if rows is None else table._replace(rows=rows)


def _expand(x: Array, each: _Each, shared: _Shared) -> Expansion:
    likelihood, coordinates, table = _parts(each, shared)
    return likelihood.expand(coordinates, x, table)


def _loss(x: Array, each: _Each, shared: _Shared) -> Array:
    likelihood, coordinates, table = _parts(each, shared)
    return likelihood.loss(*coordinates(x), table)


def _terms(x: Array, each: _Each, shared: _Shared) -> Array:
    likelihood, coordinates, table = _parts(each, shared)
    return likelihood.log_density(*coordinates(x), table.rows)


def _predictions(x: Array, each: _Each, shared: _Shared) -> Predictions:
    likelihood, coordinates, table = _parts(each, shared)
    return likelihood.predict(*coordinates(x), table.rows)  # type: ignore[attr-defined]


def _quantities(x: Array, coordinates: Coordinates, _: None) -> Named:
    found = coordinates.quantities(x)
    return Named(tuple(found), jnp.stack([jnp.asarray(value, float) for value in found.values()]))


@dataclass(frozen=True)
class Sum:
    """The losses of several data sets, each from a function of points."""

    parts: Sequence[Callable[[Points], Expansion]]
    lanes: int
    differenced: bool

    def __call__(self, points: Points) -> Expansion:
        found = [part(points) for part in self.parts]
        total = found[0] if len(found) == 1 else Expansion(*map(sum, zip(*found, strict=True)))
        if self.differenced:
            return total._replace(curvature=made_convex(np.array(total.curvature)))
        return total


@dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    """`samples` add their log-likelihoods. `fixed` holds the values that the user set."""

    form: Form
    samples: tuple[Sample, ...]
    fixed: Values
    # Whether the observation's parameters are left out of the coordinates.
    concentrated: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def likelihood(self) -> Likelihood:
        """That of the first data set, which predictions are made for."""
        return self.samples[0].likelihood

    def own_parameters(self) -> list[Parameter]:
        every = (p for sample in self.samples for p in sample.likelihood.parameters(self.form))
        return list({parameter.name: parameter for parameter in every}.values())

    def estimated(self) -> Sequence[str]:
        return [*self.form.estimated(), *(parameter.name for parameter in self.own_parameters())]

    def positive(self) -> frozenset[str]:
        own = (p.name for p in self.own_parameters() if not p.closed and np.all(p.lower == 0))
        return self.form.positive().union(own)

    def held(self) -> Values:
        return {**self.form.held(), **self.fixed}

    def is_like(self, other: "Problem") -> bool:
        """Whether two groups were fitted by one model, with the same values fixed."""
        if not self.form.is_like(other.form):
            return False
        pairs = zip(self.samples, other.samples, strict=False)
        same_data = len(self.samples) == len(other.samples)
        same_data = same_data and all(a.likelihood.is_like(b.likelihood) for a, b in pairs)
        return same_data and self.fixed == other.fixed

    def counts(self) -> np.ndarray:
        """The independent observations of each group."""
        return np.sum([sample.counts for sample in self.samples], axis=0)

    def left_out(self, loss: np.ndarray) -> Values:
        """The parameters that are not among the coordinates, at each group's optimum."""
        return {}

    @abc.abstractmethod
    def of_the_error(self, size: int) -> np.ndarray:
        """Which of the coordinates belong to the observations."""

    @abc.abstractmethod
    def objective(self, size: int, members: int = 1) -> Sum:
        """For about this many points at a time, each with `size` coordinates."""

    @abc.abstractmethod
    def quantities(self, size: int, members: int = 1) -> Quantities: ...

    @abc.abstractmethod
    def row_terms(self, x: Float[np.ndarray, "points groups coordinates"], part: int) -> np.ndarray:
        """The log-likelihood (points, rows) of one data set."""

    @abc.abstractmethod
    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        """Likewise, what a `Regression` predicts."""

    @abc.abstractmethod
    def resampled(self, weights: Sequence[np.ndarray]) -> Self:
        """With one owner for each row of the copies, which are given sample by sample."""

    def of_group(self, group: int) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Separate(Problem):
    """One model's separate fits to any number of groups, in one chart."""

    chart: Chart
    given: tuple[Table, ...] | None = None  # in place of the samples' own tables

    @staticmethod
    def plain(form: Form, samples: Sequence[Sample], fixed: Values, groups: int = 1) -> "Separate":
        chart = PlainChart(form, Links.of(form.parameters(), groups))
        return Separate(form, tuple(samples), fixed, chart)

    def concentrating(self) -> "Separate":
        """With the observation's parameters left out of the search, if they can be."""
        free = not any(parameter.name in self.fixed for parameter in self.own_parameters())
        can = free and len(self.samples) == 1 and self.likelihood.concentrated() is not None
        return dataclasses.replace(self, concentrated=can)

    def searched_parameters(self) -> list[Parameter]:
        """Those of the observations that are among the coordinates."""
        return [] if self.concentrated else self.own_parameters()

    def estimated(self) -> Sequence[str]:
        return self.form.estimated() if self.concentrated else super().estimated()

    def left_out(self, loss: np.ndarray) -> Values:
        return self.likelihood.best(loss, self.tables[0].rows) if self.concentrated else {}

    def of_the_error(self, size: int) -> np.ndarray:
        return np.arange(size) >= size - len(self.searched_parameters())

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.given or tuple(sample.table for sample in self.samples)

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        parameters = self.searched_parameters()
        groups = max((np.size(part) for p in parameters for part in p[1:6]), default=1)
        return Coordinates(self.chart, Links.of(parameters, groups))

    def _kernel(self, function: Any, size: int, part: int, members: int = 1) -> Kernel[Any]:
        sample = self.samples[part]
        table = self.tables[part]
        likelihood: Any = (
            sample.likelihood.concentrated() if self.concentrated else sample.likelihood
        )
        width = table.weights.shape[1]
        cost = self.chart.cost
        work = width * cost * likelihood.cost
        worth_it = members * work >= (1e5 if members >= 512 else 1e6)
        usual = 512 if worth_it else 32 // min(cost, 2)
        usual = min(
            usual, likelihood.lanes(width), max(1, min(2**16 // (width * cost), 2**20 // work))
        )
        if self.form.may_raise:  # a batch that does is run again by halves
            usual = min(usual, 8)
        shared = select(table.rows, 0) if sample.shares_rows else None
        each = self.coordinates, table._replace(rows=None) if sample.shares_rows else table
        lanes = side_by_side(16 * usual, usual, width)
        effort: Effort = "some" if self.chart.solves_ode and function is _expand else "least"
        if worth_it:
            effort = "full" if members >= 64 else "some"
        return Kernel(function, size, each, (likelihood, shared), lanes=lanes, effort=effort)

    def expansion(self, size: int, part: int, members: int = 1) -> Sum:
        """Of one data set, with a curvature that may be indefinite."""
        kernel: Kernel[Expansion] = self._kernel(_expand, size, part, members)

        def expand(points: Points) -> Expansion:
            found = kernel(points.x, points.group)
            if found.curvature is None:
                return found._replace(
                    curvature=by_differences(kernel, points, np.isfinite(found.loss))
                )
            return found

        return Sum([expand], kernel.lanes, kernel.shapes.curvature is None)

    def objective(self, size: int, members: int = 1) -> Sum:
        sums = [self.expansion(size, part, members) for part in range(len(self.samples))]
        lanes = min(each.lanes for each in sums)
        return Sum([each.parts[0] for each in sums], lanes, any(s.differenced for s in sums))

    def loss(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        kernels = (self._kernel(_loss, x.shape[1], part) for part in range(len(self.samples)))
        return np.sum([kernel(x, group) for kernel in kernels], axis=0)

    def _by_row(self, function: Any, x: np.ndarray, part: int) -> Any:
        points, groups, size = x.shape
        kernel = self._kernel(function, size, part)
        found = kernel(x.reshape(-1, size), np.tile(np.arange(groups), points))
        slot = self.samples[part].layout.slot
        return jax.tree.map(lambda leaf: leaf.reshape(points, -1)[:, slot], found)

    def row_terms(self, x: np.ndarray, part: int) -> np.ndarray:
        samples = list(self.samples)
        samples[part] = dataclasses.replace(samples[part], pools=False)
        return dataclasses.replace(self, samples=tuple(samples))._by_row(_terms, x, part)

    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        return self._by_row(_predictions, x, part)

    def quantities(self, size: int, members: int = 1) -> Quantities:
        usual = 16 if self.chart.cost > 20 else 256
        worth_it = members >= 16 * usual
        lanes = side_by_side(4096, 8 * usual if worth_it else usual)
        effort: Effort = "full" if worth_it else "least"
        return Kernel(_quantities, size, self.coordinates, lanes=lanes, effort=effort)

    def resampled(self, weights: Sequence[np.ndarray]) -> "Separate":
        pairs = zip(self.samples, weights, strict=True)
        return dataclasses.replace(self, given=tuple(sample.tables(c) for sample, c in pairs))

    def of_group(self, group: int) -> "Separate":
        def own(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[[group % len(leaf)]], tree)

        samples = tuple(sample.of_group(group) for sample in self.samples)
        fixed = {name: np.take(value, group, mode="wrap") for name, value in self.fixed.items()}
        return Separate(
            own(self.form), samples, fixed, own(self.chart), concentrated=self.concentrated
        )
