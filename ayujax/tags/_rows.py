"""A user's tag returns and otoliths, checked."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ayujax._checks import group_rows, observations, parameter
from ayujax._columns import in_units
from ayujax._errors import InputError
from ayujax._years import YEAR, column_of_years
from ayujax.fitting._likelihood._sample import select
from ayujax.tags._observation import Otoliths, Returns


def read_returns(released: Any, recaptured: Any, liberty: Any, start: Any) -> Returns:
    """With a length of 0 for a fish that was not recaptured."""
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
