"""Every row of the table gives the same values, however a JAX user calls it.

Each row meets every transformation, kind of leaf and precision. To spare compiling, it meets every
combination of them only if AYUJAX_TEST_THOROUGH is set.
"""

import copy
import dataclasses
import fnmatch
import functools
import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import ayujax
from tests.models.table import NO_ROW, OUT_OF_RANGE, ROWS
from tests.models.tools import THOROUGH, precision, quick_jit

STEP = 1e-5


def public_names():
    """Of the packages, and of the methods and properties of their classes."""
    for package in ayujax.__all__:
        module = getattr(ayujax, package)
        for name in module.__all__ if inspect.ismodule(module) else ():
            yield f"{package}.{name}", None
            if inspect.isclass(item := getattr(module, name)):
                fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
                for member in set(dir(item)) - {field.name for field in fields}:
                    if member == "__call__" or not member.startswith("_"):
                        yield f"{package}.{name}", member


def test_the_table_holds_every_public_name_and_no_other():
    def has_row(name, member):
        calls = getattr(ROWS.get(name), "calls", None)
        return calls and (member is None or (isinstance(calls, dict) and member in calls))

    patterns = " ".join(NO_ROW).split()
    names = {".".join(filter(None, pair)): pair for pair in public_names()}
    excused = {name for pattern in patterns for name in fnmatch.filter(names, pattern)}
    missing = [
        path for path, pair in names.items() if not (has_row(*pair) or {path, pair[0]} & excused)
    ]
    assert not missing, "Add these to tests/models/table.py"
    listed = patterns + [name.partition(",")[0] for name in ROWS]
    assert not [pattern for pattern in listed if not fnmatch.filter(names, pattern)]


def direction(model):
    """A different relative change in each parameter."""
    leaves, tree = jax.tree.flatten(model)
    return jax.tree.unflatten(tree, [x * np.cos(1.0 + i) for i, x in enumerate(leaves)])


def stacked(*models):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *models)


def flat(outputs):
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(outputs)])


def on_host(outputs):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(jax.device_get(outputs))])


def part(outputs, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], outputs)


def assert_same(found, expected, rtol):
    """Member by member. A value far smaller than the others of its array is held less tightly."""
    for name in expected:
        pairs = zip(jax.tree.leaves(found[name]), jax.tree.leaves(expected[name]), strict=True)
        for value, truth in pairs:
            scale = np.max(np.abs(truth), where=np.isfinite(truth), initial=0)
            assert np.shape(value) == np.shape(truth), name
            assert_allclose(value, truth, rtol, rtol * scale / 10, equal_nan=False, err_msg=name)


@functools.lru_cache(maxsize=1)
def with_slopes(name):
    """One program for three models at a time, which the two tests that run it in turn share."""
    return quick_jit(jax.vmap(lambda m, v: jax.jvp(ROWS[name], (m,), (v,))))


@functools.cache
def by_jvp(name, x64):
    """Values at the model and a step to each side, and its slopes: jit of vmap of jvp."""
    row = ROWS[name]
    with precision(x64):
        model = row.build()
        change = direction(model)
        models = [
            jax.tree.map(lambda x, v, h=h: x + h * v, model, change) for h in (0, -STEP, STEP)
        ]
        values, slopes = with_slopes(name)(stacked(*models), stacked(change, change, change))
    return *(part(values, i) for i in range(3)), part(slopes, 0)


@functools.cache
def reference(name):
    if not ROWS[name].eager_only:
        return by_jvp(name, True)[0]
    with precision(True):
        return jax.device_get(ROWS[name](ROWS[name].build()))


def tolerance(x64):
    return 1e-6 if x64 else 2e-4


def eager(name, x64):
    row = ROWS[name]
    model = row.build()
    first = row(model)
    assert_same(first, reference(name), tolerance(x64))
    arrays = jax.device_put(model)
    for again in (arrays, pickle.loads(pickle.dumps(model)), copy.deepcopy(arrays)):
        assert_same(row(again), first, tolerance(x64) / 10)


def closed_over(name, x64):
    """With the leaves that a model has after a step of an optimiser."""
    row = ROWS[name]
    arrays = jax.device_put(row.build())
    assert_same(quick_jit(lambda: row(arrays))(), reference(name), tolerance(x64))


def closed_over_numpy(name, x64):
    model = ROWS[name].build()
    assert_same(quick_jit(lambda: ROWS[name](model))(), reference(name), tolerance(x64))


def passed_in(name, x64):
    arrays = jax.device_put(ROWS[name].build())
    assert_same(quick_jit(ROWS[name].__call__)(arrays), reference(name), tolerance(x64))


def vmap(name, x64):
    model = ROWS[name].build()
    found = quick_jit(jax.vmap(ROWS[name].__call__))(stacked(model, model))
    assert_same(part(found, 1), reference(name), tolerance(x64))


def jvp(name, x64):
    """Against finite differences in float64, and against that in float32."""
    values, _, _, slopes = by_jvp(name, x64)
    _, before, after, expected = by_jvp(name, True)
    finite = ~np.isinf(on_host(values))
    slopes, expected = on_host(slopes)[finite], on_host(expected)[finite]
    if not ROWS[name].implicit:
        expected = (on_host(after)[finite] - on_host(before)[finite]) / (2 * STEP)
    scale = np.abs(on_host(values)[finite]) + np.abs(expected) + 1e-30
    assert_allclose(slopes / scale, expected / scale, 0, 10 * tolerance(x64), equal_nan=False)
    assert np.abs(slopes).max() > 0


def refused(name, x64):
    """A parameter that is out of range under a trace is NaN. Nothing that it moves stays finite."""
    model = ROWS[name].build()
    leaves, tree = jax.tree.flatten(model)
    change = stacked(*[direction(model)] * 3)
    plausible = set()
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        if jax.tree_util.keystr(path) in ROWS[name].unchecked:
            continue
        models = (
            tree.unflatten([*leaves[:i], leaf * factor, *leaves[i + 1 :]])
            for factor in (1.0, 0.9, np.nan)
        )
        for member, outputs in with_slopes(name)(stacked(*models), change)[0].items():
            usual, moved, found = (on_host(part(outputs, j)) for j in range(3))
            if np.isfinite(found[~np.isclose(usual, moved, rtol=1e-6, atol=0)]).any():
                plausible.add((jax.tree_util.keystr(path), member))
    assert not sorted(plausible)


@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_what_would_be_refused_is_not_finite_under_a_transformation(name, new_user):
    call, good, *bad = OUT_OF_RANGE[name]
    for value in bad:
        with pytest.raises(ayujax.InputError):
            call(value)
    found = quick_jit(jax.vmap(call))(np.array([good, *bad], np.float32))
    assert np.isfinite(on_host(part(found, 0))).all()
    assert not np.isfinite(on_host(part(found, slice(1, None)))).any()


def grad(name, x64):
    """Of a sum in which every output counts alike, inside a plain shard_map. Against jvp."""
    row, values, slopes = ROWS[name], on_host(reference(name)), on_host(by_jvp(name, True)[3])
    counted = np.flatnonzero(np.isfinite(values) & (values != 0))
    weights = 1 / (np.abs(values[counted]) + np.abs(slopes[counted]))

    def total(shard):
        outputs = row(jax.tree.map(lambda x: x[0], shard))
        return jnp.sum(flat(outputs)[counted] * weights), jax.tree.map(lambda x: x[None], outputs)

    mesh, split = Mesh(jax.devices()[:1], "models"), PartitionSpec("models")
    spread = jax.shard_map(
        jax.grad(total, has_aux=True), mesh=mesh, in_specs=split, out_specs=split
    )
    model = row.build()
    lowered = quick_jit(spread).lower(stacked(model))
    gradient, outputs = lowered.compile()(stacked(model))
    assert_same(part(outputs, 0), reference(name), tolerance(x64))
    found = on_host(gradient) @ on_host(direction(model))
    assert found == pytest.approx(slopes[counted] @ weights, abs=10 * tolerance(x64))
    assert on_host(outputs).dtype == (np.float64 if x64 else np.float32)
    text = lowered.as_text()
    assert "callback" not in text
    assert not re.findall(r"stablehlo.dot_general(?!.*HIGHEST).*", text)


WAYS = [(jvp, True), (refused, True), (eager, False), (closed_over, False), (grad, False)]
if THOROUGH:
    every = jvp, refused, eager, closed_over, closed_over_numpy, passed_in, vmap, grad
    WAYS = [(way, x64) for x64 in (True, False) for way in every]


@pytest.mark.parametrize(
    ("name", "way", "x64"),
    [
        pytest.param(name, way, x64, id=f"{name}-{way.__name__}-float{64 if x64 else 32}")
        for name, row in ROWS.items()
        for way, x64 in WAYS
        if way is eager or not row.eager_only
    ],
)
def test_row(name, way, x64):
    with precision(x64):
        way(name, x64)
