"""The options of every command that reads a file, and the account of what was read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import check_choice
from ayujax._base._progress import waiting
from ayujax.cli._options._parsing import option_group, pairs
from ayujax.report._document._blocks import Axis, Block, Caution, Naming, Note, Section, Text

if TYPE_CHECKING:
    from ayujax.tables import Table

_OPTIONS = (
    click.argument("file"),
    click.option(
        "--where",
        multiple=True,
        metavar="COL=VALUE",
        help="Keep only these rows; also <, >, <=, >= and !=. Repeatable.",
    ),
    click.option(
        "--by",
        "groupings",
        multiple=True,
        metavar="COL",
        help="Fit each value of this column separately. Repeat it to group by several columns.",
    ),
    click.option(
        "--unit",
        "units",
        multiple=True,
        metavar="COL=UNIT",
        help="A column's unit, for tables and axes, as in length=cm. Repeatable.",
    ),
    click.option("--encoding", help="Text encoding, if it is detected wrongly."),
    click.option("--sheet", help="Sheet of a workbook, or file in a zip."),
    click.option(
        "--across",
        nargs=2,
        metavar="KEY VALUE",
        help="With a column for each hour, date or bin: names for those headers and their cells.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, if ambiguous."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Date order, if ambiguous."
    ),
)


@dataclass(frozen=True)
class Source:
    file: str
    where: tuple[str, ...]
    groupings: tuple[str, ...]
    units: tuple[str, ...]
    encoding: str | None
    sheet: str | None
    across: tuple[str, str] | None
    decimal: str | None
    date_order: str | None

    @property
    def by(self) -> str | None:
        """The name of the grouping, such as "sex" or "lake, sex"."""
        return ", ".join(dict.fromkeys(self.groupings)) or None

    def read(self, columns: Mapping[str, Any], any_group: bool = False) -> "Table":
        """Read the columns that are not None, and with --by a "group".

        With `any_group`, a row may have no group.
        """
        from ayujax import tables
        from ayujax.cli._rows import with_groups

        labels = {f"by {name}": tables.Label(name, optional=any_group) for name in self.groupings}
        wanted = {**columns, **labels}
        with waiting("reading the file"):
            table = tables.read(
                self.file,
                {key: column for key, column in wanted.items() if column is not None},
                where=self.where,
                encoding=self.encoding,
                sheet=self.sheet,
                decimal=self.decimal,
                date_order=self.date_order,
                across=self.across,
            )
        return with_groups(table, list(labels))

    def naming(self, time: str, size: str, *others: str | None) -> Naming:
        """Name the axes after these two columns. The user may also give units for the `others`."""
        columns = {name.casefold(): name for name in (time, size, *others) if name}
        units = {}
        for column, unit in pairs("--unit", self.units, "COL=UNIT"):
            check_choice("column with a unit named", column.casefold(), columns)
            units[columns[column.casefold()]] = unit
        return Naming(Axis(time, units.get(time, "")), Axis(size, units.get(size, "")), self.by)


input_options = option_group(Source, "source", _OPTIONS)


tally_option = click.option(
    "--tally", metavar="COL", help="Column of the number of identical fish in each row."
)


def input_blocks(table: "Table") -> Iterator[Block]:
    """Say which rows were used. Blank cells are counted, and any other loss is a warning."""
    from ayujax.tables._cells._text import Blank

    blank = [item for item in table.left_out if isinstance(item.reason, Blank)]
    others = [item for item in table.left_out if not isinstance(item.reason, Blank)]
    counts = [f"{table.filtered:,} were filtered out"] * bool(table.filtered)
    counts += [f"in {len(item.lines):,}, {item.reason}" for item in blank]
    used = f"Used {len(table):,} of the {table.rows:,} rows of {table.name}"
    yield Section.TRUST
    yield (Note if blank else Text)("; ".join([used, *counts]) + ".")
    yield from (Caution(f"Left out {item}.") for item in others)
    yield from map(Caution, table.notes)
    yield Section.DETAIL
    yield Text(f"{table.name} was read as {table.form}.")
    yield from (Text(f"Left out {item}.") for item in blank)
    yield Section.FINDING


def input_summary(table: "Table") -> dict[str, Any]:
    left_out = [
        {"reason": i.reason, "count": len(i.lines), "lines": i.lines} for i in table.left_out
    ]
    read = {"rows": table.rows, "filtered": table.filtered, "left_out": left_out}
    return {"n": len(table), "input": {**read, "notes": table.notes}}
