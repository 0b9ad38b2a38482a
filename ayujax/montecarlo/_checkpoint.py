"""The running sums of a long simulation, kept on disk so that it survives being killed."""

import io
import os
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._files import write_atomically
from ayujax.montecarlo._team import Team

_EVERY_SECONDS = 2.0
_FORMAT = 4  # raise it when the meaning of the sums or of the digest changes


class Checkpoint:
    """The file of one run. Among several processes, only the first touches it.

    Args:
        path: Where to keep the sums. If it is None, nothing is kept.
        run: A digest of the lowered program and of every number that it reads.
        team: The processes that share the run.
    """

    def __init__(self, path: str | os.PathLike[str] | None, run: str, team: Team) -> None:
        self._path = Path(path) if path is not None and team.rank == 0 else None
        self._run = run
        self._team = team
        self._due = time.monotonic() + _EVERY_SECONDS

    def resume(self, zeros: Any) -> tuple[int, Any]:
        """Return the number of paths that are already summed, and their sums."""
        done = 0
        sums = zeros
        try:
            if self._path and self._path.exists():
                done, sums = self._read(self._path, zeros)
            elif self._path:
                self._write(self._path, 0, zeros)  # so that a bad place fails now
        except InputError:
            self._team.from_each((-1, zeros))  # or the others would wait for ever
            raise
        done, sums = self._team.from_each((done, sums))[0]
        if done < 0:
            raise InputError("Process 0 could not use the checkpoint. Its message says why.")
        return int(done), sums

    def _read(self, path: Path, zeros: Any) -> tuple[int, Any]:
        empty, structure = jax.tree.flatten(zeros)
        try:
            with np.load(io.BytesIO(path.read_bytes())) as stored:
                same_run = stored["run"] == self._run
                same_format = "format" in stored and stored["format"] == _FORMAT
                if same_run and same_format:
                    leaves = [stored[f"arr_{i}"] for i in range(len(empty))]
                    return int(stored["done"]), jax.tree.unflatten(structure, leaves)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is damaged or is not a checkpoint. Delete it, or name another file."
            ) from None
        if not same_format:
            raise InputError(
                f"{path} is a checkpoint of another version of ayujax. Finish the run with that "
                "version, delete the file, or name another."
            )
        raise InputError(
            f"{path} is the checkpoint of a run with another model or other settings. Repeat that "
            "run to resume it, delete the file, or name another."
        )

    def _write(self, path: Path, done: int, sums: Any) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, *jax.tree.leaves(sums), done=done, run=self._run, format=_FORMAT)
        write_atomically(path, buffer.getvalue())

    def keep(self, done: int, sums: Any) -> None:
        if self._path and time.monotonic() >= self._due:
            self._write(self._path, done, sums)
            self._due = time.monotonic() + _EVERY_SECONDS

    def say(self, words: str) -> None:
        """Write these words on standard error, followed by the file's name, if there is a file."""
        if self._path:
            print(f"{words} the checkpoint {self._path}", file=sys.stderr, flush=True)

    def __enter__(self) -> None:
        """Enter the part of a run in which an interruption should name the file."""

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.say("Stopped. The same run will resume from")

    def finish(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
