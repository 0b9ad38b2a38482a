"""Checks on parameters and observations. A traced value that would be refused becomes NaN."""

import dataclasses
import operator
import unicodedata
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar

import jax
import numpy as np

from ayujax._base._columns import as_floats, as_texts, refuse_times
from ayujax._base._errors import InputError
from ayujax._base._types import Namespace

T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace_of(*trees: Any) -> Namespace:
    """Return `jax.numpy` if any of these is traced, and otherwise NumPy, which compiles nothing."""
    return jax.numpy if is_traced(*trees) else np


def on_host(value: Any) -> Any:
    """Return a concrete array as NumPy's, since a user's jit would trace even arithmetic on it."""
    return value if is_traced(value) else np.asarray(value)


def fresh_view(array: Any) -> np.ndarray:
    """Return the same numbers as a new array object.

    JAX 0.10 remembers a float64 array that it has traced as float32 by its identity, and uses that
    copy again once float64 is on.
    """
    return np.asarray(array).view()


def known(test: Callable[..., Any], *values: Any) -> bool:
    """Say whether the values are concrete, and all pass a test that is written in NumPy."""
    return not is_traced(values) and bool(np.all(test(*map(np.asarray, values))))


def nan_unless(good: Any, value: Any) -> Any:
    """Return `value`, but NaN wherever it is not `good`. Its derivatives are NaN there too."""
    return value * jax.numpy.where(good, 1.0, np.nan)


def nan_with(checked: Any, value: Any) -> Any:
    """Return `value`, but NaN if a traced check of several parameters together has failed."""
    return nan_unless(~jax.numpy.isnan(checked).any(), value) if is_traced(checked) else value


def parameter(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Any:
    """Return `value` as an array of floats, and refuse it by name if it is out of range.

    A traced value cannot be refused, and becomes NaN wherever it is out of range.
    Python numbers become NumPy float64, which JAX reads at whichever precision the caller uses.
    """
    rules = (
        ("above", above, operator.gt),
        ("at least", at_least, operator.ge),
        ("below", below, operator.lt),
        ("at most", at_most, operator.le),
    )

    def in_range(number: Any) -> Any:
        good = abs(number) < np.inf
        for _, limit, holds in rules:
            if limit is not None:
                good = good & holds(number, limit)
        return good

    if is_traced(value):
        traced = jax.numpy.asarray(value) * 1.0
        return nan_unless(in_range(traced), traced)
    try:
        refuse_times(name, value)
        number = np.asarray(value, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if not (good := in_range(number)).all():
        needs = " and ".join(f"{words} {limit:g}" for words, limit, _ in rules if limit is not None)
        raise InputError(
            f"{name} must be {needs or 'finite'}, but it is {number[~good].flat[0]:g}."
        )
    if isinstance(value, jax.Array | np.ndarray | np.floating) and value.dtype.kind == "f":
        return value if isinstance(value, jax.Array) else fresh_view(value)
    return number


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return a size, such as a number of paths, as an int. 1e6 is as good as 1_000_000."""
    if not (isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least:
        raise InputError(f"{name} must be at least {least:,}, but it is {number:,}.")
    if most is not None and number > most:
        raise InputError(f"{name} can be at most {most:,}, but it is {number:,}.")
    return number


def observations(
    name: str,
    values: Any,
    *,
    rows: int | None = None,
    above: float | None = None,
    at_least: float | None = None,
    blank: np.ndarray | None = None,
) -> np.ndarray:
    """Return one column of data as float64. A bad row is refused, never dropped.

    Rows marked in `blank` may be missing, and then read as 0.
    """
    if is_traced(values):
        raise InputError(f"{name} is being traced. Fit outside jit, vmap and grad.")
    column = as_floats(name, values).copy()  # which a fit may keep
    if column.ndim != 1 or column.size == 0:
        raise InputError(f"{name} must be one column of numbers, but has shape {column.shape}.")
    if rows is not None and column.size != rows:
        raise InputError(f"{name} has {column.size} values, where the other columns have {rows}.")
    if blank is not None:
        column = np.where(blank & np.isnan(column), 0, column)
    faults = [(~np.isfinite(column), "missing or infinite")]
    if above is not None:
        faults.append((column <= above, f"{above:g} or less"))
    if at_least is not None:
        faults.append((column < at_least, f"below {at_least:g}"))
    for bad, words in faults:
        if bad.any():
            raise InputError(
                f"{name} is {words} in {bad.sum():,} of {column.size:,} rows, first at index "
                f"{bad.argmax()}. Correct or remove those rows."
            )
    return column


def group_numbers(by: Any, rows: int, name: str = "by") -> tuple[list[str | None], np.ndarray]:
    """Return the labels in natural order, and each row's number among them.

    If `by` is None, all rows are in one group, whose label is None.
    """
    if by is None:
        return [None], np.zeros(rows, np.intp)
    plain = isinstance(getattr(by, "dtype", None), np.dtype) and by.dtype.kind in "iubU"
    values = np.asarray(by) if plain and not np.ma.is_masked(by) else as_texts(by)
    if values.shape != (rows,):
        raise InputError(f"{name} must hold one label for each of the {rows} rows.")
    heads = np.flatnonzero(np.append(True, values[1:] != values[:-1]))  # labels come in runs
    labels, number = np.unique(values[heads], return_inverse=True)
    if labels.dtype.kind == "U":  # an accent can be written as one character or as two
        composed = [unicodedata.normalize("NFC", label) for label in labels.tolist()]
        labels, same = np.unique(composed, return_inverse=True)
        number = same[number]
    labels = labels.astype(str)
    lengths = np.diff(heads, append=rows)
    if (blank := (as_texts(labels) == "")[number]).any():
        raise InputError(
            f"{name} has no label in {lengths[blank].sum():,} of {rows:,} rows, first at index "
            f"{heads[blank.argmax()]}. Give those rows a label of their own, or remove them."
        )
    try:
        order = np.argsort(labels.astype(float))
    except ValueError:
        order = np.arange(len(labels))
    return labels[order].tolist(), np.repeat(np.argsort(order)[number], lengths)


def labels_of(name: str, values: Any) -> np.ndarray:
    """Return each row's label as text. A missing label is refused."""
    labels, number = group_numbers(values, np.size(values), name)
    return np.array(labels)[number]


def rows_by_number(number: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the rows of group 0, of group 1, and so on."""
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])


def group_rows(by: Any, rows: int, name: str = "by") -> dict[str | None, np.ndarray]:
    """Return the indices of the rows that have each label."""
    labels, number = group_numbers(by, rows, name)
    return dict(zip(labels, rows_by_number(number), strict=True))


def assemble(cls: type[T], **fields: Any) -> T:
    """Build a module from its stored fields, without its constructor's conversions and checks."""
    module = object.__new__(cls)
    own = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    defaults = {f.name: f.default for f in own if f.default is not dataclasses.MISSING}
    for name, value in (defaults | fields).items():
        object.__setattr__(module, name, value)
    return module


def fields_of(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name. Unlike `dataclasses.asdict`, it copies none of them."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def rising_times(name: str, values: Any, at_least: float | None = 0) -> Any:
    """Return one or more times as a row, and refuse them if they are out of order."""
    times = on_host(parameter(name, values, at_least=at_least))
    times = times.reshape(times.shape or 1)
    if times.ndim != 1 or not times.size:
        raise InputError(f"{name} must be one row of numbers.")
    if is_traced(times):
        return nan_unless((times[1:] >= times[:-1]).all(), times)
    if (np.diff(times) < 0).any():
        raise InputError(f"{name} must be in increasing order.")
    return times


def _with_closure(function: Callable[..., Any], closed_over: list[Any], *args: Any) -> Any:
    def scalar(*values: Any) -> Any:
        return function(*values, *closed_over)

    args = tuple(jax.numpy.asarray(arg, float) for arg in args)
    return jax.numpy.vectorize(scalar)(*args) if any(arg.ndim for arg in args) else scalar(*args)


def as_pytree(function: Callable[..., Any], arguments: int = 1) -> Any:
    """Wrap a function of scalars so that it can be a module's field, with its tracers as leaves."""
    if not jax.tree_util.all_leaves([function]):
        return function
    examples = [np.zeros(())] * arguments
    converted, closed_over = jax.closure_convert(lambda *args: function(*args), *examples)
    if not closed_over:
        return jax.tree_util.Partial(function)
    return jax.tree_util.Partial(_with_closure, jax.tree_util.Partial(converted), closed_over)
