import contextlib
import gc
import json
import os
import tempfile
from typing import NamedTuple
from unittest import mock

import jax
import matplotlib
import pytest

from ayujax._jax import _programs
from ayujax.cli import main

matplotlib.use("Agg")
os.environ["AYUJAX_PROGRESS"] = "off"  # what it shows depends on the speed of the machine
jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

# One cache of compiled programs for the workers and subprocesses of a run, gone when it ends.
if "AYUJAX_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="ayujax-tests-")
    os.environ["AYUJAX_CACHE_DIR"] = _cache.name
if not os.environ["AYUJAX_CACHE_DIR"].endswith("tests"):  # apart from a user's optimised programs
    os.environ["AYUJAX_CACHE_DIR"] = os.path.join(os.environ["AYUJAX_CACHE_DIR"], "tests")
for _name, _value in {
    "jax_compilation_cache_dir": os.environ["AYUJAX_CACHE_DIR"],
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    jax.config.update(_name, _value)
    os.environ[_name.upper()] = str(_value)

# Tests spend most of their time compiling, so XLA optimises only the batch kernels here, and
# those lightly. The notebooks and the other subprocesses keep a user's settings.
_quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # an unknown flag would end the process
    _quick += " --xla_cpu_use_fusion_emitters=false"
with mock.patch.dict(os.environ, XLA_FLAGS=f"{os.environ.get('XLA_FLAGS', '')} {_quick}"):
    jax.jit(lambda: 0)()
_programs.EFFORTS["full"] = _programs.EFFORTS["some"]

# The longest files start first, so that the workers finish together.
_LONGEST = "test_table.py", "test_docs.py", "stochastic/", "test_uncertainty.py", "test_repeated.py"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not any(part in item.nodeid.split("::")[0] for part in _LONGEST))


def pytest_sessionfinish():
    gc.freeze()  # or a worker takes so long to collect its programs that it is interrupted


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """`with compilations() as found:` lists the programs that are compiled."""

    @contextlib.contextmanager
    def watch():
        found = []

        def note(event, _, fun_name="", **__):
            if event.endswith("backend_compile_duration"):
                found.append(fun_name)

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield found
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return watch


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refused(self, words):
        return self.code == 2 and words in self.err and not self.out and "Traceback" not in self.err


@pytest.fixture
def ayujax(capsys):
    """Runs a command line. A string is split at spaces; anything else is one argument."""

    def run(*parts):
        words = [w for part in parts for w in (part.split() if isinstance(part, str) else [part])]
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Run(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _approx_takes_jax_arrays(monkeypatch):
    approx = pytest.approx

    def converting(expected, *args, **kwargs):
        plain = jax.device_get(expected) if isinstance(expected, jax.Array) else expected
        return approx(plain, *args, **kwargs)

    monkeypatch.setattr(pytest, "approx", converting)
