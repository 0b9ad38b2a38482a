"""The JAX settings of a command: double precision, and a disk cache of compiled programs."""

import hashlib
import os
import sys
from pathlib import Path
from typing import Any

import platformdirs

from ayujax._errors import InputError
from ayujax._version import __version__


def _cache_folder() -> str | None:
    folder = Path(os.environ.get("AYUJAX_CACHE_DIR") or platformdirs.user_cache_dir("ayujax"))
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def start() -> None:
    # Equinox's run-time checks are host callbacks, which keep a program out of the cache.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    import jax

    jax.config.update("jax_enable_x64", True)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", _cache_folder())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def default_checkpoint(*settings: object) -> str | None:
    """A file in the cache that only a run with the same settings will find."""
    folder = _cache_folder()
    name = hashlib.sha256(repr((__version__, settings)).encode()).hexdigest()[:24]
    return folder and str(Path(folder, f"{name}.checkpoint"))


def join_cluster() -> None:
    """By SLURM's or MPI's variables, or by JAX_COORDINATOR_ADDRESS and two of our own."""
    import jax

    options: dict[str, Any] = {}
    try:
        if "AYUJAX_PROCESSES" in os.environ:
            address = os.environ["JAX_COORDINATOR_ADDRESS"]
            options = {
                "coordinator_address": address,
                "coordinator_bind_address": address,
                "num_processes": int(os.environ["AYUJAX_PROCESSES"]),
                "process_id": int(os.environ["AYUJAX_PROCESS_ID"]),
                "cluster_detection_method": "deactivate",
            }
        elif "SLURM_JOB_ID" in os.environ or "OMPI_MCA_orte_hnp_uri" in os.environ:
            options = {
                "cluster_detection_method": "slurm" if "SLURM_JOB_ID" in os.environ else "ompi"
            }
    except (KeyError, ValueError):
        options = {}
    if not options:
        raise InputError(
            "--distributed found no cluster job. Launch with srun, or set JAX_COORDINATOR_ADDRESS "
            "(host:port), AYUJAX_PROCESSES and AYUJAX_PROCESS_ID."
        )
    jax.distributed.initialize(**options)
    # The CPU collectives announce their connections on standard output, which --json needs clean.
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(results, "w")
