"""Who shares a run: the devices that the user chose, or else every device of every process."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from ayujax._base._errors import InputError
from ayujax._jax._devices import chosen_device, current_mesh, placements


@dataclass(frozen=True)
class Team:
    """The devices and processes that share one run.

    Attributes:
        sharding: The devices of one call, each of which holds a copy of the model.
        chosen: Whether the user asked for them, and so expects the result there.
        processes: How many processes take part, and so must agree.
        shares: Into how many parts the processes divide the calls. It is 1 if they make every call
            together, on a mesh that spans them.
    """

    sharding: Sharding
    chosen: bool
    processes: int = 1
    shares: int = 1

    @staticmethod
    def of(arrays: Any) -> "Team":
        if (mesh := current_mesh()) is not None:
            return Team._on(NamedSharding(mesh, PartitionSpec()))
        if placed := placements(arrays):
            if any(other.device_set != placed[0].device_set for other in placed):
                raise InputError("The model's arrays are on different devices. Put them together.")
            if isinstance(placed[0], NamedSharding):
                return Team._on(NamedSharding(placed[0].mesh, PartitionSpec()))
            return Team._on(_replicated(sorted(placed[0].device_set, key=lambda d: d.id)))
        device = chosen_device()
        if isinstance(device, jax.Device):
            return Team._on(make_single_device_sharding(device))
        everyone = jax.process_count()
        return Team(_replicated(jax.local_devices(backend=device)), False, everyone, everyone)

    @staticmethod
    def _on(sharding: Sharding) -> "Team":
        return Team(sharding, True, 1 if sharding.is_fully_addressable else jax.process_count())

    @property
    def devices(self) -> int:
        return len(self.sharding.device_set)

    @property
    def rank(self) -> int:
        return jax.process_index() if self.processes > 1 else 0

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Make the calls inside run at once and on the team's devices, even under a `grad`."""
        place: Any
        with jax.core.eval_context():
            if isinstance(self.sharding, NamedSharding):
                place = jax.set_mesh(cast(Mesh, self.sharding.mesh))
            elif self.chosen:
                place = jax.default_device(*self.sharding.device_set)
            else:
                place = contextlib.nullcontext()
            with place:
                yield

    def deliver(self, results: Any) -> Any:
        """Put the results on the devices where the user expects them."""
        return jax.device_put(results, self.sharding if self.chosen else None)

    def from_each(self, tree: Any) -> list[Any]:
        """Return each process's copy of a pytree of NumPy arrays, in the order of their ranks."""
        if self.processes == 1:
            return [tree]
        from jax.experimental.multihost_utils import process_allgather

        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
        ends = np.cumsum([leaf.nbytes for leaf in leaves])
        packed = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
        with jax.core.eval_context(), jax.set_mesh(None):
            rows = np.asarray(process_allgather(packed))  # as bytes, exact at any precision

        def unpack(row: np.ndarray) -> Any:
            parts = zip(np.split(row, ends[:-1]), leaves, strict=True)
            arrays = [
                np.frombuffer(p.tobytes(), like.dtype).reshape(like.shape) for p, like in parts
            ]
            return jax.tree.unflatten(structure, arrays)

        return [unpack(row) for row in rows]

    def check_agreement(self, digest: str) -> None:
        digests = self.from_each(np.frombuffer(digest.encode(), np.uint8))
        others = [rank for rank, theirs in enumerate(digests) if (theirs != digests[0]).any()]
        if others:
            raise InputError(
                f"Process {others[0]} has another model, key or setting than process 0, but the "
                "processes share one run. For a run of its own, make the call inside "
                "jax.default_device(jax.local_devices()[0])."
            )


def _replicated(devices: list[Any]) -> Sharding:
    if len(devices) == 1:
        return make_single_device_sharding(devices[0])
    return NamedSharding(Mesh(np.array(devices), ("paths",)), PartitionSpec())
