"""Joining the other processes of a cluster job."""

import importlib.util
import os
import sys
from typing import TypedDict

from ayujax._base._errors import InputError

_NOT_FOUND = (
    "--distributed found no cluster job. Launch with srun or mpirun, or set "
    "JAX_COORDINATOR_ADDRESS (host:port), AYUJAX_PROCESSES and AYUJAX_PROCESS_ID."
)
_NO_ADDRESS = (
    "This JAX cannot find rank 0 of an Open MPI 5 job. Install mpi4py, or launch with "
    "mpirun -x JAX_COORDINATOR_ADDRESS=host:port, naming the host of rank 0."
)
# JAX is left to look for a cluster only if a launcher has left one of these, as it may go online.
_LAUNCHERS = ("SLURM_STEP_NODELIST", "JOB_COMPLETION_INDEX", "TPU_WORKER_ID")


class _Options(TypedDict, total=False):
    """The arguments of `jax.distributed.initialize`."""

    coordinator_address: str
    coordinator_bind_address: str
    num_processes: int
    process_id: int
    local_device_ids: int
    cluster_detection_method: str


def _given(processes: str, process_id: str) -> _Options:
    try:
        return _Options(
            coordinator_address=os.environ["JAX_COORDINATOR_ADDRESS"],
            num_processes=int(os.environ[processes]),
            process_id=int(os.environ[process_id]),
            cluster_detection_method="deactivate",
        )
    except (KeyError, ValueError):
        raise InputError(_NOT_FOUND) from None


def _open_mpi() -> _Options:
    """Open MPI comes before SLURM, whose ranks inside sbatch are those of mpirun's daemons."""
    if "OMPI_MCA_orte_hnp_uri" in os.environ:  # up to version 4
        return _Options(cluster_detection_method="ompi")
    if "JAX_COORDINATOR_ADDRESS" in os.environ:
        options = _given("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
        if "JAX_LOCAL_DEVICE_IDS" not in os.environ:
            options["local_device_ids"] = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))
        return options
    method = "mpi4py" if importlib.util.find_spec("mpi4py") else "ompi"
    return _Options(cluster_detection_method=method)


def _options() -> _Options:
    if "AYUJAX_PROCESSES" in os.environ:
        options = _given("AYUJAX_PROCESSES", "AYUJAX_PROCESS_ID")
        options["coordinator_bind_address"] = options["coordinator_address"]
        return options
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        return _open_mpi()
    if any(name in os.environ for name in _LAUNCHERS):
        return _Options()
    raise InputError(_NOT_FOUND)


def connect() -> None:
    import jax

    options = _options()
    try:
        jax.distributed.initialize(**options)
    except KeyError as missing:
        raise InputError(_NO_ADDRESS if "orte" in str(missing) else _NOT_FOUND) from None
    except ValueError as error:
        raise InputError(f"{_NOT_FOUND} JAX says: {error}") from None


def join_cluster() -> None:
    connect()
    # The CPU collectives announce their connections on standard output, which --json needs clean.
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(results, "w")
