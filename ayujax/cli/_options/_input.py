"""The options of every command that reads a file, and the account of what was read."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._errors import InputError, check_choice
from ayujax._base._progress import waiting
from ayujax.report._document._blocks import Axis, Block, Caution, Naming, Note, Section, Text

if TYPE_CHECKING:
    import numpy as np

    from ayujax.tables import Table

_OPTIONS = (
    click.argument("file"),
    click.option(
        "--where",
        multiple=True,
        metavar="COL=VALUE",
        help="Keep only these rows; also <, >, <=, >= and !=. Repeatable.",
    ),
    click.option("--by", metavar="COL", help="Fit each value of this column separately."),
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
    by: str | None
    units: tuple[str, ...]
    encoding: str | None
    sheet: str | None
    across: tuple[str, str] | None
    decimal: str | None
    date_order: str | None

    def read(self, columns: Mapping[str, Any], any_group: bool = False) -> "Table":
        """The columns that are not None, and with --by a "group", which `any_group` lets be ""."""
        from ayujax import tables

        wanted = {**columns, "group": self.by and tables.Label(self.by, optional=any_group)}
        with waiting("reading the file"):
            return tables.read(
                self.file,
                {key: column for key, column in wanted.items() if column is not None},
                where=self.where,
                encoding=self.encoding,
                sheet=self.sheet,
                decimal=self.decimal,
                date_order=self.date_order,
                across=self.across,
            )

    def naming(self, time: str, size: str, *others: str | None) -> Naming:
        """For these two columns. The user may also give the units of the `others`."""
        columns = {name.casefold(): name for name in (time, size, *others) if name}
        units = {}
        for column, unit in pairs("--unit", self.units, "COL=UNIT"):
            check_choice("column with a unit named", column.casefold(), columns)
            units[columns[column.casefold()]] = unit
        return Naming(Axis(time, units.get(time, "")), Axis(size, units.get(size, "")), self.by)


def option_group(holder: Any, argument: str, options: Sequence[Any]) -> Callable[[Any], Any]:
    """A decorator that adds click options, and passes them to the command as one dataclass."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            held = holder(**{name: given.pop(name) for name in holder.__dataclass_fields__})
            return command(**{argument: held}, **given)

        for option in reversed(options):
            gathered = option(gathered)
        return gathered

    return decorate


input_options = option_group(Source, "source", _OPTIONS)


tally_option = click.option(
    "--tally", metavar="COL", help="Column of the number of identical fish in each row."
)


def with_tallies(table: "Table") -> "Table":
    """With a "tally" in each row. Rows that tally no fish are passed over as a filter's are."""
    import numpy as np

    columns = {"tally": np.ones(len(table)), **table.columns}
    if not (held := columns["tally"] > 0).any():
        raise InputError("Every tally is 0. Check the column given to --tally.")
    empty = table.filtered + int((~held).sum())
    return dataclasses.replace(table, columns=columns, filtered=empty)._keeping(held)


def groups_of(table: "Table") -> dict[str | None, "np.ndarray"]:
    from ayujax._base._checks import group_rows

    return group_rows(table.columns.get("group"), len(table))


def clusters_of(table: "Table") -> dict[str | None, "np.ndarray"]:
    """Each group's column "cluster", if that was read."""
    if "cluster" not in table.columns:
        return {}
    return {group: table["cluster"][rows] for group, rows in groups_of(table).items()}


def without_thin_groups(table: "Table", column: str, least: int, what: str) -> "Table":
    """Leave out, and report, the groups with too few distinct values to fit."""
    import numpy as np

    if "group" not in table.columns:
        return table
    thin = np.zeros(len(table), bool)
    for rows in groups_of(table).values():
        thin[rows] = len(np.unique(table[column][rows])) < least
    example = str(table["group"][thin.argmax()])
    return table.without(thin, f"in a group with fewer than {least} {what}", example)


def pairs(option: str, texts: Sequence[str], form: str) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"Cannot read {option} {text!r}. Write {form}.")
        yield name, value


def assignments(option: str, texts: tuple[str, ...]) -> dict[str, float]:
    values = {}
    for name, value in pairs(option, texts, "NAME=NUMBER"):
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(f"Cannot read {option} {name}={value}. Write NAME=NUMBER.") from None
    return values


def date_option(option: str, text: str | None) -> Any:
    """A date in any form that a file may have, or MM-DD as it is."""
    import numpy as np

    from ayujax.spectrum._prepare._seasons import MONTH_AND_DAY
    from ayujax.tables._cells._dates import date

    if text is None or MONTH_AND_DAY.fullmatch(text):
        return text
    if np.isnat(found := date(text)):
        raise InputError(f"Cannot read {option} {text!r}. Write a date as 2021-05-01, or as 05-01.")
    return found


def input_blocks(table: "Table") -> Iterator[Block]:
    """Blank cells are counted. Any other reason to leave a row out is a warning."""
    blank = [item for item in table.left_out if item.reason.endswith("is missing")]
    others = [item for item in table.left_out if not item.reason.endswith("is missing")]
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


def load_model(
    path: str | None, preset: str | None, kind: type, choose: Mapping[str, str | None]
) -> tuple[Any, Any, list[Block]]:
    """A published model, or a saved one with its fit, and blocks that say which it is.

    `choose` narrows a file's fits by "model" and "group". Among what is left of one group, the
    fit that matches its data best is taken.
    """
    from ayujax import fitting, published

    if (path is None) == (preset is None):
        raise InputError(
            f"Give either a saved FIT.json or --preset (such as {published.names(kind)[0]})."
        )
    if preset is not None:
        if any(choose.values()):
            raise InputError("--model and --group choose among the fits of a file, not a preset.")
        check_choice("preset", preset, published.names(kind))
        return (
            published.model(preset),
            None,
            [
                Section.TRUST,
                Text(f"Preset {preset}: {published.citation(preset)}."),
                Section.FINDING,
            ],
        )
    fits = [fit for fit in fitting.load(str(path)) if isinstance(fit.model, kind)]
    if not fits:
        raise InputError(f"{path} holds no {kind.__name__} fit. Use the fit.json of such a fit.")
    for field, key in (("group", "group"), ("name", "model")):
        if (wanted := choose[key]) is not None:
            check_choice(key, wanted, dict.fromkeys(str(getattr(fit, field)) for fit in fits))
            fits = [fit for fit in fits if getattr(fit, field) == wanted]
    if len(groups := dict.fromkeys(str(fit.group) for fit in fits)) > 1:
        raise InputError(f"{path} holds the groups {', '.join(groups)}. Choose one with --group.")
    if not (fits := [fit for fit in fits if fit.status != "not-converged"]):
        raise InputError(f"The fit in {path} did not converge, so it cannot be used.")

    best = fitting.preferred(fits)
    among = f", the best of {len(fits)} (choose another with --model)" if len(fits) > 1 else ""
    cautions = map(Caution, best.warnings)
    carried = " Its warnings still apply:" * bool(best.warnings)
    using = Text(f"Using the {best.name} fit in {path}{among}.{carried}")
    return best.model, best, [Section.TRUST, using, *cautions, Section.FINDING]
