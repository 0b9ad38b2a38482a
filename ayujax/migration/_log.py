"""A counter's log, of single fish or of counts per interval, as counts on a regular grid."""

from typing import NamedTuple

import numpy as np

from ayujax._errors import InputError
from ayujax.migration._process import REFERENCE_MINUTES

_LONGEST_MINUTES = 240


class Grid(NamedTuple):
    """Cell i covers the `width` seconds from `origin + i·width`."""

    origin: float
    width: float
    cell: np.ndarray  # of each row
    count: np.ndarray  # type: ignore[assignment]  # of each row
    watched: np.ndarray | None  # the cells that were counted; None for all of them
    repeats: np.ndarray  # rows that only repeat another
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def _mode(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def spacing(seconds: np.ndarray, count: np.ndarray) -> tuple[float, bool]:
    """The usual gap between stamps, and whether they look like a regular series of counts."""
    gaps = np.diff(np.unique(seconds))
    if not gaps.size:
        return 60 * REFERENCE_MINUTES, False
    unit = 60 if np.median(gaps) >= 55 else 1  # loggers drift by a few seconds
    gaps = np.maximum(np.round(gaps / unit), 1) * unit
    usual = _mode(gaps)
    on_grid = np.mean(gaps % usual == 0) >= 0.95
    return usual, bool(on_grid and (usual > 60 or (np.mean(gaps == usual) > 0.8 and 0 in count)))


def of_events(seconds: np.ndarray, count: np.ndarray, minutes: float | None) -> Grid:
    width = 60 * (minutes or REFERENCE_MINUTES)
    note = (
        f"Read as one row per passage, in bins of {width / 60:g} minutes. A time with no row means "
        "no fish, unless it is named as an outage."
    )
    cell = (seconds // width).astype(np.int64)
    return Grid(0, width, cell, count, None, np.zeros(len(cell), bool), (note,))


def of_intervals(seconds: np.ndarray, count: np.ndarray, width: float, at_end: bool) -> Grid:
    if width > 60 * _LONGEST_MINUTES:
        raise InputError(
            f"The counts are {width / 3600:g} hours apart, too coarse to show movement within a "
            "day. The bridge needs counts at least every 4 hours, or one row per fish."
        )
    unit = 60 if width >= 120 else 1
    origin = _mode(np.round(seconds / unit) * unit % width)
    cell = np.floor((seconds - origin) / width + 0.1).astype(np.int64) - at_end
    watched, rows_per_cell = np.unique(cell, return_counts=True)
    notes = [f"Read as counts per {width / 60:g} minutes. An interval with no row is missing."]
    warnings = []
    _, first = np.unique(cell + 1j * count, return_index=True)
    repeats = np.ones(len(cell), bool)
    repeats[first] = False
    if np.mean(rows_per_cell > 1) > 0.5 and len(first) > len(watched):
        repeats[:] = False  # several rows per stamp throughout: lanes, or species
    if added := len(cell) - repeats.sum() - len(watched):
        warnings.append(f"{added:,} rows share a time stamp with another, and were added to it.")
    if 0 not in count and len(watched) < 0.9 * (np.ptp(watched) + 1):
        warnings.append(
            "No interval has a count of 0. If the logger writes rows only when fish pass, the "
            "gaps are zeros, not missing: read it as a log of events."
        )
    count = np.where(repeats, 0, count)
    pool = 60 * REFERENCE_MINUTES / width
    if pool > 1 and pool.is_integer():
        notes.append(f"They were pooled to {REFERENCE_MINUTES:g} minutes.")
        cell, width = cell // int(pool), width * pool
        pooled, parts = np.unique(watched // int(pool), return_counts=True)
        watched = pooled[parts == pool]
    return Grid(origin, width, cell, count, watched, repeats, tuple(notes), tuple(warnings))
