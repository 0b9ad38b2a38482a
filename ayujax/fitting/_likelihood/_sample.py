"""The rows of a data set, and their arrangement into tables of one shape."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import is_traced, rows_by_number
from ayujax._base._errors import InputError
from ayujax._base._types import Index
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._base import Hints, Likelihood, Pool, Rows, Table

T = TypeVar("T")
_MOST_IN_A_PRODUCT = 2**18


def select(tree: T, rows: Index) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def distinct(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct combination of values, and each row's number."""

    def changes(columns: Sequence[np.ndarray]) -> np.ndarray:
        differs = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
        return np.append(True, differs)

    heads = np.flatnonzero(changes(columns))  # sheets come in runs, and only those need sorting
    order = np.lexsort([column[heads] for column in reversed(columns)])
    new = changes([column[heads[order]] for column in columns])
    number = np.empty(len(heads), np.intp)
    number[order] = np.cumsum(new) - 1
    return heads[order[new]], np.repeat(number, np.diff(heads, append=len(columns[0])))


class Layout(NamedTuple):
    """How rows are arranged into a table with the shape (groups, width).

    Attributes:
        slot: Where each row is in the flattened table.
        first: For each place in the table, a row that belongs there.
    """

    slot: np.ndarray
    first: np.ndarray

    def table(self, likelihood: Likelihood, rows: Rows, weights: Array, pools: bool) -> Table:
        """Arrange rows in JAX, as `Sample.table` does on the host."""
        slot, first = self

        def sums(column: Array) -> Array:
            if first.size * len(slot) <= _MOST_IN_A_PRODUCT:  # which is far quicker than a scatter
                return dot(weights * column, (slot[:, None] == jnp.arange(first.size)) * 1.0)
            return jax.ops.segment_sum(weights * column, slot, first.size)

        def add(*columns: Array) -> list[Array]:
            return [sums(column).reshape(first.shape) for column in columns]

        (counts,) = add(jnp.ones_like(weights))
        if not pools:
            return Table(select(rows, first), counts)
        pool = Pool(lambda c: c[first], lambda c: c.ravel()[slot], add)
        return Table(likelihood.pool(rows, pool), counts)


def _padded(rows: int, hints: Hints) -> int:
    """Return a table's width: one of a few for cheap rows, or of four to a doubling for others."""
    if rows <= 2 or not hints.block:
        return rows
    if hints.cost == 1:
        few = (width for width in (hints.block, 4 * hints.block) if rows <= width)
        return next(few, 1 << (rows - 1).bit_length())
    return rows + -rows % max(hints.block, 1 << max(rows.bit_length() - 3, 0))


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent rows under one likelihood.

    Attributes:
        group: The group of each row, numbered from 0.
        member, place: Where a row holds several of the user's, as a tagged fish does, the row of
            each and its place in that row.
        pools: Whether to use the likelihood's sufficient statistics.
        tally: How many identical rows each stands for, if not one.
    """

    likelihood: Likelihood
    rows: Rows
    group: np.ndarray
    member: np.ndarray | None = None
    place: np.ndarray | None = None
    pools: bool = True
    tally: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.group)

    @property
    def inputs(self) -> int:
        """The number of rows that the user gave."""
        return len(self if self.member is None else self.member)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.tally is None else self.tally

    @property
    def counts(self) -> np.ndarray:
        each = self.likelihood.count(self.rows)
        if self.tally is not None:
            each = self.tally * (1 if each is None else each)
        return np.bincount(self.group, each)

    @functools.cached_property
    def _classes(self) -> Sequence[np.ndarray] | None:
        columns = self.likelihood.pool_by(self.rows) if self.pools else None
        return [np.arange(len(self))] if is_traced(columns) else columns

    @property
    def shares_rows(self) -> bool:
        """Whether tables differ only in their weights."""
        return self._classes is None and len(self.layout.first) == 1

    @property
    def is_pooled(self) -> bool:
        return self._classes is not None

    @functools.cached_property
    def layout(self) -> Layout:
        return self.laid_out(self.likelihood.hints)

    def laid_out(self, hints: Hints) -> Layout:
        first, number = distinct([self.group, *(self._classes or [np.arange(len(self))])])
        group = self.group[first]
        counts = np.bincount(group)
        starts = np.cumsum(counts) - counts
        width = _padded(int(counts.max()), hints)
        slot = group * width + np.arange(len(first)) - starts[group]
        # Padding repeats a group's last row, so that it is as sound as the data.
        places = starts[:, None] + np.minimum(np.arange(width), counts[:, None] - 1)
        return Layout(slot[number], first[places])

    @functools.cached_property
    def table(self) -> Table:
        """The data's own table, whose arrays have the shape (groups, width)."""
        return self.tables(None)

    def tables(self, weights: np.ndarray | None) -> Table:
        """Make every group's table once for each set of weights on the rows of the data."""
        slot, first = self.layout
        runs = np.flatnonzero(np.append(True, slot[1:] != slot[:-1]))

        def add(*columns: np.ndarray) -> Sequence[np.ndarray]:
            if weights is None:
                if self.tally is not None:
                    columns = tuple(self.tally * column for column in columns)
                by_run = (np.add.reduceat(column, runs) for column in columns)
                sums = np.array([np.bincount(slot[runs], c, first.size) for c in by_run])
            else:
                sums = _resampled_sums(weights, slot, first.size, np.stack(columns, axis=1))
            return list(sums.reshape(len(columns), -1, first.shape[1]))

        (counts,) = add(np.ones(len(self)))
        if self._classes is None:
            return Table(select(self.rows, first), counts)
        repeats = len(counts) // len(first), 1
        pool = Pool(lambda c: np.tile(c[first], repeats), lambda c: c.ravel()[slot], add)
        return Table(self.likelihood.pool(self.rows, pool), counts)

    def seen_as(self, likelihood: Likelihood) -> "Sample":
        """Return the same rows under another likelihood, which must pool them in the same way."""
        other = dataclasses.replace(self, likelihood=likelihood)
        vars(other).update(layout=self.layout, table=self.table)
        return other

    @functools.cached_property
    def _rows_by_group(self) -> list[np.ndarray]:
        return rows_by_number(self.group)

    def rows_of(self, group: int) -> np.ndarray:
        return self._rows_by_group[group]

    def of_group(self, group: int) -> "Sample":
        if len(self.layout.first) == 1:
            return self
        rows = self.rows_of(group)
        return dataclasses.replace(self.only(rows), group=np.zeros(len(rows), np.intp))

    def only(self, rows: Index) -> "Sample":
        kept, tally = select((self.rows, self.tally), rows)
        return Sample(self.likelihood, kept, self.group[rows], tally=tally)

    def kept_rows(self, dropped: Mapping[int, np.ndarray]) -> np.ndarray:
        """Return the rows of these groups, less those that are given by their places in each."""
        return np.concatenate([np.delete(self.rows_of(g), rows) for g, rows in dropped.items()])

    def without(self, dropped: Mapping[int, np.ndarray]) -> "Sample":
        """Return a sample of the `kept_rows`, whose groups are numbered afresh."""
        kept = self.only(self.kept_rows(dropped))
        return dataclasses.replace(kept, group=np.unique(kept.group, return_inverse=True)[1])

    def in_pieces(self, cell: np.ndarray) -> tuple["Sample", np.ndarray]:
        """Regroup the rows into like pieces that mix no cells, and give the cell of each piece."""
        first, number = distinct([cell, *(self._classes or [np.arange(len(self))])])
        counts = np.bincount(cell[first])
        width = int(np.quantile(counts[counts > 0], 0.75))
        place = np.arange(len(first)) - (np.cumsum(counts) - counts)[cell[first]]
        heads, piece = distinct([cell[first], place // width])
        return dataclasses.replace(self, group=piece[number]), cell[first[heads]]

    def column(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a value for each row of the sample, from one for each of the user's rows."""
        if self.member is None:
            return values
        column = np.empty_like(values, shape=len(self))
        column[self.member] = values
        if (column[self.member] != values).any():
            raise InputError(f"{name} must be the same in all the rows of one fish.")
        return column


def _resampled_sums(
    weights: np.ndarray, slot: np.ndarray, slots: int, columns: np.ndarray
) -> np.ndarray:
    """Sum each column by slot in each resample, giving the shape (columns, resamples, slots)."""
    used, member = np.unique(slot, return_inverse=True)
    sums = np.zeros((columns.shape[1], len(weights), slots))
    if len(used) <= 64:  # one matrix product is then quicker than sorting the weights
        design = np.zeros((len(slot), columns.shape[1], len(used)))
        design[np.arange(len(slot)), :, member] = columns
        sums[..., used] = np.tensordot(weights, design, 1).swapaxes(0, 1)
        return sums
    order = np.argsort(slot, kind="stable")
    starts = np.searchsorted(slot[order], used)
    weights = weights[:, order]
    sums[..., used] = [np.add.reduceat(weights * c, starts, axis=1) for c in columns[order].T]
    return sums


def columns_of(samples: Sequence[Sample], name: str, values: Any) -> list[np.ndarray]:
    """Split a column that runs over all of the user's rows into one for each sample."""
    ends = np.cumsum([sample.inputs for sample in samples])
    values = np.asarray(values)
    if values.shape != (ends[-1],):
        raise InputError(f"{name} must hold one value for each of the fit's {ends[-1]:,} rows.")
    parts = zip(samples, np.split(values, ends[:-1]), strict=True)
    return [sample.column(name, part) for sample, part in parts]


def joined(samples: Sequence[Sample]) -> Sample:
    """Return the rows of several groups as one sample."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        if leaves[0].ndim < 2:
            return np.concatenate(leaves)
        widest = max(leaf.shape[1] for leaf in leaves)  # a flag pads as false, a number as itself
        mode: Any = "constant" if leaves[0].dtype == bool else "edge"
        gaps = ([(0, 0), (0, widest - a.shape[1]), *[(0, 0)] * (a.ndim - 2)] for a in leaves)
        return np.concatenate([np.pad(a, gap, mode) for a, gap in zip(leaves, gaps, strict=True)])

    rows = jax.tree.map(join, *(sample.rows for sample in samples))
    starts = np.cumsum([0, *map(len, samples)])
    tallied = any(sample.tally is not None for sample in samples)
    tally = np.concatenate([sample.weights for sample in samples]) if tallied else None
    together = Sample(samples[0].likelihood, rows, np.zeros(starts[-1], np.intp), tally=tally)
    if samples[0].member is None:
        return together
    member = np.concatenate([s.member + start for s, start in zip(samples, starts, strict=False)])
    place = np.concatenate([np.asarray(sample.place) for sample in samples])
    return dataclasses.replace(together, member=member, place=place)
