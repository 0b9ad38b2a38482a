"""Compiled programs on disk, so that a new process neither traces nor compiles them.

Loading an entry runs its code. So the folder must belong to the user alone, and an entry is read
only if its checksum holds. Anything that goes wrong here costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs

from ayujax._base._errors import InputError
from ayujax._base._files import write_atomically
from ayujax._base._progress import waiting
from ayujax._jax import _source
from ayujax._jax._devices import on_cpu

MOST_BYTES = 256 * 2**20
LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "numpyro", "optax", "numpy", "scipy")
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
)


def folder() -> Path | None:
    """Return the cache's folder, or None if it is turned off or anyone else could write to it."""
    if os.environ.get("AYUJAX_CACHE", "").lower() in ("off", "0", "false", "no"):
        return None
    root = Path(os.environ.get("AYUJAX_CACHE_DIR") or platformdirs.user_cache_dir("ayujax"))
    place = root / "programs"
    try:
        root.mkdir(parents=True, exist_ok=True, mode=0o700)
        place.mkdir(exist_ok=True, mode=0o700)
        found = place.lstat()
    except OSError:
        return None
    return place if _private(found) and not place.is_symlink() else None


def _private(found: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # on Windows the user's profile is private
        return True
    return found.st_uid == os.getuid() and not found.st_mode & 0o022


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return repr([line for line in lines if line.startswith(("model", "flags", "Feat", "CPU"))])
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


@functools.cache
def _installed(library: str) -> str:
    from importlib.metadata import version

    return version(library)


def _installation() -> str | None:
    """Describe our source, the libraries and the processor, unless the source is in doubt."""
    if (source := _source.digest()) is None:
        return None
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or _installed(name)
        for name in LIBRARIES
    ]
    device = jax.devices()[0]
    hardware = _processor(), device.device_kind, device.client.platform_version
    return repr((source, sys.version, versions, hardware))


def settings() -> tuple[object, ...]:
    """Return the settings and the kind of device, in this thread, that change what is traced."""
    return (on_cpu(), *(getattr(jax.config, name, None) for name in _SETTINGS))


def _entry(description: str) -> Path | None:
    if (place := folder()) is None or (installation := _installation()) is None:
        return None
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR")]
    key = repr((installation, settings(), variables, description))
    return place / hashlib.sha256(key.encode()).hexdigest()


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def load(description: str) -> jax.stages.Compiled | None:
    """Return the stored program, or None if there is no sound entry."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if (entry := _entry(description)) is None:
        return None
    try:
        with entry.open("rb") as file:
            trusted = _private(os.fstat(file.fileno()))
            checksum, content = file.read(32), file.read()
        if not trusted or checksum != _checksum(entry, content):
            return None
        needs_lapack, code, arguments, result = pickle.loads(content)
        if needs_lapack:  # JAX binds those routines when it lowers one, and a call would crash
            from jaxlib.lapack import prepare_lapack_call

            prepare_lapack_call("potrf_ffi", jax.numpy.dtype("float64"))
        program = deserialize_and_load(code, arguments, jax.tree.structure(result))
        with contextlib.suppress(OSError):
            os.utime(entry)
    except (OSError, pickle.PickleError, ImportError, AttributeError, jax.errors.JaxRuntimeError):
        return None
    return program


def store(description: str, program: jax.stages.Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    if (entry := _entry(description)) is None:
        return
    try:
        code, arguments, result = serialize(program)
        # The structure of an Equinox module does not survive pickling, but an example of it does.
        example = result.unflatten([0] * result.num_leaves)
        content = pickle.dumps((b"lapack_" in code, code, arguments, example))
    except (pickle.PickleError, TypeError, ValueError, AttributeError, RuntimeError):
        return
    with contextlib.suppress(InputError, OSError):
        write_atomically(entry, _checksum(entry, content) + content, private=True)
        _trim(entry.parent)


def kept(description: str, build: Callable[[], jax.stages.Compiled]) -> jax.stages.Compiled:
    """Return the program of this description, which is built and stored if it is not on disk."""
    if (found := load(description)) is not None:
        return found
    thread = threading.get_ident()
    events = set()

    def note(event: str, **_: object) -> None:
        if threading.get_ident() == thread:
            events.add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(note)
    try:
        with waiting("compiling" if folder() is None else "compiling (kept for later runs)"):
            program = build()
    finally:
        jax.monitoring.unregister_event_listener(note)
    if not _may_be_from_jaxs_cache(events):
        store(description, program)
    return program


def _may_be_from_jaxs_cache(events: set[str]) -> bool:
    """Tell whether JAX may have read a program from the user's own cache on disk.

    Such a program would be saved without its machine code. JAX may also have read it earlier and
    held it in memory, and then it does not ask that cache at all.
    """
    config: Any = jax.config
    has_one = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    return "cache_hits" in events or bool(has_one and "compile_requests_use_cache" not in events)


def _trim(place: Path) -> None:
    """Drop the entries that have gone longest unused."""
    found = []
    for entry in os.scandir(place):
        with contextlib.suppress(FileNotFoundError):  # another process may be trimming too
            found.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
