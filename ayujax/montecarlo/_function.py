"""A user's function of one path, traced afresh, and what its program says about running it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from ayujax._base._checks import is_traced
from ayujax._base._errors import InputError
from ayujax._jax._programs import split
from ayujax._jax._snapshot import Snapshot, snapshot
from ayujax.montecarlo._blocks import is_free
from ayujax.montecarlo._modes import has_forward_mode, has_reverse_mode

_TURNS_OF_A_WHILE_LOOP = 8  # a guess, which only sets how often a run reports its progress
_OPERATIONS_IN_A_STEP = 32


class Cost(NamedTuple):
    """What one path costs to simulate.

    Attributes:
        steps: Its work, in steps of the bridge.
        width: The most values that it holds at once.
        forward_mode: Whether it can be differentiated forwards.
        reverse_mode: Whether reverse mode would give the same derivative.
    """

    steps: int
    width: int
    forward_mode: bool = True
    reverse_mode: bool = True

    def plus(self, other: "Cost") -> "Cost":
        return Cost(
            self.steps + other.steps,
            max(self.width, other.width),
            self.forward_mode and other.forward_mode,
            self.reverse_mode and other.reverse_mode,
        )


class PathFunction(eqx.Module):
    """A user's function as it was traced for this call. It returns floats."""

    program: Snapshot
    arrays: Any  # the function's own, if it is a module

    @staticmethod
    def of(name: str, function: Callable[[Any], Any], example: Any, source: Any) -> "PathFunction":
        """Trace `function` on the shapes of `example`, which will be computed from `source`."""
        if not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        arrays, static = split(function)
        leaves, structure = jax.tree.flatten(arrays)

        def call(leaves: list[Array], argument: Any) -> Any:
            result = static.join(jax.tree.unflatten(structure, leaves))(argument)
            if not jax.tree.leaves(result):
                raise InputError(f"{name} returned nothing. It must return numbers.")
            return jax.tree.map(lambda leaf: _real(name, leaf), result)

        try:
            return PathFunction(_off_the_mesh(call, (leaves, example), (leaves, source)), leaves)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                f"{name} must be written in JAX: jax.numpy for NumPy and math, jax.numpy.where for "
                "if, and jax.lax.while_loop for while."
            ) from error

    def __call__(self, argument: Any) -> Any:
        return self.program(self.arrays, argument)

    def of_each(self, arguments: Any, in_axes: Any = 0) -> Any:
        """Apply the function to a block of paths, which lie on the last axis of the results."""
        return jax.vmap(self, in_axes=(in_axes,), out_axes=-1)(arguments)

    @property
    def _jaxpr(self) -> Jaxpr:
        return self.program.traced.jaxpr

    def shapes(self, *leading: int) -> Any:
        outputs: Any = self._jaxpr.outvars
        found = [jax.ShapeDtypeStruct((*leading, *output.aval.shape), float) for output in outputs]
        return jax.tree.unflatten(self.program.traced.result, found)

    def _operations(self) -> list[tuple[JaxprEqn, int]]:
        return list(_downstream(self._jaxpr, self._jaxpr.invars[len(self.arrays) :], 1))

    @property
    def reads_its_argument(self) -> bool:
        return bool(self._operations())

    @property
    def cost(self) -> Cost:
        operations = self._operations()
        work = sum(_size(equation.outvars) * repeats for equation, repeats in operations)
        widest = max((_size(equation.outvars) for equation, _ in operations), default=1)
        width = max(widest, _size(self._jaxpr.outvars), 1)
        given = zip(
            (*self._jaxpr.constvars, *self._jaxpr.invars),
            (*self.program.constants, *self.arrays),
            strict=False,
        )
        still = {variable for variable, value in given if not is_traced(value)}
        modes = has_forward_mode(self._jaxpr), has_reverse_mode(self._jaxpr, still)
        return Cost(1 + work // _OPERATIONS_IN_A_STEP, width, *modes)

    def is_affine(self, example: Any) -> bool:
        """Say whether the function's slope is the same everywhere, as far as its program shows."""

        def slopes(example: Any) -> Any:
            def slope(argument: Any) -> Any:
                return jax.jvp(self, (argument,), (example,))[1]

            several = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), example)
            return jax.vmap(slope, out_axes=None)(several)

        try:
            jax.eval_shape(slopes, example)
        except (TypeError, ValueError):
            return False
        return True


def _off_the_mesh(function: Callable[..., Any], examples: tuple[Any, ...], source: Any) -> Snapshot:
    """Trace outside the user's mesh, so that the program can run in our `shard_map` over it."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return snapshot(function, *examples)
    typed = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(source) if is_traced(leaf)]
    taken = (mesh for mesh in (jax.sharding.get_abstract_mesh(), *typed) if not is_free(mesh))
    mesh = next(taken, AbstractMesh((), ()))  # one that a vmap has taken cannot be shared anyway
    sharding = None if mesh.empty else NamedSharding(mesh, PartitionSpec())

    def like(leaf: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    with jax.sharding.use_abstract_mesh(mesh):
        return snapshot(function, *jax.tree.map(like, examples))


def _real(name: str, leaf: Any) -> Array:
    dtype = jnp.result_type(leaf) if eqx.is_array_like(leaf) else None
    if dtype is None or not jnp.isdtype(dtype, ("bool", "integral", "real floating")):
        raise InputError(f"{name} must return real numbers, or tuples or dictionaries of them.")
    return jnp.asarray(leaf, float)


def _size(variables: Any) -> int:
    return sum(getattr(variable.aval, "size", 0) for variable in variables)


def _downstream(jaxpr: Jaxpr, inputs: Any, repeats: int) -> Iterator[tuple[JaxprEqn, int]]:
    """Yield the operations that depend on `inputs`, and how often each runs."""
    reached = set(inputs)
    for equation in jaxpr.eqns:
        if not any(isinstance(atom, Var) and atom in reached for atom in equation.invars):
            continue
        reached.update(equation.outvars)
        yield equation, repeats
        turns = _TURNS_OF_A_WHILE_LOOP if equation.primitive.name == "while" else 1
        for inner in jaxprs_in_params(equation.params):
            shared = equation.params.get("num_consts", 0)
            times = repeats * equation.params.get("length", turns)
            yield from _downstream(inner, inner.invars[shared:], times)
