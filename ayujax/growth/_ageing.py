"""From a user's reads of each age, to a sample whose likelihood allows for their error."""

import dataclasses
from typing import Any, NamedTuple, cast

import numpy as np

from ayujax._base._checks import fields_of, observations, parameter
from ayujax._base._columns import as_floats
from ayujax._base._errors import InputError
from ayujax._base._types import Json
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.growth._likelihood._ageing import MisreadSizes, Reads
from ayujax.growth._likelihood._normal import NormalSizes
from ayujax.growth._prepare._data import GroupedRows


class Ageing(NamedTuple):
    """Each fish's mean read and its other statistics. `fixed` holds the CV, if that was given."""

    age: Any
    reads: Reads | None = None
    fixed: Json = {}  # noqa: RUF012

    @staticmethod
    def of(age: Any, reads: Any, cv: float | None, plus_group: bool) -> "Ageing":
        if plus_group and (reads is not None or cv is not None):
            raise InputError("Ageing error does not combine with a plus group. Leave its fish out.")
        if reads is not None and cv is not None:
            raise InputError(
                "Give several reads, from which the ageing CV is estimated, or that CV, but not "
                "both. To hold it with reads, fix ageing_cv."
            )
        if cv is not None:
            cv = float(parameter("The ageing CV, a share such as 0.1,", cv, above=0, at_most=0.5))
            return Ageing(
                age, Reads(np.ones(np.size(age)), np.zeros(np.size(age))), {"ageing_cv": cv}
            )
        if reads is None:
            return Ageing(age)
        table = np.array(as_floats("reads", reads))
        if table.ndim != 2 or (age is not None and np.shape(age) != table.shape[:1]):
            raise InputError(
                "reads must have a row for each fish and a column for each read, but has shape "
                f"{table.shape}. Make it with numpy.column_stack."
            )
        unread = np.isnan(table).all(axis=1)
        if age is not None:
            table[unread, 0] = as_floats("age", age)[unread]
        if (unread := np.isnan(table).all(axis=1)).any():
            raise InputError(
                f"{unread.sum():,} fish have no read, first at index {unread.argmax()}. Drop them."
            )
        for column in table.T:
            observations("reads", column, at_least=0, blank=np.isnan(column))
        mean, agree = (
            np.nanmean(table, axis=1),
            np.nanmin(table, axis=1) == np.nanmax(table, axis=1),
        )
        squares = np.where(agree, 0, np.nansum((table - mean[:, None]) ** 2, axis=1))
        return Ageing(mean, Reads(np.sum(~np.isnan(table), axis=1, dtype=float), squares))

    def applied_to(self, sample: Sample, groups: GroupedRows, is_fixed: bool) -> Sample:
        """Return the sample with its reads. `is_fixed` says whether their CV is known."""
        if self.reads is None:
            return sample
        sizes, reads = cast(NormalSizes, sample.likelihood), select(self.reads, groups.source)
        if not sizes.at_random or np.isnan(np.asarray(self.age, float)).any():
            raise InputError(
                "Ageing error does not combine with stratified ages. Drop one of them."
            )
        if (sample.rows.fish != 1).any():
            raise InputError("Ageing error needs single fish, and not the means of age classes.")
        if not is_fixed and (alike := np.bincount(sample.group, reads.squares) == 0).any():
            label = groups.labels[alike.argmax()]
            raise InputError(
                f"No fish{'' if label is None else f' of group {label!r}'} has two reads that "
                "differ, so the ageing error cannot be estimated. Give a column for each reader, "
                "or give one age and the ageing CV."
            )
        rows = sample.rows._replace(reads=reads)
        return dataclasses.replace(sample, likelihood=MisreadSizes(**fields_of(sizes)), rows=rows)
