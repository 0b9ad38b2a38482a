"""Parameters that differ from row to row: by group, or in step with covariates.

The rows are cut into pieces within which the parameters are the same. Each piece is expanded in
the model's plain coordinates, and a design matrix adds up the results.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ayujax._base._columns import as_floats
from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Namespace
from ayujax.fitting._likelihood._base import Predictions
from ayujax.fitting._likelihood._sample import Sample, distinct, select
from ayujax.fitting._parameters._links import Link, LinkFunctions, power_of_two
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Ranges, Values
from ayujax.fitting._solve._batches import Stack
from ayujax.fitting._solve._estimates import Reported
from ayujax.fitting._solve._objective import CENTRE, JointObjective
from ayujax.fitting._solve._problem import Problem, SeparateProblem

GROUP = " group"  # the name of the column of group labels, which no covariate has
Columns = Mapping[str, np.ndarray]


class Term(NamedTuple):
    """One coefficient. Its coordinate, times a column of the design, adds to a plain coordinate.

    The column is 1, or marks one `level` of a label, or is a number in units of its spread.
    """

    parameter: Parameter
    acts_on: int
    column: str | None = None
    level: str | None = None
    centre: float = 0.0
    spread: float = 1.0

    @property
    def is_slope(self) -> bool:
        return self.column not in (None, GROUP)

    def design(self, columns: Columns, rows: int) -> np.ndarray:
        if self.column is None:
            return np.ones(rows)
        if self.level is not None:
            return 1.0 * (columns[self.column] == self.level)
        return (columns[self.column] - self.centre) / self.spread


def typical(name: str, quantities: Collection[str]) -> str:
    """Return the name of a quantity at the mean covariates, or its own if they do not move it."""
    return name + CENTRE if name + CENTRE in quantities else name


def slope_terms(parameter: Parameter, acts_on: int, name: str, column: np.ndarray) -> list[Term]:
    """Make one term for a number, or for labels one for each difference from the first."""
    link = Link.of(parameter)
    unit = float(np.max(link.scale)) if link.kind == "linear" else 1.0

    def slope(label: str, scale: float) -> Parameter:
        return Parameter(
            f"{parameter.name}:{label}", typical=0, scale=scale, prior=Prior("Normal", 0, scale)
        )

    if column.dtype.kind == "f":
        centre, spread = float(column.mean()), float(power_of_two(column.std()))
        return [Term(slope(name, unit / spread), acts_on, name, None, centre, spread)]
    levels = np.unique(column)[1:].tolist()
    return [Term(slope(f"{name}={level}", unit), acts_on, name, level) for level in levels]


def plain_coordinates(design: Any, acts_on: Sequence[int], beta: Any, xp: Namespace = np) -> Any:
    """Return plain coordinates (..., pieces, k), from a design (pieces, terms) and the terms."""
    groups = [np.flatnonzero(np.equal(acts_on, j)) for j in range(max(acts_on) + 1)]
    return xp.stack([(beta[..., None, own] * design[:, own]).sum(-1) for own in groups], axis=-1)


@dataclass(frozen=True, eq=False)
class JointProblem(Problem):
    """One fit to rows whose parameters differ. Its coordinates are those of its terms.

    Attributes:
        columns: For each sample, the covariates and group labels of its rows.
        pieces, cells: The plain problem with a piece for a group, and the columns of each piece.
        focus, at: The group and the covariates whose quantities are reported.
    """

    columns: Sequence[Columns]
    terms: Sequence[Term]
    pieces: SeparateProblem
    cells: Sequence[Columns]
    focus: str | None = None
    at: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(
        spec: ModelSpec, samples: Sequence[Sample], fixed: Values, columns: Sequence[Columns] = ()
    ) -> "JointProblem":
        """Cut the rows into pieces, and begin with one term for each parameter."""
        columns = columns or [{}] * len(samples)
        cut = []
        cells = []
        for sample, own in zip(samples, columns, strict=True):
            codes = [np.unique(column, return_inverse=True)[1] for column in own.values()]
            first, cell = distinct([sample.group, *codes])
            pieces, cell_of_piece = sample.in_pieces(cell)
            cut.append(pieces)
            cells.append({name: column[first[cell_of_piece]] for name, column in own.items()})
        plain = SeparateProblem.plain(spec, cut, fixed)
        every = [*spec.parameters(), *plain.own_parameters()]
        terms = [Term(parameter, i) for i, parameter in enumerate(every)]
        return JointProblem(spec, tuple(samples), fixed, plain.space, columns, terms, plain, cells)

    def with_terms(self, terms: Sequence[Term]) -> "JointProblem":
        return dataclasses.replace(self, terms=terms)

    @property
    def parameters(self) -> list[Parameter]:
        return [term.parameter for term in self.terms]

    @property
    def plain_parameters(self) -> list[Parameter]:
        return [*self.pieces.spec.parameters(), *self.own_parameters()]

    @property
    def acts_on(self) -> tuple[int, ...]:
        return tuple(term.acts_on for term in self.terms)

    @functools.cached_property
    def designs(self) -> list[np.ndarray]:
        counts = (len(sample.layout.first) for sample in self.pieces.samples)
        return [self._design(cell, count) for cell, count in zip(self.cells, counts, strict=True)]

    def _design(self, columns: Columns, rows: int) -> np.ndarray:
        return np.column_stack([term.design(columns, rows) for term in self.terms])

    def row(self, covariates: Mapping[str, Any]) -> np.ndarray:
        """Return the design at these covariates. The others are 0, or have their first label."""
        known = [name for name in self.columns[0] if name != GROUP]
        columns = {GROUP: np.array([str(self.focus)])}
        for name in covariates:
            if not known:
                raise InputError("This fit has no covariates. Use its model.")
            check_choice("covariate", name, known)
        for name in known:
            column = np.concatenate([own[name] for own in self.columns])
            if column.dtype.kind == "f":
                columns[name] = as_floats(name, [covariates.get(name, 0)])
            else:
                levels = np.unique(column).tolist()
                columns[name] = np.array([str(covariates.get(name, levels[0]))])
                check_choice(f"level of {name}", columns[name].item(), levels)
        return self._design(columns, 1)

    @property
    def means(self) -> dict[str, float]:
        """The mean of each covariate that is a number."""
        return {str(t.column): t.centre for t in self.terms if t.is_slope and t.level is None}

    @property
    def reported(self) -> Reported:
        found = super().reported
        centred = [n + CENTRE for n in found.names if ":" not in n and n not in found.held]
        return found._replace(derived=(*found.derived, *centred)) if self.means else found

    def ranges(self) -> Ranges:
        return {n + end: limits for n, limits in super().ranges().items() for end in ("", CENTRE)}

    def estimated(self) -> Sequence[str]:
        plain = self.plain_parameters
        slopes = [term for term in self.terms if term.is_slope]
        moved = (plain[term.acts_on].name for term in slopes)
        return list(
            dict.fromkeys([*super().estimated(), *moved, *(t.parameter.name for t in slopes)])
        )

    def positive(self) -> frozenset[str]:
        logged = (p.name for p in self.parameters if not p.closed and np.all(p.lower == 0))
        plain = super().positive()
        return plain.union(logged, (name + CENTRE for name in plain))

    def of_the_likelihood(self, size: int) -> np.ndarray:
        return self.pieces.of_the_likelihood(len(self.plain_parameters))[list(self.acts_on)]

    def _limits(self) -> np.ndarray:
        """Return the lower and upper ends of the plain coordinates."""
        limits = []
        for parameter in self.plain_parameters:
            ends = np.array([-np.inf, np.inf])
            if parameter.closed:
                ends = Link.of(parameter).coordinate(np.append(parameter.lower, parameter.upper))
            limits.append(ends)
        return np.transpose(limits)

    @property
    def arranged(self) -> Sequence[Sample]:
        return self.pieces.samples

    @property
    def rows(self) -> int:
        return sum(sample.layout.first.size for sample in self.pieces.samples)

    def objectives(self, *, data: bool = True, names: bool = True) -> Stack:
        pieces, limits = self.pieces, self._limits()
        acts = np.arange(limits.shape[1])[:, None] == self.acts_on
        coordinates = pieces.coordinates
        if names:  # each group has a specification of its own
            coordinates = eqx.tree_at(lambda c: c.space.spec, coordinates, self.spec)
        likelihoods = pieces.likelihoods if data else ()
        designs = tuple(design[:, None] * acts for design in self.designs) if data else ()
        tables = tuple(
            jax.tree.map(lambda a, d=design: a.reshape(-1, len(d), *a.shape[1:]), table)
            for table, design in zip(pieces.tables, designs, strict=False)
        )
        objective = JointObjective(
            coordinates,
            likelihoods,
            tables,
            all(likelihood.has_information for likelihood in pieces.likelihoods),
            designs,
            limits,
            focus=self.row(self.at) * acts if names else None,
            terms=select(LinkFunctions.of(self.parameters, 1), 0) if names else None,
            groups=tuple(
                np.unique(c[GROUP], return_inverse=True)[1] for c in self.cells if GROUP in c
            ),
            centre=self.row(self.means) * acts if names and self.means else None,
        )
        varies = jax.tree.map(lambda _: False, objective)
        varies = eqx.tree_at(lambda o: (o.coordinates, o.tables), varies, (True, True))
        return Stack.of(objective, varies)

    def unpooled(self) -> "JointProblem":
        return dataclasses.replace(self, pieces=self.pieces.unpooled())

    def resampled(self, weights: Sequence[np.ndarray]) -> "JointProblem":
        return dataclasses.replace(self, pieces=self.pieces.resampled(weights))

    def counts(self) -> np.ndarray:
        return super().counts().sum(keepdims=True)

    def of_pieces(self, x: np.ndarray, part: int) -> np.ndarray:
        """Return the plain coordinates of each piece of one data set, at these coordinates."""
        return plain_coordinates(self.designs[part], self.acts_on, x)

    def row_terms(self, x: np.ndarray, part: int, pooled: bool = False) -> np.ndarray:
        return self.pieces.row_terms(self.of_pieces(x[:, 0], part), part, pooled)

    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        return self.pieces.row_predictions(self.of_pieces(x[:, 0], part), part)
