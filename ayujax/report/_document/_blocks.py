"""A command's result as blocks, which can be shown in a terminal or written as a report."""

import csv
import enum
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ayujax._base._text import aligned, number, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ayujax.fitting import Fit


class Section(enum.Enum):
    """The sections of a report, in order. As a block, one says where the blocks after it belong."""

    FINDING = "Finding"
    TRUST = "Can you trust it?"
    ESTIMATES = "Estimates"
    DIAGNOSTICS = "Diagnostics"
    RIVALS = "Other models"
    METHODS = "Methods"
    DETAIL = "Detail"


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Note:
    """Text that must not be missed, and so goes to standard error beside JSON."""

    text: str


@dataclass(frozen=True)
class Caution:
    """A warning. It goes to standard error, and stands out in the report."""

    text: str


@dataclass(frozen=True)
class TextTable:
    """A table to read. The first `stubs` columns are repeated if a terminal has to split it."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    stubs: int = 1

    @property
    def cells(self) -> list[list[str]]:
        def show(value: object) -> str:
            return number(value) if isinstance(value, float) else printable(str(value))

        return [[show(value) for value in row] for row in (self.header, *self.rows)]


def without_empty_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> TextTable:
    columns = (column for column in zip(header, *rows, strict=True) if any(column[1:]))
    first, *rest = zip(*columns, strict=True)
    return TextTable(first, rest)


@dataclass(frozen=True)
class CsvTable:
    """A table to compute with: written as `name`.csv at full precision, and not shown."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[object]]

    def csv(self) -> str:
        def inert(
            value: object,
        ) -> object:  # a spreadsheet would run text that starts like a formula
            if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
                return "'" + value
            return "" if isinstance(value, float) and math.isnan(value) else value

        buffer = io.StringIO()
        csv.writer(buffer).writerows(map(inert, row) for row in (self.header, *self.rows))
        text = buffer.getvalue()
        return text if text.isascii() else "\ufeff" + text  # the mark tells Excel it is UTF-8


@dataclass(frozen=True)
class Picture:
    """A figure, drawn only if the report is written."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]


class Definition(NamedTuple):
    """A quantity's meaning in a few plain words, and its unit."""

    meaning: str
    unit: str = ""


class Quantity(NamedTuple):
    """An estimate within a `Finding`, which reads as "71.2 cm (95% interval 69.8 to 72.7)"."""

    fit: "Fit"
    name: str
    unit: str = ""


class Finding:
    """Sentences whose quantities take the best intervals that were computed."""

    def __init__(self, *pieces: str | Quantity) -> None:
        self.pieces = pieces


@dataclass(frozen=True)
class EstimatesTable:
    """A table of one fit, with those intervals too."""

    fit: "Fit"
    terms: Mapping[str, Definition]


Block = (
    Section
    | Heading
    | Text
    | Note
    | Caution
    | TextTable
    | CsvTable
    | Picture
    | Finding
    | EstimatesTable
)


def by_section(blocks: Iterable[Block]) -> dict[Section, list[Block]]:
    sections: dict[Section, list[Block]] = {section: [] for section in Section}
    current = Section.FINDING
    for block in blocks:
        if isinstance(block, Section):
            current = block
        else:
            sections[current].append(block)
    return sections


@dataclass(frozen=True)
class Outcome:
    """A command's whole result. `values` are for JSON, and `by_fit` holds more for each fit."""

    title: str
    blocks: Sequence[Block]
    values: dict[str, Any]
    fits: "Sequence[Fit]" = ()
    by_fit: Sequence[dict[str, Any]] = ()


class Axis(NamedTuple):
    """A column's name, and its unit if the user gave one."""

    name: str
    unit: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def per(self) -> str:
        """The unit of a rate."""
        return f"per {self.unit.removesuffix('s') or self.unit}" if self.unit else ""


class Naming(NamedTuple):
    """The user's words for time and size, and the column that the groups come from."""

    time: Axis
    size: Axis
    by: str | None = None

    def title(self, group: str | None) -> str:
        if group is None:
            return "All rows"
        return group if self.by is None else f"{self.by} = {group}"


def _split_to_fit(cells: list[list[str]], stubs: int) -> str:
    end = len(cells[0])
    while end > stubs + 1 and max(map(len, aligned([r[:end] for r in cells]).splitlines())) > 105:
        end -= 1
    first = aligned([row[:end] for row in cells])
    if end == len(cells[0]):
        return first
    return f"{first}\n\n{_split_to_fit([row[:stubs] + row[end:] for row in cells], stubs)}"


def for_terminal(block: Block) -> str | None:
    match block:
        case Heading(text):
            return f"\n-- {printable(text)} --"
        case Text(text) | Note(text):
            return textwrap.fill(printable(text), 100, break_on_hyphens=False)
        case Caution(text):
            return f"Warning: {printable(text)}"
        case TextTable():
            return f"\n{_split_to_fit(block.cells, block.stubs)}\n"
    return None
