"""Programs are compiled once, follow what a user's function reads, and survive on disk."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import growth
from ayujax._jax import _cache
from ayujax._jax._lowered import fingerprint
from ayujax._jax._programs import program

LEVEL = np.array([1.0, 2.0])


class Reader(eqx.Module):
    factor: jax.Array

    def __call__(self, x):
        return self.factor * x * LEVEL


@program
def apply(function, x):
    return function(x)


@pytest.mark.parametrize("function", [lambda x: 3 * x * LEVEL, Reader(np.array(3.0))])
@pytest.mark.parametrize("slope", [False, True])
def test_a_rebound_array_changes_the_answer_and_compiles_nothing(
    function, slope, monkeypatch, compilations
):
    def total(x):
        return apply(function, x).sum()

    run = jax.grad(total) if slope else total
    assert run(1.0) == 9
    monkeypatch.setitem(globals(), "LEVEL", np.array([10.0, 20.0]))
    with compilations() as count:
        assert run(1.0) == 90
    assert not count


def test_a_fingerprint_follows_numbers_arrays_inner_programs_and_names():
    def of(function):
        return fingerprint(function, 1.0)

    def looped(k):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * k, x)

    def jitted(table):
        return jax.jit(lambda x: x * table)

    def named(name):
        return lambda x: {name: x}

    kinds = (looped, 0.06, 0.06 + 1e-12), (jitted, LEVEL, LEVEL + 1e-12), (named, "fish", "eggs")
    for make, one, other in kinds:
        assert of(make(one)) == of(make(one)) != of(make(other))


def test_programs_that_differ_only_in_which_argument_they_read_are_told_apart():
    pair = np.array(1.0), np.array(2.0)
    assert [apply(lambda both, i=i: 3 * both[i], pair) for i in (0, 1)] == [3, 6]


def test_an_eager_transformation_gives_what_plain_jax_does():
    def function(x):
        return {"value": jnp.sin(x * LEVEL).sum(), "count": jnp.argmax(x * LEVEL)}

    def ours(x):
        return apply(function, x)

    for transform in (
        lambda f: jax.hessian(lambda x: f(x)["value"])(0.3),
        lambda f: jax.jvp(f, (0.3,), (2.0,))[1]["value"],
        lambda f: jax.vmap(jax.grad(lambda x: f(x)["value"]))(jnp.arange(3.0)),
        lambda f: jax.grad(lambda x: jax.vmap(f)(x)["value"].sum())(jnp.arange(3.0)),
    ):
        np.testing.assert_allclose(transform(ours), transform(function), rtol=1e-12)


def test_a_traced_value_that_a_function_reads_is_differentiated():
    assert jax.grad(lambda k: apply(lambda x: jnp.sin(k * x), 2.0))(0.0) == 2


SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from ayujax._jax._programs import program
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
print(program(jnp.linalg.inv)(np.diag([2.0, 4.0])).tolist()[1][1], end=" ")
print("compiled" if any("backend_compile" in name for name in events) else "loaded")
"""


def start(folder, **more):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"AYUJAX_CACHE_DIR": str(folder), **more}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, **pipes)


def test_a_new_process_loads_a_program_and_replaces_a_damaged_one(tmp_path):
    racing = [start(tmp_path), start(tmp_path)]
    assert all(run.communicate()[0].startswith("0.25 ") for run in racing)
    (entry,) = (tmp_path / "programs").iterdir()
    assert entry.stat().st_mode & 0o077 == entry.parent.stat().st_mode & 0o077 == 0
    entry.write_bytes(entry.read_bytes()[:-100])
    assert start(tmp_path).communicate()[0] == "0.25 compiled\n"
    assert start(tmp_path).communicate()[0] == "0.25 loaded\n"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setenv("AYUJAX_CACHE_DIR", str(tmp_path))
    zero = hash(tmp_path) / 1e50  # so that JAX's own cache cannot have it
    made = jax.jit(lambda x: x + 1 + zero * x).lower(1.0).compile()
    _cache.store("one", made)
    assert _cache.load("one")(1.0) == 2
    return made


def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(stored, tmp_path):
    """JAX finds it on disk the first time, and in its memory after that."""
    jitted = jax.jit(lambda x: x + 1 + hash(tmp_path) / 1e50 * x)
    for _ in range(3):
        assert _cache.kept("again", lambda: jitted.lower(1.0).compile())(1.0) == 2
    assert _cache.load("again") is None


def test_the_cache_can_be_turned_off(stored, monkeypatch):
    monkeypatch.setenv("AYUJAX_CACHE", "off")
    assert _cache.load("one") is None


@pytest.mark.parametrize("shared", ["folder", "entry"])
def test_what_others_could_have_written_is_not_loaded(stored, shared):
    (_cache.folder() if shared == "folder" else next(_cache.folder().iterdir())).chmod(0o777)
    assert _cache.load("one") is None


def test_an_entry_belongs_to_its_source_processor_and_precision(stored, monkeypatch):
    with jax.enable_x64(False):
        assert _cache.load("one") is None
    monkeypatch.setattr(_cache, "_installation", lambda: "another")
    assert _cache.load("one") is None


def test_the_entry_longest_unused_makes_room(stored, monkeypatch):
    (first,) = _cache.folder().iterdir()
    monkeypatch.setattr(_cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    _cache.store("two", stored)
    for entry in _cache.folder().iterdir():
        os.utime(entry, (0, 0))
    _cache.load("one")
    _cache.store("three", stored)
    assert [_cache.load(name) is not None for name in ("one", "two", "three")] == [
        True,
        False,
        True,
    ]


def test_a_stored_program_can_return_a_module(tmp_path, monkeypatch):
    monkeypatch.setenv("AYUJAX_CACHE_DIR", str(tmp_path))
    built = jax.jit(lambda a: growth.LengthWeight(a * 2.71, a)).lower(1.0).compile()
    _cache.store("a module", built)
    assert _cache.load("a module")(2.0).a == 5.42
