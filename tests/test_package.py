import graphlib
import subprocess
import sys

import grimp


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_no_files_import_one_another_in_a_circle():
    """The graph has the imports inside functions too. A circle raises a CycleError."""
    graph = grimp.build_graph("ayujax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    del imports["ayujax"]  # which names every package for type checkers, and imports none
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 300


def test_help_does_not_import_jax():
    code = """
import atexit, sys
atexit.register(lambda: print(sorted({"jax", "numpy"} & sys.modules.keys())))
from ayujax.cli import main
main(["growth", "--help"])
"""
    assert python(code).stdout.endswith("[]\n")


def test_importing_changes_no_jax_setting_and_starts_no_backend():
    code = """
import os, jax, ayujax
before = dict(jax.config.values), dict(os.environ)
for name in ayujax.__all__:
    getattr(ayujax, name)
jax.config.update("jax_num_cpu_devices", -1)  # raises once a backend has started
print(before == (dict(jax.config.values), dict(os.environ)))
"""
    assert python(code).stdout == "True\n"
