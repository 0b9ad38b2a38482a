"""Turning run-time errors, such as those of diffrax, into NaN in a program that is already traced.

Such an error is raised by a callback into Python. It cannot be caught inside a loop on the device,
and it ends a whole batch. Setting `EQX_ON_ERROR=nan` would avoid the callback, but only if it were
set before Equinox is imported, for all of the user's code, and still for a whole batch at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_CHECK = "branched_error_if_impl"  # the name of the jitted function behind `equinox.error_if`


def errors_as_nan(jaxpr: Jaxpr) -> Jaxpr:
    """Rewrite a program so that a failed check gives NaN to its own member of a batch.

    A derivative of the result would trace the checks again, so differentiate first.
    """
    done: dict[tuple[int, bool], Any] = {}

    def rewritten(item: Any, in_check: bool) -> Any:
        if type(item) in (tuple, list):
            parts = [rewritten(part, in_check) for part in item]
            return (
                item if all(a is b for a, b in zip(parts, item, strict=True)) else type(item)(parts)
            )
        if not isinstance(item, Jaxpr | ClosedJaxpr):
            return item
        if (key := (id(item), in_check)) not in done:
            inner = item.jaxpr if isinstance(item, ClosedJaxpr) else item
            new = inner.replace(eqns=[equation(old, in_check) for old in inner.eqns])
            new = item.replace(jaxpr=new) if isinstance(item, ClosedJaxpr) else new
            same = all(a is b for a, b in zip(new.eqns, item.eqns, strict=True))
            done[key] = item if same else new
        return done[key]

    def equation(old: JaxprEqn, in_check: bool) -> JaxprEqn:
        if in_check and old.primitive.name == "unvmap_any":
            return _replaced(old, lambda failed: [jnp.any(failed)])
        if in_check and old.primitive.name == "pure_callback":
            return _replaced(old, lambda *_: [jnp.array(_nan_like(v.aval)) for v in old.outvars])
        if old.primitive.name == "pure_callback":
            results = tuple(result.aval for result in old.outvars)
            return old.replace(
                params={**old.params, "callback": _Caught(old.params["callback"], results)}
            )
        in_check = in_check or old.params.get("name") == _CHECK
        params = {name: rewritten(value, in_check) for name, value in old.params.items()}
        same = all(params[name] is value for name, value in old.params.items())
        return old if same else old.replace(params=params)

    return rewritten(jaxpr, False)


@dataclass(frozen=True)
class _Caught:
    """A user's own callback, which gives NaN in place of an error."""

    callback: Callable[..., Any]
    results: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        try:
            return self.callback(*args)
        except Exception:
            return [_nan_like(result) for result in self.results]


def _nan_like(aval: Any) -> np.ndarray:
    is_float = jnp.issubdtype(aval.dtype, jnp.inexact)
    return np.full(aval.shape, np.nan if is_float else 0, aval.dtype)


def _replaced(old: JaxprEqn, function: Callable[..., list[Array]]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in old.invars)).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)
