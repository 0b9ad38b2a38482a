"""A model as named parameters: what the fish do, apart from how they were seen."""

import abc
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ayujax._base._checks import namespace_of
from ayujax._base._types import ByGroup, Index, Model

Number = Array | np.ndarray | float
Values = Mapping[str, Any]  # numbers or arrays, by name
Ranges = Mapping[str, tuple[float, float]]  # the lower and upper limits, by name
Limits = Sequence[Sequence[Number]]  # for each coordinate, the four fields of a Box


class Prior(NamedTuple):
    """A NumPyro distribution given by name, so that only a posterior has to import NumPyro."""

    law: str
    first: Number
    second: Number | None = None


class Parameter(NamedTuple):
    """One number to be estimated. Each numeric field may hold one value for each group.

    Attributes:
        closed: Whether it can lie on its limits. If not, it moves on a log or logit scale.
        typical, scale: Where a search with no other guide begins, and what a large step is.
        period: Above 0 for a phase.
        incidental: Whether it may stay vague without harm. Groups of a hierarchy then share it.
    """

    name: str
    lower: Number = -math.inf
    upper: Number = math.inf
    closed: bool = False
    typical: Number = 1.0
    scale: Number = 1.0
    period: float = 0.0
    prior: Prior | None = None
    incidental: bool = False


def ranges_of(parameters: Sequence[Parameter]) -> Ranges:
    """Return the widest limits that any group has, for the parameters that have any."""
    every = {p.name: (float(np.min(p.lower)), float(np.max(p.upper))) for p in parameters}
    return {name: ends for name, ends in every.items() if np.isfinite(ends).any()}


def positive(name: str, typical: Number, spread: float) -> Parameter:
    """Declare a parameter above 0, with a lognormal prior whose median is `typical`."""
    prior = Prior("LogNormal", np.log(typical), spread)
    return Parameter(name, 0, typical=typical, scale=typical, prior=prior)


def not_negative(name: str, scale: Number) -> Parameter:
    """Declare a parameter that may be 0, with a half-normal prior."""
    prior = Prior("HalfNormal", scale)
    return Parameter(name, 0, closed=True, typical=scale / 2, scale=scale, prior=prior)


class Extent(NamedTuple):
    """The times and sizes that a data set spans. Starts and priors take their units from it."""

    first: ByGroup
    last: ByGroup
    smallest: ByGroup
    largest: ByGroup

    @property
    def span(self) -> ByGroup:
        return self.last - self.first

    @staticmethod
    def around(extents: "Sequence[Extent]") -> "Extent":
        first, last, smallest, largest = np.moveaxis(np.array(extents), 1, 0)
        return Extent(first.min(0), last.max(0), smallest.min(0), largest.max(0))


class ModelSpec(eqx.Module):
    """The specification of a model: its parameters, and how they make the module.

    Every tool works from this. On the host its arrays have a first axis of groups, while `evaluate`
    and `quantities` see one group.
    """

    is_users: ClassVar[bool] = False  # whether it runs code that is not ours

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]: ...

    @abc.abstractmethod
    def build(self, quantities: Values) -> Model:
        """Return the module that has these quantities, which may be stacked on a first axis."""

    def completed(self, arrays: Model) -> Model:
        """Return the whole module, given its arrays alone."""
        return arrays

    def as_observed(self, model: Model) -> Model:
        """Return the module that applies to every row, where `build` gives that of only some."""
        return model

    def quantities(self, values: Values) -> Values:
        """Return the parameters, the quantities derived from them, and what `build` needs."""
        return values

    def evaluate(self, values: Values) -> Model:
        """Return what the likelihood is given: the module, or a faster stand-in for it."""
        return self.build(self.quantities(values))

    @property
    def cost(self) -> int:
        """The relative cost of evaluating one row, which is 1 for a closed form."""
        return 1

    @property
    def solves_ode(self) -> bool:
        """Whether it runs a solver's loop, which is worth optimising for even a few rows."""
        return False

    def estimated(self) -> Sequence[str]:
        """Name the quantities that a fit calls its parameters."""
        return [parameter.name for parameter in self.parameters()]

    def derived(self) -> Sequence[str]:
        return ()

    def positive(self) -> frozenset[str]:
        """Name the quantities whose intervals are formed on the log scale."""
        logged = (p for p in self.parameters() if not p.closed and np.all(p.lower == 0))
        return frozenset(parameter.name for parameter in logged)

    def ranges(self) -> Ranges:
        """Return the limits of the quantities that have any, within which intervals stay."""
        return ranges_of(self.parameters())

    def unprofiled(self) -> Collection[str]:
        """Name the quantities that jump, and so have no profile likelihood."""
        return ()

    def held(self) -> Values:
        """Return the values that the model itself fixes."""
        return {}

    def start(self, quantities: Values) -> Values:
        """Return starting values for a refit: the fitted ones, or the nearest within range."""
        return quantities

    def using(self, names: Collection[str]) -> Self:
        """Return the same model, rewritten if it can be so that these are among its parameters."""
        return self

    def is_like(self, other: "ModelSpec") -> bool:
        """Tell whether two groups were fitted by the same model."""
        return len({jax.tree.structure(self), jax.tree.structure(other)}) == 1

    def covering(self, others: Sequence[Self]) -> Self:
        """Return a specification whose parameters mean the same in all of these groups."""
        if not hasattr(self, "extent"):
            return self
        extent = Extent.around([other.extent for other in others])  # type: ignore[attr-defined]
        return eqx.tree_at(lambda spec: spec.extent, self, extent)


class SearchSpace(eqx.Module):
    """The coordinates in which a model is searched, within a `Box`.

    A family's own space is a hint: its valleys are straighter than those of the parameters, and it
    stays finite on the model's edges. It changes a fit's speed, and never its meaning. The members
    mean what those of `ModelSpec` do, but take coordinates in place of named values.
    """

    @property
    def cost(self) -> int:
        return 1

    @property
    def solves_ode(self) -> bool:
        return False

    @property
    def is_users(self) -> bool:
        return False

    @abc.abstractmethod
    def evaluate(self, x: Array) -> Model: ...

    @abc.abstractmethod
    def quantities(self, x: Array) -> Values: ...


class Box(NamedTuple):
    """The limits of a search, each with shape (groups, coordinates). Equal limits fix a value.

    `below` and `above` are 0 on an edge of the model. Where a limit is only the search's own, they
    are a long step past it: one that would change a runaway quantity by a factor of about e.
    """

    lower: np.ndarray
    upper: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @staticmethod
    def of(limits: Limits, groups: int) -> "Box":
        xp = namespace_of(limits)
        table = [[xp.broadcast_to(value, groups) for value in row] for row in limits]
        return Box(*xp.array(table, float).reshape(-1, 4, groups).transpose(1, 2, 0).copy())

    def fix(self, coordinate: int, value: Number) -> None:
        self.lower[:, coordinate] = self.upper[:, coordinate] = value

    def take(self, groups: Index) -> "Box":
        return Box(*(field[groups] for field in self))

    def beside(self, other: "Box") -> "Box":
        return Box(*map(np.hstack, zip(self, other, strict=True)))
