"""The JAX settings of a command: double precision, and no host callbacks."""

import hashlib
import os
import sys
from typing import Any

from ayujax._errors import InputError
from ayujax._version import __version__


def start() -> None:
    # Equinox's run-time checks are host callbacks, which keep a program out of the cache.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    import jax

    jax.config.update("jax_enable_x64", True)


def default_checkpoint(*settings: object) -> str | None:
    """A file in the cache that only a run with the same settings will find."""
    from ayujax import _cache

    folder = _cache.folder()
    name = hashlib.sha256(repr((__version__, settings)).encode()).hexdigest()[:24]
    return None if folder is None else str(folder.with_name(f"{name}.checkpoint"))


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
