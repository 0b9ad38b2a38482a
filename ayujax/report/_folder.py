"""A result as a folder: its report, figures, tables and saved fits."""

import json
import platform
from importlib.metadata import version
from pathlib import Path

from ayujax._errors import InputError
from ayujax._files import write_atomically
from ayujax._version import __version__
from ayujax.fitting._saving import document
from ayujax.report._document import Outcome
from ayujax.report._html import report_files


def _holds_fits(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["fits"])
    except (OSError, ValueError, KeyError, TypeError):
        return False


def write_outcome(
    folder: Path,
    outcome: Outcome,
    command: str = "",
    name: str | None = None,
    given: str | None = None,
) -> Path:
    """The path of the report. The file `given` as input is never replaced.

    A result with no fits, such as a policy, sits under its `name` beside a fit that is there.
    """
    versions = {"ayujax": __version__, "python": platform.python_version()}
    versions |= {library: version(library) for library in ("jax", "diffrax", "equinox", "numpy")}
    seed = outcome.values.get("seed")
    details = "No random numbers were used. " if seed is None else f"Seed {seed}. "
    details += ", ".join(f"{library} {number}" for library, number in versions.items()) + "."
    files = report_files(outcome.title, outcome.blocks, command, details)
    extra = {"command": command, "versions": versions, **outcome.values}
    files["fit.json"] = document(outcome.fits, extra, outcome.by_fit)
    prefix = f"{name}-" if not outcome.fits and _holds_fits(folder / "fit.json") else ""
    for file in ("fit.json", "report.html"):
        files[prefix + file] = files.pop(file)
    for target in (folder / file for file in files):
        if given and Path(given).exists() and target.exists() and target.samefile(given):
            raise InputError(f"--out would replace the input {given}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from None
    for file, content in files.items():
        write_atomically(folder / file, content)
    return folder / f"{prefix}report.html"
