"""The running sums of a long simulation, kept on disk so that it survives being killed."""

import hashlib
import io
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ayujax._errors import InputError
from ayujax._files import write_atomically
from ayujax._runtime import x64_enabled

_EVERY_SECONDS = 2.0


def _fingerprint(run: Any) -> str:
    digest = hashlib.sha256(eqx.tree_pformat((run, x64_enabled())).encode())
    for leaf in jax.tree.leaves(eqx.filter(run, eqx.is_array)):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Does nothing without a path. Among several processes, only the first touches the file."""

    def __init__(self, path: str | os.PathLike[str] | None, run: Any) -> None:
        self._wanted = path is not None
        self._path = Path(path) if path is not None and jax.process_index() == 0 else None
        self._run = _fingerprint(run) if self._path else ""
        self._due = time.monotonic() + _EVERY_SECONDS

    def resume(self, zeros: Any) -> tuple[int, Any]:
        """The number of blocks already summed, and their sums."""
        done, sums = 0, zeros
        if self._path and self._path.exists():
            done, sums = self._read(self._path, jax.tree.structure(zeros))
        elif self._path:
            self._write(self._path, 0, zeros)  # so that a bad place fails now
        if self._wanted and jax.process_count() > 1:
            from jax.experimental.multihost_utils import broadcast_one_to_all

            def share(leaf: np.ndarray) -> np.ndarray:  # as words, exact at any precision
                raw = np.ascontiguousarray(leaf).ravel().view(np.uint32)
                return np.asarray(broadcast_one_to_all(raw)).view(leaf.dtype).reshape(leaf.shape)

            done, sums = jax.tree.map(share, (np.array(done), sums))
        return int(done), sums

    def _read(self, path: Path, tree: Any) -> tuple[int, Any]:
        try:
            with np.load(io.BytesIO(path.read_bytes())) as stored:
                if stored["run"] == self._run:
                    leaves = [stored[f"arr_{i}"] for i in range(tree.num_leaves)]
                    return int(stored["done"]), jax.tree.unflatten(tree, leaves)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is damaged or is not a checkpoint. Delete it, or name another file."
            ) from None
        raise InputError(
            f"{path} is the checkpoint of a run with other settings. Repeat that run's settings "
            "to resume it, delete the file, or name another."
        )

    def _write(self, path: Path, done: int, sums: Any) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, *jax.tree.leaves(sums), done=done, run=self._run)
        write_atomically(path, buffer.getvalue())

    def keep(self, done: int, sums: Any) -> None:
        if self._path and time.monotonic() >= self._due:
            self._write(self._path, done, sums)
            self._due = time.monotonic() + _EVERY_SECONDS

    def finish(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
