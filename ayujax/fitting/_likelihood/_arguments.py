"""The way between a user's arrays and the rows of a likelihood, in both directions."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError, unknown
from ayujax._base._text import listed
from ayujax._base._types import Column
from ayujax._jax._methods import numbers
from ayujax.fitting._likelihood._base import Rows, Table
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._likelihood._simulator import Simulator

Arrays = Mapping[str, Any]  # by the names of the arguments of a family's `fit`


def as_numbers(values: ArrayLike) -> Any:
    """Return a floating-point array, which is NumPy's unless it is traced."""
    array = namespace_of(values).asarray(numbers(values))
    return array if array.dtype.kind == "f" else array.astype(float)


@dataclass(frozen=True, eq=False)
class Arguments:
    """How the array arguments of the call that made a fit became the rows of its first sample.

    A family supplies `rows_of` and `columns_of`. Arrays may be traced in either.

    Attributes:
        source: For each row of the sample, the row of the call that it came from.
        length: The number of rows in the call.
        columns: The arrays of the call that can be given again.
        is_group: Whether the call had other groups, whose rows a simulation leaves out.
    """

    source: np.ndarray
    length: int
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    is_group: bool = False

    frozen: ClassVar[tuple[str, ...]] = ()  # the arguments that decided the layout or the model

    def rows_of(self, sample: Sample, columns: Mapping[str, Column]) -> Rows:
        """Make rows like the sample's from all of the columns."""
        raise NotImplementedError

    def columns_of(self, sample: Sample, rows: Rows) -> dict[str, Column]:
        """Return the columns that a simulation has drawn, from its rows."""
        raise NotImplementedError

    def drawn(self, sample: Sample) -> Collection[str]:
        """Name the columns that a simulation draws. The others are the design."""
        raise InputError(
            "This fit cannot draw new data. Draw them yourself, and give them to fit.solve."
        )

    def redrawn(
        self, problem: Any, rng: np.random.Generator, draws: int
    ) -> tuple[Table, str] | None:
        """Return a bootstrap's tables and what was drawn, if resampling the rows would not do."""
        return None

    def can_resize(self, sample: Sample) -> bool:
        """Tell whether all rows were sampled alike, so that there could be any number of them."""
        return True

    @property
    def offered(self) -> Collection[str]:
        return self.columns.keys()

    def joined(self, groups: Sequence[Self]) -> Self | None:
        """Return the arguments of one fit to all these groups in turn, if the family can."""
        if type(self).replaced is not Arguments.replaced:  # its rows are more than its columns
            return None
        each = [select(dict(group.columns), group.source) for group in groups]
        columns = {name: np.concatenate([own[name] for own in each]) for name in self.columns}
        rows = sum(len(group.source) for group in groups)
        return dataclasses.replace(self, source=np.arange(rows), length=rows, columns=columns)

    def check(self, names: Collection[str]) -> None:
        for name in names:
            if name in self.frozen and name not in self.offered:
                raise InputError(
                    f"{name} was settled when this fit was made, and cannot be changed here. Give "
                    f"{listed([*self.offered, 'row_weights'])}, or make a new fit."
                )
            if name not in self.offered:
                raise unknown("array of this fit named", name, [*self.offered, "row_weights"])

    def column(self, name: str, values: ArrayLike) -> Column:
        """Return one number for each row of the sample, from one for each row of the call."""
        column = as_numbers(values)
        if column.shape == (self.length,):
            return column if self._is_whole else column[self.source]
        if column.shape != self.source.shape:
            own = f" (or the {len(self.source):,} of this fit)" * (len(self.source) != self.length)
            raise InputError(
                f"{name} must hold one number for each of the {self.length:,} rows{own}, but has "
                f"shape {column.shape}. For many data sets, use jax.vmap."
            )
        return column

    @property
    def _is_whole(self) -> bool:
        return np.array_equal(self.source, np.arange(self.length))

    def _other_length(self, arrays: Arrays) -> int | None:
        """Return the length of the arrays, or None if that is the fit's own."""
        shape = np.shape(next(iter(arrays.values()), self.source))
        is_other = len(shape) == 1 and shape[0] not in (0, self.length, len(self.source))
        return shape[0] if is_other else None

    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        """Return the samples with these arrays in the place of the old."""
        if not arrays:
            return samples
        sample, *others = samples
        layout, kept = self, select(dict(self.columns), self.source)
        if (count := self._other_length(arrays)) is not None:
            if count == sample.weights.sum():  # the fish of a tally, one by one
                index = np.repeat(np.arange(len(sample)), sample.weights.astype(int))
            else:
                self._check_design(sample, arrays, count)
                index = np.zeros(count, np.intp)
            sample = Sample(sample.likelihood, select(sample.rows, index), sample.group[index])
            layout, kept = Arguments(np.arange(count), count), select(kept, index)
        columns = kept | {name: layout.column(name, values) for name, values in arrays.items()}
        return [dataclasses.replace(sample, rows=self.rows_of(sample, columns)), *others]

    def _check_design(self, sample: Sample, arrays: Arrays, count: int) -> None:
        differs = f"{next(iter(arrays))} has {count:,} rows, where the fit had {self.length:,}."
        if sample.group.any() or not self.can_resize(sample):
            raise InputError(
                f"{differs} This fit has covariates, quotas or settings for each row, so it keeps "
                "its number of rows."
            )
        if missing := [name for name in self.columns if name not in arrays]:
            raise InputError(f"{differs} Give {listed(missing)} for those rows too.")

    def weights(self, samples: Sequence[Sample], row_weights: ArrayLike | None) -> list[Any]:
        """Return each sample's weights. Those given are for the first sample, or all in turn."""
        factors: list[Any] = [1.0] * len(samples)
        if row_weights is not None:
            given, ends = as_numbers(row_weights), np.cumsum(list(map(len, samples)))
            is_same = len(samples[0]) == len(self.source)
            if given.shape == (ends[-1],) and not (is_same and len(given) == self.length):
                factors = namespace_of(given).split(given, ends[:-1])
            else:
                own = self if is_same else Arguments(np.arange(ends[0]), ends[0])
                factors[0] = own.column("row_weights", given)
        return [sample.weights * factor for sample, factor in zip(samples, factors, strict=True)]

    def weighted(
        self, samples: Sequence[Sample], arrays: Arrays, row_weights: ArrayLike | None
    ) -> list[tuple[Sample, Any]]:
        """Return each sample with the new arrays, and the weights of its rows."""
        samples = self.replaced(samples, arrays)
        return list(zip(samples, self.weights(samples, row_weights), strict=True))

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Any]:
        """Return new arrays, which `replaced` takes. `design` holds any that are not drawn."""
        sample, drawn = samples[0], self.drawn(samples[0])
        if given := [name for name in design if name in drawn]:
            raise InputError(f"A simulation of this fit draws {listed(given)}. Leave that out.")
        design, blanks = {name: as_numbers(values) for name, values in design.items()}, {}
        if (count := self._other_length(design)) is not None:
            blanks = dict.fromkeys(drawn, np.ones(count))
        elif (sample.weights != 1).any():  # the fish of a tally will no longer be alike
            index = np.repeat(np.arange(len(sample)), sample.weights.astype(int))
            if len(index) == self.length:
                raise InputError("To simulate this fit, first remove the rows whose tally is 0.")
            every = {
                name: self.column(name, a)[index] for name, a in {**self.columns, **design}.items()
            }
            design = {name: column for name, column in every.items() if name not in drawn}
            blanks, count = {name: every[name] for name in drawn}, len(index)
        samples = self.replaced(samples, design | blanks)
        found = self.columns_of(samples[0], simulator.rows(0, samples[0]))
        if count is None and not (self.is_group or self._is_whole):  # some rows were not fitted
            place = np.full(self.length, -1)
            place[self.source] = np.arange(len(self.source))
            where = namespace_of(found).where
            found = {n: where(place < 0, self.columns[n], a[place]) for n, a in found.items()}
        return design | found
