"""The command `ayujax tags`, which fits growth to tag returns."""

import dataclasses
from typing import TYPE_CHECKING

import click

from ayujax._base._errors import InputError
from ayujax.cli._options._input import Source, input_blocks, input_options, input_summary
from ayujax.cli._options._output import output_options
from ayujax.cli._options._parsing import assignments
from ayujax.cli._options._uncertainty import UncertaintyOptions, uncertainty_options
from ayujax.report._document._blocks import Axis, Outcome

if TYPE_CHECKING:
    from ayujax.tables import Table

_LONGEST_LIBERTY = 30  # years, beyond which a lone date is taken for a slip


def _returns(
    source: Source, released: str, recaptured: str, liberty: str | None, ends: list[str | None]
) -> "Table":
    """Read the tag returns, and give each row its time at "liberty"."""
    from ayujax.cli._options._times import YearsOrDates, without_stray_dates
    from ayujax.cli._rows import without_thin_groups
    from ayujax.tables import Number
    from ayujax.tables._cells._years import years

    start, end = ends
    if (liberty is None) == (end is None) or (end and not start):
        raise InputError("Give the time at liberty: either --liberty, or both --from and --to.")
    table = source.read(
        {
            "released": Number(released, above=0),
            "recaptured": Number(recaptured, above=0),
            "liberty": liberty and Number(liberty, at_least=0),
            "start": start and YearsOrDates(start),
            "end": end and YearsOrDates(end),
        }
    )
    if end:
        if table["start"].dtype.kind != table["end"].dtype.kind:
            raise InputError(f"{start} and {end} must both hold dates, or both hold numbers.")
        table = without_stray_dates(table, "start", str(start), _LONGEST_LIBERTY)
        table = without_stray_dates(table, "end", end, _LONGEST_LIBERTY)
        apart = years(table["end"]) - years(table["start"])
        table = dataclasses.replace(table, columns={**table.columns, "liberty": apart})
        table = table.without(apart < 0, f"{end} is before {start}")
    return without_thin_groups(table, "recaptured", 4, "lengths at recapture")


def _otoliths(source: Source, file: str, age: str | None, length: str | None) -> "Table":
    from ayujax.tables import Number
    from ayujax.tables._cells._classes import AgeClasses

    if not (age and length):
        raise InputError("--otoliths needs --age and --length, the columns of that file.")
    other = dataclasses.replace(source, file=file, where=(), sheet=None, across=None)
    return other.read({"age": AgeClasses(age, at_least=0), "length": Number(length, above=0)})


@click.command()
@click.option("--released", required=True, metavar="COL", help="Column of lengths at release.")
@click.option("--recaptured", required=True, metavar="COL", help="Column of lengths at recapture.")
@click.option("--liberty", metavar="COL", help="Column of times at liberty, best in years.")
@click.option("--from", "start", metavar="COL", help="Column of dates of release, or of years.")
@click.option("--to", "end", metavar="COL", help="Column of dates of recapture, or of years.")
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="Repeatable. By default fabens, francis and random-asymptote.",
)
@click.option(
    "--terms",
    multiple=True,
    metavar="LIST",
    help="Francis' terms, from bias,outliers,season, or 'none'. By default every combination.",
)
@click.option(
    "--reference", nargs=2, type=float, metavar="ALPHA BETA", help="Francis' two lengths."
)
@click.option("--otoliths", metavar="FILE", help="Fish of known age, to share the curve.")
@click.option("--age", metavar="COL", help="Their column of ages, in the unit of liberty.")
@click.option("--length", metavar="COL", help="Their column of lengths.")
@click.option("--fix", multiple=True, metavar="NAME=X", help="Hold a parameter. Repeatable.")
@uncertainty_options
@output_options
@input_options
def tags(
    source: Source,
    uncertainty: UncertaintyOptions,
    released: str,
    recaptured: str,
    liberty: str | None,
    start: str | None,
    end: str | None,
    models: tuple[str, ...],
    terms: tuple[str, ...],
    reference: tuple[float, float] | None,
    otoliths: str | None,
    age: str | None,
    length: str | None,
    fix: tuple[str, ...],
) -> Outcome:
    """Fit growth to tag returns: two lengths of each fish, and the time between."""
    from ayujax.cli._options._times import in_years, per_year
    from ayujax.fitting._result._outlying import with_lines
    from ayujax.report._tags._blocks import describe_fits
    from ayujax.tables._cells._years import are_dates
    from ayujax.tags import compare

    if (age or length) and not otoliths:
        raise InputError("--age and --length are the columns of --otoliths FILE.")
    table = _returns(source, released, recaptured, liberty, [start, end])
    naming = source.naming(liberty or str(start), released, recaptured, end, age, length)
    naming = naming._replace(size=Axis("length", naming.size.unit))
    if not liberty:
        unit = "years" if are_dates(table["start"]) else naming.time.unit
        naming = naming._replace(time=Axis("time at liberty", unit))
    elif start and are_dates(table["start"]) and per_year(naming.time) != 1 and not otoliths:
        # A season is fitted, and its cycle is a year.
        table = in_years(table, "liberty", naming.time)
        naming = naming._replace(time=Axis(naming.time.name, "years"))
    shown = list(input_blocks(table))
    values = input_summary(table)
    aged = None
    if otoliths:
        other = _otoliths(source, otoliths, age, length)
        aged = [other[key] for key in ("age", "length", "group") if key in other.columns]
        shown += input_blocks(other)
        values["otoliths"] = input_summary(other)
    listed = " ".join(terms).lower().replace(",", " ").split()
    fits = compare(
        table["released"],
        table["recaptured"],
        table["liberty"],
        start=table.columns.get("start"),
        models=[name.lower() for name in models] or None,
        terms=[term for term in listed if term != "none"] if listed else None,
        reference=reference,
        otoliths=aged,
        fixed=assignments("--fix", fix),
        by=table.columns.get("group"),
    )
    fits = [with_lines(fit, table.lines) for fit in fits]
    shown += describe_fits(fits, naming)
    outcome = Outcome(f"Growth from the tag returns in {table.name}", shown, values, fits)
    return uncertainty.added_to(outcome, {})
