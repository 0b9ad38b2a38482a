"""Delivering a command's result: to the terminal, as JSON, or into a folder."""

import functools
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from ayujax._files import check_folder
from ayujax._progress import on_a_terminal, waiting
from ayujax.cli import _session
from ayujax.report._document import Caution, Note, Outcome, Part, by_part, for_terminal


def _write(folder: Path, outcome: Outcome, context: click.Context) -> Path:
    from ayujax.report._folder import write_outcome

    command = shlex.join(["ayujax", *context.obj])
    return write_outcome(folder, outcome, command, context.command.name, context.params.get("file"))


def _lines(outcome: Outcome, as_json: bool, detail: bool) -> Iterator[tuple[str, bool]]:
    """Each with whether it belongs on standard error."""
    spaced = True
    for part, blocks in by_part(outcome.blocks).items():
        shown = [(text, block) for block in blocks if (text := for_terminal(block)) is not None]
        if not shown or (part in (Part.METHODS, Part.DETAIL) and not detail):
            continue
        if as_json:
            yield from ((text, True) for text, block in shown if isinstance(block, Caution | Note))
            continue
        if part is not Part.FINDING:
            yield "\n" * (not spaced) + f"== {part.value} ==", False
        spaced = True
        for text, block in shown:
            yield text.removeprefix("\n" * spaced), isinstance(block, Caution)
            spaced = text.endswith("\n")
    if not (as_json or detail):
        yield "\n" * (not spaced) + "--detail shows more, and --out DIR writes a report.", False


def delivers(command: Callable[..., Outcome]) -> Callable[..., None]:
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
        if out is not None:
            check_folder(out)
        with waiting("loading JAX" if on_a_terminal() else None):
            _session.start()
        import jax

        from ayujax.fitting._saving import records, to_json
        from ayujax.report._estimates import finished

        context = click.get_current_context()
        with waiting(""):
            outcome = finished(command(**options))
            if jax.process_index() > 0:
                return
            with waiting("writing the report"):
                report = out and _write(out, outcome, context)
        for text, is_warning in _lines(outcome, as_json, detail):
            click.echo(text, err=is_warning)
        if as_json:
            fits = {"fits": records(outcome.fits, outcome.by_fit)} if outcome.fits else {}
            click.echo(to_json({**outcome.values, **fits}), nl=False)
        if report:
            click.echo(f"Wrote {report}", err=True)

    return run


seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**62), default=0, show_default=True, help="Random seed."
)
