"""The list of the files that ayujax wrote to a folder, and replacing them as one step.

A file is ours while its checksum is the one listed. Any other file is the user's.
"""

import hashlib
import json
import os
import shutil
import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ayujax._base._errors import InputError
from ayujax._base._files import write_atomically
from ayujax.report._output._unlisted import recognised

_MANIFEST = ".ayujax.json"
_STAGING = ".ayujax.part"


class Entry(NamedTuple):
    """One file. Its `result` is empty for the folder's main result, or names one beside that."""

    name: str
    result: str
    sha256: str


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_replaceable(path: Path) -> bool:
    """Tell whether a file may be replaced. A link or a read-only file is meant to be kept."""
    mode = path.lstat().st_mode
    return stat.S_ISREG(mode) and bool(mode & stat.S_IWUSR) and os.access(path, os.R_OK)


def ours(folder: Path) -> list[Entry]:
    """List the files in the folder that ayujax wrote, and that nobody has changed since."""
    try:
        present = {path.name: path for path in folder.iterdir()}
    except OSError:
        return []
    try:
        rows = json.loads((folder / _MANIFEST).read_bytes())["files"]
        entries = [Entry(*(str(row[field]) for field in Entry._fields)) for row in rows]
    except (OSError, ValueError, KeyError, TypeError):
        entries = [
            Entry(path.name, result, _checksum(path))
            for path, result in recognised(list(present.values())).items()
        ]
    return [
        entry
        for entry in dict.fromkeys(entries)
        if entry.name in present
        and _is_replaceable(present[entry.name])
        and _checksum(present[entry.name]) == entry.sha256
    ]


def replace(
    folder: Path,
    kept: Sequence[Entry],
    stale: Sequence[Entry],
    result: str,
    files: Mapping[str, str | bytes],
) -> None:
    """Put `files` in the place of the `stale` ones.

    The new files are first written to a hidden folder, so that Ctrl-C or a full disk leaves the
    old result whole. Then every old file goes before any new one arrives, and meanwhile the
    manifest lists both. Even a killed process thus leaves no mixture, and no file unlisted.
    """
    staging = folder / _STAGING

    def record(entries: Sequence[Entry]) -> None:
        rows = [entry._asdict() for entry in sorted(entries)]
        write_atomically(staging / _MANIFEST, json.dumps({"files": rows}, indent=1) + "\n")
        os.replace(staging / _MANIFEST, folder / _MANIFEST)

    def swap() -> None:
        """Do whatever remains to be done, so that it can be called again after an interruption."""
        waiting = [name for name in files if (staging / name).exists()]
        for entry in stale:
            if entry.name in waiting or entry.name not in files:
                (folder / entry.name).unlink(missing_ok=True)
        for name in waiting:
            os.replace(staging / name, folder / name)
        record([*kept, *new])

    try:
        shutil.rmtree(staging, ignore_errors=True)  # A killed process may have left one.
        staging.mkdir()
        for name, content in files.items():
            write_atomically(staging / name, content)
        new = [Entry(name, result, _checksum(staging / name)) for name in files]
        record([*kept, *stale, *new])
        try:
            swap()
        except KeyboardInterrupt:
            swap()
            raise
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Close any of its files that are open, "
            "or choose another folder."
        ) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
