"""A user's tag returns and otoliths, checked."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ayujax._base._checks import group_rows, namespace_of, observations, parameter
from ayujax._base._columns import in_units
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax.fitting._likelihood._arguments import Arguments, Arrays, as_numbers
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.tables._cells._years import YEAR, column_of_years
from ayujax.tags._likelihood import BothLengths, Otoliths, Returns


def read_returns(released: Any, recaptured: Any, liberty: Any, start: Any) -> Returns:
    """Check the columns of tag returns. A fish that was not recaptured gets a length of 0."""
    released = observations("released", released, above=0)
    rows = len(released)
    recaptured = observations(
        "recaptured", recaptured, rows=rows, blank=np.ones(rows, bool), at_least=0
    )
    liberty = in_units(YEAR, liberty)
    liberty = observations("liberty", liberty, rows=rows, blank=recaptured == 0, at_least=0)
    start = np.zeros(rows) if start is None else column_of_years("start", start, rows)
    return Returns(released, recaptured, liberty, start % 1, np.ones(rows))


def read_otoliths(otoliths: Sequence[Any] | None, labels: Collection[str | None]) -> dict[Any, Any]:
    if otoliths is None:
        return dict.fromkeys(labels)
    if len(otoliths) != (2 if None in labels else 3):
        raise InputError("otoliths must be (age, length), and with by (age, length, group).")
    age = observations("the otoliths' age", otoliths[0], at_least=0)
    every = Otoliths(age, observations("the otoliths' length", otoliths[1], rows=len(age), above=0))
    rows = group_rows(None if None in labels else otoliths[2], len(age), "the otoliths' group")
    if unmatched := set(rows) ^ set(labels):
        raise InputError(f"The group {min(map(str, unmatched))} needs both tags and otoliths.")
    return {label: select(every, rows[label]) for label in labels}


def reference_lengths(reference: Any, rows: Returns) -> np.ndarray:
    if reference is None:
        ends = np.quantile(
            np.append(rows.released, rows.recaptured[rows.recaptured > 0]), [0.1, 0.9]
        )
        rounded = np.array([float(f"{end:.2g}") for end in ends])
        return rounded if rounded[0] < rounded[1] else ends * [0.95, 1.05]
    reference = np.asarray(parameter("reference", reference, above=0))
    if reference.shape != (2,) or reference[0] >= reference[1]:
        raise InputError("reference must be two lengths, the smaller first.")
    return reference


class TagReturns(Arguments):
    """The lengths and times of a fit of tag returns, which `fit.solve` can replace."""

    frozen = ("start", "otoliths", "model", "terms", "reference", "fixed", "by")

    def rows_of(self, sample: Sample, columns: Mapping[str, Column]) -> Returns:
        rows = sample.rows._replace(**columns)
        return rows._replace(
            outlier_range=namespace_of(rows).ptp(rows.growth) * np.ones(len(sample))
        )

    def drawn(self, sample: Sample) -> Collection[str]:
        return "recaptured", *["released"] * isinstance(sample.likelihood, BothLengths)

    def columns_of(self, sample: Sample, rows: Returns) -> dict[str, Column]:
        return {name: getattr(rows, name) for name in self.drawn(sample)}

    def can_resize(self, sample: Sample) -> bool:
        return not np.ptp(sample.rows.start)


class WithOtoliths(TagReturns):
    """The otoliths are a second sample, given as (age, length)."""

    @property
    def offered(self) -> Collection[str]:
        return *self.columns, "otoliths"

    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        of_tags = {name: values for name, values in arrays.items() if name != "otoliths"}
        returns, aged = super().replaced(samples, of_tags)
        if "otoliths" in arrays:
            age, length = map(as_numbers, arrays["otoliths"][:2])
            if age.ndim != 1 or age.shape != length.shape:
                raise InputError("otoliths must be (age, length), with one of each for every fish.")
            aged = Sample(aged.likelihood, Otoliths(age, length), np.resize(aged.group, len(age)))
        return returns, aged

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Any]:
        if "otoliths" in design:
            raise InputError("A simulation of this fit draws the otoliths. Leave them out.")
        otoliths = samples[1].rows.age, simulator.rows(1, samples[1]).length
        return super().simulated(samples, design, simulator) | {"otoliths": otoliths}
