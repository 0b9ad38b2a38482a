"""A function of one point and one owner's data, compiled once for any number of both."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ayujax._programs import Effort, compiled, inputs_of

R = TypeVar("R")


@dataclass(frozen=True)
class _Batched:
    function: Callable[..., Any]
    structure: PyTreeDef

    def __call__(self, x: Array, each: list[Array], shared: Any) -> Any:
        def one(x: Array, each: list[Array]) -> Any:
            return self.function(x, jax.tree.unflatten(self.structure, each), shared)

        return jax.vmap(one)(x, each)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("jax._src.callback")

    def nothing(_: logging.LogRecord) -> bool:
        return False

    logger.addFilter(nothing)
    try:
        yield
    finally:
        logger.removeFilter(nothing)


def may_raise(function: Callable[[], Any]) -> bool:
    """Whether its program calls back into Python, which is how one raises an error."""
    return "callback" in str(jax.make_jaxpr(function)())


class Kernel(Generic[R]):
    """`function(x, each, shared)` at many points.

    The arrays of `each` have a first axis of owners, which wraps around: one entry serves all.
    """

    def __init__(
        self,
        function: Callable[[Array, Any, Any], R],
        size: int,
        each: Any,
        shared: Any = None,
        *,
        lanes: int,
        effort: Effort = "full",
    ) -> None:
        self.lanes = lanes
        leaves, structure = jax.tree.flatten(each)
        self._each = [np.ascontiguousarray(leaf) for leaf in leaves]
        self._shared = inputs_of(shared)
        x = np.zeros((lanes, size))
        own = self._of_owners(np.zeros(lanes, np.intp))
        self._run = compiled(_Batched(function, structure), x, own, shared, effort=effort)
        self.shapes: R = self._run.out_info
        self._result = jax.tree.structure(self.shapes)

    def _of_owners(self, group: np.ndarray) -> list[np.ndarray]:
        return [leaf.take(group % len(leaf), axis=0) for leaf in self._each]

    def _batch(self, x: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
        rows = np.minimum(np.arange(self.lanes), len(x) - 1)
        try:
            with _quietly():
                found = self._run.of_inputs(x[rows], *self._of_owners(group[rows]), *self._shared)
                return [np.asarray(leaf)[: len(x)] for leaf in jax.tree.leaves(found)]
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # A user's model may raise at a wild point, as diffrax does. The others are sound.
            if "callback" not in str(error).lower():
                raise
        if len(x) == 1:
            shapes = jax.tree.leaves(self.shapes)
            return [np.full((1, *leaf.shape[1:]), np.nan) for leaf in shapes]
        halves = np.array_split(np.arange(len(x)), 2)
        return list(
            map(np.concatenate, zip(*(self._batch(x[h], group[h]) for h in halves), strict=True))
        )

    def __call__(self, x: np.ndarray, group: np.ndarray) -> R:
        cuts = (slice(i, i + self.lanes) for i in range(0, len(x), self.lanes))
        batches = [self._batch(x[cut], group[cut]) for cut in cuts]
        leaves = (
            batches[0] if len(batches) == 1 else map(np.concatenate, zip(*batches, strict=True))
        )
        return jax.tree.unflatten(self._result, leaves)
