"""A result as a folder: its report, figures, tables and saved fits."""

import json
import os
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from ayujax._base._errors import InputError
from ayujax._base._files import check_folder, locked_folder
from ayujax._base._text import listed
from ayujax._version import __version__
from ayujax.fitting._result._saving import document
from ayujax.report._document._blocks import Outcome
from ayujax.report._output import _manifest
from ayujax.report._output._html import Files, report_files

_ALWAYS = ("fit.json", "report.html")


class _Plan(NamedTuple):
    """A result's label in the manifest, its files' names, and the old files that stay and go."""

    result: str
    names: dict[str, str]
    kept: list[_manifest.Entry]
    stale: list[_manifest.Entry]


@dataclass(frozen=True)
class Folder:
    """Where a result goes, and the rules for what it may replace there.

    A result replaces all that ayujax wrote to the folder before. The exception is a result with no
    fits, such as a policy, in a folder that holds a fit. It is written beside that fit under its
    own name, and replaces only the earlier result of that name. No input is replaced or removed.

    Attributes:
        name: The name of a result that has no fits. It is empty for one that has.
        inputs: The files that the result came from, and the bytes of standard input.
    """

    path: Path
    name: str = ""
    inputs: Sequence[Path | bytes] = ()

    def check(self, tables: Iterable[str] = ()) -> None:
        """Refuse before the work begins, if the report or one of these tables has no place."""
        check_folder(self.path)
        self._plan([*_ALWAYS, *tables])

    def write(self, outcome: Outcome, command: str = "") -> Path:
        """Write the result, and return the path of its report."""
        files = _files(outcome, command)
        with locked_folder(self.path):
            plan = self._plan(files)
            named = {plan.names[name]: content for name, content in files.items()}
            _manifest.replace(self.path, plan.kept, plan.stale, plan.result, named)
        return self.path / plan.names["report.html"]

    def _plan(self, files: Iterable[str]) -> _Plan:
        is_beside = self.name and (self._is_input("fit.json") or _holds_fits(self.path))
        result = self.name if is_beside else ""
        ours = _manifest.ours(self.path)
        kept = [entry for entry in ours if result and entry.result != result]
        stale = [entry for entry in ours if entry not in kept and not self._is_input(entry.name)]
        taken = {*_ALWAYS, *(entry.name for entry in kept)} if result else set()
        names = {name: f"{result}-{name}" if name in taken else name for name in files}
        self._refuse_to_replace(sorted(set(names.values()) - {entry.name for entry in stale}))
        return _Plan(result, names, kept, stale)

    def _refuse_to_replace(self, names: Sequence[str]) -> None:
        present = [name for name in names if os.path.lexists(self.path / name)]
        if inputs := [str(self.path / name) for name in present if self._is_input(name)]:
            raise InputError(
                f"The results would replace the input {listed(inputs)}. Choose another folder."
            )
        if present:
            it = "it" if len(present) == 1 else "them"
            raise InputError(
                f"The results would replace {listed([str(self.path / name) for name in present])}. "
                f"Either ayujax did not write {it} as part of a report, or you have since edited "
                f"{it} or made {it} read-only. Move {it} away, or choose another folder."
            )

    def _is_input(self, name: str) -> bool:
        def matches(path: Path, given: Path | bytes) -> bool:
            if isinstance(given, Path):
                return given.exists() and path.samefile(given)
            return path.stat().st_size == len(given) and path.read_bytes() == given

        path = self.path / name
        return path.is_file() and any(matches(path, given) for given in self.inputs)


def _holds_fits(folder: Path) -> bool:
    path = folder / "fit.json"
    try:
        return path.is_file() and bool(json.loads(path.read_bytes())["fits"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False


def _files(outcome: Outcome, command: str) -> Files:
    """Return the content of each file of a result, by its name. The report comes last."""
    versions = {"ayujax": __version__, "python": platform.python_version()}
    versions |= {library: version(library) for library in ("jax", "diffrax", "equinox", "numpy")}
    seed = outcome.values.get("seed")
    details = "No random numbers were used. " if seed is None else f"Seed {seed}. "
    details += ", ".join(f"{library} {number}" for library, number in versions.items()) + "."
    extra = {"command": command, "versions": versions, **outcome.values}
    return {
        "fit.json": document(outcome.fits, extra, outcome.by_fit),
        **report_files(outcome.title, outcome.blocks, command, details),
    }
