"""Running a pure function for many groups, resamples or points, with one compiled program."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float

from ayujax._jax._programs import Effort, compiled, inputs_of
from ayujax._jax._threads import on_cores


class Named(eqx.Module):
    """A dictionary of like arrays as one array, which compiles far sooner as a program's result."""

    names: tuple[str, ...] = eqx.field(static=True)
    table: Float[Any, "..."]

    @staticmethod
    def of(arrays: Mapping[str, jax.Array]) -> "Named":
        return Named(tuple(arrays), jnp.stack(list(arrays.values())))

    def by_name(self) -> dict[str, np.ndarray]:
        """Return the dictionary again, from the results of `Batched`."""
        return dict(zip(self.names, self.table.swapaxes(0, 1), strict=True))


class Stack(NamedTuple):
    """One pytree for each group, in two parts that `equinox.combine` joins.

    The arrays of `each` have a first axis of groups. If that has one entry, it serves them all.
    """

    each: Any
    shared: Any

    @staticmethod
    def of(tree: Any, varies: Any = True) -> "Stack":
        """Split a tree. `varies` is a prefix of it that marks the arrays with an axis of groups."""
        return Stack(*eqx.partition(tree, varies))

    def of_group(self, group: int) -> Any:
        return eqx.combine(
            jax.tree.map(lambda leaf: leaf[group % len(leaf)], self.each), self.shared
        )


@dataclass(frozen=True)
class _Batch:
    function: Callable[..., Any]
    structure: PyTreeDef
    is_wide: bool

    def __call__(self, leaves: list[Any], shared: Any, common: Sequence[Any]) -> Any:
        def one(leaves: list[Any]) -> Any:
            each, own = jax.tree.unflatten(self.structure, leaves)
            return self.function(eqx.combine(each, shared), *own, *common)

        return jax.vmap(one)(leaves) if self.is_wide else one(leaves)


class Batched:
    """A program that runs `function(tree, *own, *common)` for many members, `width` at a time.

    A member takes its tree from a `Stack`, and has its own row of each array in `own`. The program
    is compiled at the first call, so later ones need the same shapes for each member.
    """

    def __init__(
        self, function: Callable[..., Any], stack: Stack, *common: Any, width: int, effort: Effort
    ) -> None:
        self._function, self._stack, self._common = function, stack, common
        self._width, self._effort = width, effort
        self._run: Callable[..., Any] | None = None

    def __call__(self, group: np.ndarray, *own: Any) -> Any:
        """Return the function's results as NumPy arrays, with the members on a first axis."""
        each, shared = self._stack
        structure = jax.tree.structure((each, own))
        by_group, by_member = jax.tree.leaves(each), jax.tree.leaves(own)
        others, count, is_wide = inputs_of((shared, self._common)), len(group), self._width > 1

        def leaves(first: int) -> list[np.ndarray]:
            rows = np.minimum(first + np.arange(self._width), count - 1) if is_wide else first
            found = [a[group[rows] % len(a)] for a in by_group] + [a[rows] for a in by_member]
            return [np.asarray(leaf) for leaf in found]

        if self._run is None:
            batch = _Batch(self._function, structure, is_wide)
            program = compiled(batch, leaves(0), shared, self._common, effort=self._effort)
            self._run = program.of_inputs
        run, firsts = self._run, range(0, count, self._width)
        each_batch = on_cores if len(firsts) > 1 else map
        found = list(each_batch(lambda first: run(*leaves(first), *others), firsts))
        join = np.concatenate if is_wide else np.stack
        return jax.tree.map(lambda *parts: join(parts)[:count], *found)
