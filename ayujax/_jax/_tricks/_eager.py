"""Running a user's code under a `grad` or `vmap` that has no `jit` around it.

JAX would compile every new trace again, even if it is the same as the last. This primitive has the
transformation applied to its program, and what is finally run is looked up by its lowered module.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from ayujax._jax._executables import by_its_module
from ayujax._jax._snapshot import numbers_in, snapshot

_program = Primitive("program")
_program.multiple_results = True


def is_staged() -> bool:
    """Say whether this is under a `jit` or `shard_map`, where even a constant becomes a tracer."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def transformable(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, for pytrees of arrays, by running one compiled program.

    It is left to `jit` if the caller will compile it anyway, or if it has effects or a mesh.
    """
    now = snapshot(function, *args)
    if is_staged() or now.traced.jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:
        return jax.jit(lambda now, *args: now(*args))(now, *args)
    found = _program.bind(*now.constants, *numbers_in(args), jaxpr=now.traced.jaxpr)
    return jax.tree.unflatten(now.traced.result, found)


def _evaluate(*inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    constants = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, inputs[:constants], *inputs[constants:])


def _varying(jaxpr: Jaxpr, inputs: Sequence[Any], places: Sequence[int]) -> Callable[..., Any]:
    """Return the program as a function of the inputs at these places alone."""

    def function(*values: Any) -> list[Any]:
        given = dict(zip(places, values, strict=True))
        return _evaluate(*(given.get(i, old) for i, old in enumerate(inputs)), jaxpr=jaxpr)

    return function


def _batch(inputs: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[Any, list[int]]:
    batched = jax.vmap(lambda *inputs: _evaluate(*inputs, jaxpr=jaxpr), tuple(axes))
    return transformable(batched, *inputs), [0] * len(jaxpr.outvars)


def _jvp(inputs: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[Any, Any]:
    places = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def linearised(*inputs: Any) -> Any:
        return jax.linearize(_varying(jaxpr, inputs, places), *(inputs[i] for i in places))

    results, linear = transformable(linearised, *inputs)
    zeros: list[Any] = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    moves = [zero.aval.dtype != jax.dtypes.float0 for zero in zeros]

    def apply(linear: Callable[..., Any], *tangents: Any) -> list[Any]:
        return [change for change, kept in zip(linear(*tangents), moves, strict=True) if kept]

    changes = iter(transformable(apply, linear, *(tangents[i] for i in places)))
    return results, [
        next(changes) if kept else zero for zero, kept in zip(zeros, moves, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    places = [i for i, value in enumerate(inputs) if ad.is_undefined_primal(value)]
    known = [None if i in places else value for i, value in enumerate(inputs)]
    pulled = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]

    def pulled_back(known: list[Any], cotangents: list[Any]) -> Any:
        def linear(*values: Any) -> list[Any]:
            results = _varying(jaxpr, known, places)(*values)
            return [results[i] for i in pulled]

        return jax.linear_transpose(linear, *(inputs[i].aval for i in places))(cotangents)

    found = transformable(pulled_back, known, [cotangents[i] for i in pulled])
    by_place = dict(zip(places, found, strict=True))
    return [by_place.get(i) for i in range(len(inputs))]


_program.def_impl(lambda *inputs, jaxpr: by_its_module(jaxpr, inputs, ())(*inputs))
_program.def_abstract_eval(lambda *_, jaxpr: [result.aval for result in jaxpr.outvars])
batching.primitive_batchers[_program] = _batch
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose
mlir.register_lowering(_program, mlir.lower_fun(_evaluate))
