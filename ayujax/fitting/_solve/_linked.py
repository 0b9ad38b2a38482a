"""Parameters that differ from row to row: by group, or in step with covariates.

The rows are cut into pieces within which the parameters are the same. Each piece is then one more
point for the model's plain program, and a design matrix adds up the results.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ayujax._columns import as_floats
from ayujax._errors import InputError, check_choice
from ayujax._types import Namespace
from ayujax.fitting._likelihood._base import Expansion, Predictions
from ayujax.fitting._likelihood._sample import Sample, distinct
from ayujax.fitting._parameters._form import Form, Parameter, Prior, Values
from ayujax.fitting._parameters._links import Link, Links, power_of_two
from ayujax.fitting._solve._levenberg_marquardt import Points
from ayujax.fitting._solve._problem import Named, Problem, Quantities, Separate, Sum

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


def slope_terms(parameter: Parameter, acts_on: int, name: str, column: np.ndarray) -> list[Term]:
    """One for a number. For labels, one for the difference of each from the first."""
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


def placed(design: Any, acts_on: Sequence[int], beta: Any, xp: Namespace = np) -> Any:
    """The plain coordinates (..., pieces, k), from a design (pieces, terms) and (..., terms)."""
    groups = [np.flatnonzero(np.equal(acts_on, j)) for j in range(max(acts_on) + 1)]
    return xp.stack([(beta[..., None, own] * design[:, own]).sum(-1) for own in groups], axis=-1)


@dataclass(frozen=True, eq=False)
class Linked(Problem):
    """Its coordinates are those of its terms.

    Attributes:
        columns: For each sample, the covariates and group labels of its rows.
        pieces, cells: The plain problem with a piece for an owner, and the columns of each piece.
        focus: The group whose quantities are reported.
    """

    columns: Sequence[Columns]
    terms: Sequence[Term]
    pieces: Separate
    cells: Sequence[Columns]
    focus: str | None = None

    @staticmethod
    def of(
        form: Form, samples: Sequence[Sample], fixed: Values, columns: Sequence[Columns] = ()
    ) -> "Linked":
        """With one term for each parameter."""
        columns = columns or [{}] * len(samples)
        cut = []
        cells = []
        for sample, own in zip(samples, columns, strict=True):
            codes = [np.unique(column, return_inverse=True)[1] for column in own.values()]
            first, cell = distinct([sample.group, *codes])
            pieces, cell_of_piece = sample.in_pieces(cell)
            cut.append(pieces)
            cells.append({name: column[first[cell_of_piece]] for name, column in own.items()})
        plain = Separate.plain(form, cut, fixed)
        every = [*form.parameters(), *plain.own_parameters()]
        terms = [Term(parameter, i) for i, parameter in enumerate(every)]
        return Linked(form, tuple(samples), fixed, columns, terms, plain, cells)

    def with_terms(self, terms: Sequence[Term]) -> "Linked":
        return dataclasses.replace(self, terms=terms)

    @property
    def parameters(self) -> list[Parameter]:
        return [term.parameter for term in self.terms]

    @property
    def plain_parameters(self) -> list[Parameter]:
        return [*self.pieces.form.parameters(), *self.own_parameters()]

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
        """The design at these covariates. The others are 0, or their first label."""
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

    def estimated(self) -> Sequence[str]:
        plain = self.plain_parameters
        slopes = [term for term in self.terms if term.is_slope]
        moved = (plain[term.acts_on].name for term in slopes)
        return list(
            dict.fromkeys([*super().estimated(), *moved, *(t.parameter.name for t in slopes)])
        )

    def positive(self) -> frozenset[str]:
        logged = (p.name for p in self.parameters if not p.closed and np.all(p.lower == 0))
        return super().positive().union(logged)

    def of_the_error(self, size: int) -> np.ndarray:
        return self.pieces.of_the_error(len(self.plain_parameters))[list(self.acts_on)]

    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each plain coordinate."""
        limits = []
        for parameter in self.plain_parameters:
            ends = np.array([-np.inf, np.inf])
            if parameter.closed:
                ends = Link.of(parameter).coordinate(np.append(parameter.lower, parameter.upper))
            limits.append(ends)
        return np.transpose(limits)  # type: ignore[return-value]

    def _expand(self, piecewise: Sum, design: np.ndarray, points: Points) -> Expansion:
        members = len(points.x)
        pieces = len(design)
        acts_on = np.array(self.acts_on)
        x = placed(design, self.acts_on, points.x)
        (lower, upper) = self._range()
        outside = ((x < lower - 1e-12) | (x > upper + 1e-12)).any(axis=(1, 2))
        x = np.clip(x, lower, upper).reshape(members * pieces, -1)
        moves = np.bincount(acts_on, (points.lower < points.upper).any(axis=0)) > 0
        group = (points.group[:, None] * pieces + np.arange(pieces)).ravel()
        each = piecewise.parts[0](
            Points(x, np.where(moves, lower, x), np.where(moves, upper, x), group)
        )
        loss, slope, bend = (part.reshape(members, pieces, *part.shape[1:]) for part in each)
        curvature = np.empty((members, len(acts_on), len(acts_on)))
        for j in range(x.shape[1]):
            own = acts_on == j
            curvature[:, own] = design[:, own].T @ (bend[:, :, j, acts_on] * design)
        gradient = np.einsum("mpb,pb->mb", slope[..., acts_on], design)
        return Expansion(np.where(outside, np.inf, loss.sum(axis=1)), gradient, curvature)

    def objective(self, size: int, members: int = 1) -> Sum:
        plain = len(self.plain_parameters)
        sums = [
            self.pieces.expansion(plain, i, members * len(d)) for i, d in enumerate(self.designs)
        ]
        pairs = zip(sums, self.designs, strict=True)
        parts = [functools.partial(self._expand, *pair) for pair in pairs]
        lanes = max(1, sums[0].lanes // len(self.designs[0]))
        return Sum(parts, lanes, any(each.differenced for each in sums))

    def quantities(
        self, size: int, members: int = 1, covariates: Mapping[str, Any] | None = None
    ) -> Quantities:
        chart = eqx.tree_at(lambda chart: chart.form, self.pieces.chart, self.form)
        plain = dataclasses.replace(self.pieces, chart=chart).quantities(len(self.plain_parameters))
        row = self.row(covariates or {})
        links = Links.of(self.parameters, 1)

        def quantities(x: np.ndarray, group: np.ndarray) -> Named:
            found = plain(placed(row, self.acts_on, x)[:, 0], group)
            more = [i for i, name in enumerate(links.names) if name not in found.names]
            table = np.column_stack([found.table, *(links[i].value(x[:, i]) for i in more)])
            return Named((*found.names, *(links.names[i] for i in more)), table)

        return quantities

    def resampled(self, weights: Sequence[np.ndarray]) -> "Linked":
        return dataclasses.replace(self, pieces=self.pieces.resampled(weights))

    def counts(self) -> np.ndarray:
        return super().counts().sum(keepdims=True)

    def row_terms(self, x: np.ndarray, part: int) -> np.ndarray:
        return self.pieces.row_terms(placed(self.designs[part], self.acts_on, x[:, 0]), part)

    def row_predictions(self, x: np.ndarray, part: int) -> Predictions:
        return self.pieces.row_predictions(placed(self.designs[part], self.acts_on, x[:, 0]), part)
