"""Delivering a command's result: to the terminal, as JSON, or into a folder."""

import dataclasses
import functools
import json
import os
import platform
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from ayujax._errors import InputError
from ayujax._files import write_atomically
from ayujax._progress import on_a_terminal, waiting
from ayujax._version import __version__
from ayujax.cli import _session
from ayujax.report._document import Caution, Note, Outcome, Part, by_part, for_terminal


def _check_folder(folder: Path) -> None:
    nearest = next(
        place for place in (folder, *folder.absolute().parents) if os.path.lexists(place)
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


def _holds_fits(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["fits"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _write(folder: Path, outcome: Outcome, context: click.Context) -> Path:
    from importlib.metadata import version

    from ayujax.fitting._saving import document
    from ayujax.report._html import report_files

    command = shlex.join(["ayujax", *context.obj])
    versions = {"ayujax": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("jax", "diffrax", "equinox", "numpy")}
    seed = outcome.values.get("seed")
    details = "No random numbers were used. " if seed is None else f"Seed {seed}. "
    details += ", ".join(f"{name} {number}" for name, number in versions.items()) + "."
    files = report_files(outcome.title, outcome.blocks, command, details)
    extra = {"command": command, "versions": versions, **outcome.values}
    files["fit.json"] = document(outcome.fits, extra, outcome.by_fit)
    # A simulation or a policy sits beside the fit that is already here, and does not replace it.
    prefix = (
        f"{context.command.name}-" if not outcome.fits and _holds_fits(folder / "fit.json") else ""
    )
    for name in ("fit.json", "report.html"):
        files[prefix + name] = files.pop(name)
    given = context.params.get("file")
    for name in files:
        target = folder / name
        if given and Path(given).exists() and target.exists() and target.samefile(given):
            raise InputError(f"--out would replace the input {given}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from None
    for name, content in files.items():
        write_atomically(folder / name, content)
    return folder / f"{prefix}report.html"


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


def _finished(outcome: Outcome) -> Outcome:
    from ayujax.report._estimates import resolved

    blocks = list(resolved(outcome.blocks))
    warnings = [b.text for part in by_part(blocks).values() for b in part if isinstance(b, Caution)]
    values = {**outcome.values, "warnings": list(dict.fromkeys(warnings))}
    return dataclasses.replace(outcome, blocks=blocks, values=values)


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
            _check_folder(out)
        with waiting("loading JAX" if on_a_terminal() else None):
            _session.start()
        import jax

        from ayujax.fitting._saving import records, to_json

        context = click.get_current_context()
        with waiting(""):
            outcome = _finished(command(**options))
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
