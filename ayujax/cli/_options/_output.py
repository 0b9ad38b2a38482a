"""Delivering a command's result: to the terminal, as JSON, or into a folder."""

import functools
import io
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ayujax._base._progress import on_a_terminal, waiting
from ayujax.cli import _session
from ayujax.report._document._blocks import (
    Caution,
    Note,
    Outcome,
    Section,
    by_section,
    for_terminal,
)

if TYPE_CHECKING:
    from ayujax.report._output._folder import Folder

# The tables that a command always writes, so that a clash is found before the work is done.
_TABLES_OF_A_FIT = ("comparison.csv", "estimates.csv")
_TABLES = {
    "run": ("daily.csv", "seasons.csv"),
    "harvest": ("policy.csv",),
    "simulate": ("moments.csv",),
    "demo": (),
}
_WITHOUT_FITS = ("harvest", "simulate", "demo")


def _inputs(context: click.Context) -> Iterator[Path | bytes]:
    """Yield each file that the command reads. Standard input is given as its bytes."""
    from ayujax.tables._formats._source import LARGEST_FILE

    for parameter in context.command.params:
        is_table = (parameter.metavar or str(parameter.name).upper()) == "FILE"
        given = context.params.get(str(parameter.name))
        if is_table and given == "-":
            yield (content := sys.stdin.buffer.read(LARGEST_FILE + 1))
            sys.stdin = io.TextIOWrapper(io.BytesIO(content))
        elif given and (is_table or "FIT.json" in (parameter.metavar or "")):
            yield Path(given)


def _checked_folder(path: Path, context: click.Context) -> "Folder":
    from ayujax.report._output._folder import Folder

    name = str(context.command.name)
    folder = Folder(path, name if name in _WITHOUT_FITS else "", list(_inputs(context)))
    folder.check(_TABLES.get(name, _TABLES_OF_A_FIT))
    return folder


def _lines(outcome: Outcome, as_json: bool, detail: bool) -> Iterator[tuple[str, bool]]:
    """Yield each line of the output, and whether it belongs on standard error."""
    spaced = True
    for section, blocks in by_section(outcome.blocks).items():
        shown = [(text, block) for block in blocks if (text := for_terminal(block)) is not None]
        if not shown or (section in (Section.METHODS, Section.DETAIL) and not detail):
            continue
        if as_json:
            yield from ((text, True) for text, block in shown if isinstance(block, Caution | Note))
            continue
        if section is not Section.FINDING:
            yield "\n" * (not spaced) + f"== {section.value} ==", False
        spaced = True
        for text, block in shown:
            yield text.removeprefix("\n" * spaced), isinstance(block, Caution)
            spaced = text.endswith("\n")
    if not (as_json or detail):
        yield "\n" * (not spaced) + "--detail shows more, and --out DIR writes a report.", False


def output_options(command: Callable[..., Outcome]) -> Callable[..., None]:
    """Add --json, --detail and --out to a command that returns an `Outcome`."""

    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text.")
    @click.option("--detail", is_flag=True, help="Also print the methods and the detail.")
    @click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Write report.html, fit.json, figures and tables here.",
    )
    @functools.wraps(command)
    def run(as_json: bool, detail: bool, out: Path | None, **options: Any) -> None:
        with waiting("loading JAX" if on_a_terminal() else None):
            _session.start()
        import jax

        from ayujax.fitting._result._saving import records, to_json
        from ayujax.report._document._estimates import finished
        from ayujax.report._output._html import MissingFontWarning

        context = click.get_current_context()
        folder = out and _checked_folder(out, context)
        with waiting(""):
            outcome = finished(command(**options))
            if jax.process_index() > 0:
                return
            with waiting("writing the report"), warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always", MissingFontWarning)
                report = folder and folder.write(outcome, shlex.join(["ayujax", *context.obj]))
        for text, is_warning in _lines(outcome, as_json, detail):
            click.echo(text, err=is_warning)
        if as_json:
            fits = {"fits": records(outcome.fits, outcome.by_fit)} if outcome.fits else {}
            click.echo(to_json({**outcome.values, **fits}), nl=False)
        for warning in raised:
            click.echo(for_terminal(Caution(str(warning.message))), err=True)
        if report:
            click.echo(f"Wrote {report}", err=True)

    return run


seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**62), default=0, show_default=True, help="Random seed."
)
