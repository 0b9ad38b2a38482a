"""The package's source as it was imported, which an upgrade on disk must not be mistaken for.

Subpackages are imported late, so the files' sizes and times are noted when `ayujax` itself is. A
process in which they have changed since may be running a mixture of two versions.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterable

FOLDER = os.path.dirname(os.path.dirname(__file__))  # the whole package


def _stamp(file: str) -> tuple[int, int, int] | None:
    try:
        found = os.stat(file)
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


_STAMPS = {
    file: _stamp(file)
    for folder, _, names in os.walk(FOLDER)
    for file in (f"{folder}{os.sep}{name}" for name in names if name.endswith(".py"))
}


def _unchanged(files: Iterable[str]) -> bool:
    return all(file in _STAMPS and _stamp(file) == _STAMPS[file] for file in files)


@functools.cache
def _digest() -> str | None:
    found = hashlib.sha256()
    try:
        for file in sorted(_STAMPS):
            with open(file, "rb") as source:
                found.update(file.removeprefix(FOLDER).encode() + source.read())
    except OSError:
        return None
    return found.hexdigest() if _unchanged(_STAMPS) else None


def digest() -> str | None:
    """Return a digest of the source that is running, or None if the files may have changed."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("ayujax.")]
    files = (module.__file__ for module in modules if module.__file__)
    return _digest() if _unchanged(files) else None
