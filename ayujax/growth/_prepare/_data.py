"""From a user's columns and their way of sampling, to a sample under a likelihood."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import group_numbers, observations
from ayujax._base._columns import as_floats, as_texts
from ayujax._base._errors import InputError, check_choice, unknown
from ayujax._base._types import Json, Labels
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.growth._likelihood._arguments import SizesAtAge
from ayujax.growth._likelihood._general import NO_LIMIT, GeneralSizes, RowSelection
from ayujax.growth._likelihood._normal import SPREADS, NormalSizes, SizeColumns, SizeRows
from ayujax.growth._likelihood._retention import (
    EVERY_FISH,
    LogisticSelectivity,
    Retention,
    StepFunction,
    bin_edges,
    quotas_of,
)

ERRORS = ("lognormal", "normal", "student", "log-student")


class GroupedRows(NamedTuple):
    """The user's row and the group behind each row of a sample."""

    labels: Sequence[str | None]
    source: np.ndarray
    group: np.ndarray
    call: SizesAtAge | None = None

    @staticmethod
    def of(used: np.ndarray, by: Labels, unsexed: Any) -> "GroupedRows":
        """Put the rows into groups. A row whose label is among `unsexed` goes into every group."""
        source = np.flatnonzero(used)
        if unsexed is not None and by is None:
            raise InputError("Unsexed fish are shared between groups. Say which, with --by.")
        if by is None or (used.all() and unsexed is None):
            labels, group = group_numbers(by, len(source))
            return GroupedRows(labels, source, group)
        given = _texts(by, len(used))[source]
        shared = np.zeros(len(source), bool)
        for label in _texts(np.ravel(unsexed), np.size(unsexed)) if unsexed is not None else ():
            if label not in given:
                raise unknown("group", label, dict.fromkeys(given.tolist()))
            shared |= given == label
        if shared.all():
            raise InputError("Every fish is unsexed, which leaves no group to share them with.")
        labels, group = group_numbers(given[~shared], int(np.sum(~shared)))
        everyone = np.repeat(np.arange(len(labels)), np.count_nonzero(shared))
        rows = np.append(source[~shared], np.tile(source[shared], len(labels)))
        order = np.argsort(rows, kind="stable")
        return GroupedRows(labels, rows[order], np.append(group, everyone)[order])

    def rows_of(self, group: int) -> np.ndarray:
        return self.source[self.group == group]

    def arguments(self, rows: np.ndarray | slice = slice(None)) -> SizesAtAge:
        """Return the arguments with which a fit of these rows can be solved again."""
        assert self.call is not None
        return dataclasses.replace(self.call, source=self.source[rows])


def _texts(labels: Labels, rows: int) -> np.ndarray:
    texts = as_texts(labels)
    if texts.shape != (rows,):
        raise InputError(f"by must hold one label for each of the {rows} rows.")
    return texts


def _with_blanks(name: str, values: Any, rows: int) -> np.ndarray:
    """Return a number for each row, given one or one for all. NaN stands for none."""
    numbers = as_floats(name, values)
    try:
        return np.broadcast_to(numbers, rows)
    except ValueError:
        raise InputError(f"{name} must be a number, or one for each of {rows:,} rows.") from None


@dataclass(frozen=True)
class SamplingDesign:
    """How the fish were sampled and how they scatter, as the arguments of `growth.fit` give it."""

    kind: str
    error: str | None = None
    spread: str = "constant"
    smallest: ArrayLike | None = None
    largest: ArrayLike | None = None
    selection: Sequence[float] | None = None
    stratified: ArrayLike | None = None
    plus_group: bool = False

    def __post_init__(self) -> None:
        check_choice("error model", self.error or "normal", ERRORS)
        check_choice("spread", self.spread, SPREADS)

    @property
    def log(self) -> bool:
        if self.error in (None, "student"):
            return self.kind == "mass"
        return self.error != "normal"

    @property
    def student(self) -> bool:
        return self.error in ("student", "log-student")

    @property
    def selects(self) -> bool:
        options = self.smallest, self.largest, self.selection, self.stratified
        return any(option is not None for option in options)

    def settings(self, sizes: NormalSizes) -> Json:
        errors = ("student", "log-student") if self.student else ("normal", "lognormal")
        found: Json = {"kind": self.kind, "error": errors[self.log]}
        if sizes.spread != "constant":
            found["spread"] = sizes.spread
        if self.plus_group:
            found["plus_group"] = True
        if sizes.anchors is not None:
            found["spread_sizes"] = sizes.anchors.tolist()
        for name in ("smallest", "largest", "selection", "stratified"):
            if (value := getattr(self, name)) is not None:
                by_row = name in ("smallest", "largest") and np.ndim(value)
                found[name] = "by row" if by_row else np.asarray(value, float).tolist()
        return found

    def _limits(self, size: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
        limits = []
        for name, sign in (("smallest", -1), ("largest", 1)):
            limit = _with_blanks(name, getattr(self, name), len(size))
            if (beyond := used & (sign * (size - limit) > 0)).any():
                raise InputError(
                    f"{beyond.sum():,} rows are beyond their {name} size, first at index "
                    f"{beyond.argmax()}. Remove them, or make their limit NaN."
                )
            limits.append(self._on_scale(np.nan_to_num(limit, nan=sign * NO_LIMIT)))
        if (limits[0] >= limits[1]).any():
            raise InputError("The smallest size must be below the largest.")
        return limits

    def _on_scale(self, size: np.ndarray) -> np.ndarray:
        scaled = np.log(np.maximum(size, 1e-300)) if self.log else size
        return np.where(np.abs(size) < NO_LIMIT, scaled, np.sign(size) * NO_LIMIT)

    def _quotas(
        self, size: np.ndarray, fish: np.ndarray, by: Labels, groups: GroupedRows
    ) -> tuple[StepFunction, np.ndarray]:
        """Return them with the stratum of each row: its group, if the unaged fish have groups."""
        unaged = np.setdiff1d(np.flatnonzero(fish), groups.source)
        if not unaged.size:
            raise InputError(
                "Stratified ages need the fish that were only measured: rows with a size and no "
                "age. Add them, singly or with a tally."
            )
        numbers = {label: number for number, label in enumerate(groups.labels)}
        own = [] if by is None else [numbers.get(g, -1) for g in _texts(by, len(size))[unaged]]
        if own and min(own) >= 0:
            rows, stratum = np.append(groups.source, unaged), np.append(groups.group, own)
            places = np.arange(len(groups.source))
        else:
            rows, stratum = np.arange(len(size)), np.zeros(len(size), np.intp)
            places = groups.source
        edges = bin_edges(self.stratified, size)
        quotas = quotas_of(edges, size[rows], stratum, np.isin(rows, groups.source), fish[rows])
        return quotas, stratum[places]

    def observe(
        self, rows: SizeRows, size: np.ndarray, fish: np.ndarray, by: Labels, groups: GroupedRows
    ) -> tuple[NormalSizes, SizeRows]:
        """Return the likelihood that this design calls for, and the rows in its form.

        `rows` are those of the sample, while the other columns have a value for each row of the
        user's data.
        """
        spread = "constant" if self.log and self.spread == "cv" else self.spread
        own = size[groups.source]
        anchors = np.array([own.min(), own.max()]) if spread == "linear" else None
        if not self.selects:
            plain = GeneralSizes(self.log, spread, anchors, True) if self.student else None
            return plain or NormalSizes(self.log, spread, anchors), rows
        used = np.isin(np.arange(len(size)), groups.source)
        lower, upper = select(self._limits(size, used), groups.source)
        quotas, stratum = None, np.zeros(len(own), np.intp)
        if self.stratified is not None:
            quotas, stratum = self._quotas(size, fish, by, groups)
        gear = None if self.selection is None else LogisticSelectivity.of(self.selection)
        retention, steps = Retention(quotas, gear), quotas or EVERY_FISH
        caught = RowSelection(lower, upper, stratum, 0 * own).at(
            retention, own, rows.value, groups.group
        )
        if gear is not None:
            cuts = self.smallest, self.largest, self.stratified
            steps = steps.times(gear.steps(cut=any(cut is not None for cut in cuts)))
        # A quota that groups shared does not fix the number that each has in a bin.
        by_quota = self.stratified is not None and len(steps.levels) == len(groups.labels)
        steps = steps._replace(edges=self._on_scale(steps.edges))
        sampled = GeneralSizes(self.log, spread, anchors, self.student, by_quota, steps, retention)
        return sampled, rows._replace(caught=caught)


class SummaryColumns(NamedTuple):
    """The number of fish behind each row's mean size, and their standard deviation."""

    count: ArrayLike | None = None  # type: ignore[assignment]
    sd: ArrayLike | None = None
    geometric: bool = False


def used_rows(age: Any, tally: Any, stratified: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows hold aged fish, and how many fish each row stands for."""
    rows = np.size(age)
    fish = np.ones(rows) if tally is None else observations("tally", tally, rows=rows, at_least=0)
    if (fish % 1).any() or not fish.any():
        raise InputError("tally must hold whole numbers of fish, and not only zeros.")
    used = fish > 0
    if stratified and not (used := used & ~np.isnan(_with_blanks("age", age, rows))).any():
        raise InputError("No fish has an age.")
    return used, fish


def sample_of(
    age: Any,
    size: Any,
    sampling: SamplingDesign,
    by: Labels = None,
    summaries: SummaryColumns = SummaryColumns(),  # noqa: B008
    tally: ArrayLike | None = None,
    unsexed: Any = None,
) -> tuple[GroupedRows, Sample]:
    count, sd, geometric = summaries
    if count is not None and (tally is not None or sampling.selects or sampling.student):
        raise InputError(
            "count marks rows that are means of an age class. Tallies, Student errors and "
            "selection by size need single fish: for identical fish use tally alone."
        )
    observations("size", size)
    used, fish = used_rows(age, tally, sampling.stratified is not None)
    age = observations("age", age, blank=~used)
    columns = SizeColumns.checked(age, size, count, sd, log=sampling.log, geometric=geometric)
    groups = GroupedRows.of(used, by, unsexed)
    given = {name: column for name, column in columns._asdict().items() if column is not None}
    given["age"] = np.where(used | (fish == 0), age, np.nan)
    call = SizesAtAge(groups.source, len(age), given, by is not None, geometric)
    groups = groups._replace(call=call)
    rows = select(columns, groups.source).rows(log=sampling.log, geometric=geometric)
    sizes, rows = sampling.observe(rows, columns.size, fish, by, groups)
    sizes = dataclasses.replace(sizes, has_sd=sd is not None)
    sample = Sample(sizes, rows, groups.group, tally=None if tally is None else fish[groups.source])
    if (single := np.count_nonzero(by_least_squares(sample).table.weights, axis=1) < 2).any():
        group = groups.labels[single.argmax()]
        where = "The fish" if group is None else f"The fish of group {group!r}"
        raise InputError(f"{where} are all of one age. A growth curve needs at least two ages.")
    return groups, sample


def by_least_squares(sample: Sample) -> Sample:
    """Return the same fish, taken as a random sample with one normal error."""
    sizes = cast(NormalSizes, sample.likelihood)
    if sizes.is_least_squares:
        return sample
    rows = sample.rows._replace(caught=None, reads=None)
    return Sample(NormalSizes(sizes.log), rows, sample.group, tally=sample.tally)
