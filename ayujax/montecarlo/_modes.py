"""Reading from a function's program which modes of differentiation it can be trusted in."""

import enum
from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

# The operations whose value or slope is not finite everywhere, and the operand that decides it.
_PARTIAL = {"div": 1} | dict.fromkeys(
    ("pow", "sqrt", "rsqrt", "cbrt", "log", "log1p", "acos", "asin", "acosh", "atanh", "lgamma"), 0
)


class _Value(enum.IntEnum):
    STILL = 0  # no parameter moves it
    GUARDED = 1  # it comes straight from a `where`, which presumably keeps it in range
    MOVING = 2
    DOUBTFUL = 3  # on some paths it may be NaN, or have no finite slope


class _ForwardOnly(Exception):
    pass


def has_forward_mode(jaxpr: Jaxpr) -> bool:
    """Say whether a program has forward mode, which a diffrax solve lacks by default."""
    return not any(
        equation.primitive.name.startswith("custom_vjp")
        or not all(map(has_forward_mode, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def has_reverse_mode(jaxpr: Jaxpr, still: Collection[Var]) -> bool:
    """Say whether reverse mode is sure to match forward mode, in the inputs that are not `still`.

    It cannot follow a `while_loop`. And where `where(x > 0, x**1.5, 0)` discards a NaN, forward
    mode discards its slope too, while reverse mode multiplies that slope by 0 and gets NaN.
    """
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    try:
        _follow(jaxpr, {v: _Value.MOVING for v in inputs if v not in still and _is_float(v)})
    except _ForwardOnly:
        return False
    return True


def _is_float(variable: Var) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _follow(jaxpr: Jaxpr, known: dict[Var, _Value]) -> list[_Value]:
    """Return what is known of a program's results, given what is `known` of its inputs."""

    def read(atoms: Sequence[object]) -> list[_Value]:
        return [known.get(a, _Value.STILL) if isinstance(a, Var) else _Value.STILL for a in atoms]

    for equation in jaxpr.eqns:
        if any(operands := read(equation.invars)):
            results = zip(equation.outvars, _results(equation, operands), strict=True)
            known |= {variable: value for variable, value in results if _is_float(variable)}
    return read(jaxpr.outvars)


def _results(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, worst = equation.primitive.name, max(operands)
    if name == "while" or (name == "select_n" and worst == _Value.DOUBTFUL):
        raise _ForwardOnly
    if name in ("jit", "remat2", "scan", "cond"):
        return _inside(equation, operands)
    deciding = 0 if equation.params.get("y", 0) < 0 else _PARTIAL.get(name)  # x**-2 has y = −2
    if deciding is not None and operands[deciding] >= _Value.MOVING:
        worst = _Value.DOUBTFUL
    elif name in ("select_n", "stop_gradient"):
        worst = _Value.GUARDED if name == "select_n" else _Value.STILL
    elif name not in ("convert_element_type", "broadcast_in_dim"):
        worst = max(worst, _Value.MOVING)
    return [worst] * len(equation.outvars)


def _inside(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Follow the programs that an operation holds, and a scan's until its carry settles."""
    first, carried = equation.params.get("num_consts", 0), equation.params.get("num_carry", 0)
    branches = [
        _follow(inner, dict(zip(inner.invars[::-1], operands[::-1], strict=False)))
        for inner in jaxprs_in_params(equation.params)
    ]
    results = [max(values) for values in zip(*branches, strict=True)]
    following = list(operands)
    following[first : first + carried] = map(max, operands[first:], results[:carried])
    return results if following == operands else _inside(equation, following)
