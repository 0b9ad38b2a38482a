"""Writing files so that a reader never sees half of one."""

import contextlib
import functools
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from ayujax._base._errors import InputError


def write_atomically(
    path: str | os.PathLike[str], content: str | bytes, *, private: bool = False
) -> None:
    """Write to a scratch file, and then rename it. Only its owner can read a `private` file."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        try:
            opener = functools.partial(os.open, mode=0o600 if private else 0o666)
            with open(scratch, "xb", opener=opener) as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Choose another place."
        ) from None


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written to. Call this before the work that fills it."""
    nearest = next(
        place for place in (folder, *folder.absolute().parents) if os.path.lexists(place)
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create the folder, and make other writers wait their turn where the system has locks."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from None
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
