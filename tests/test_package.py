import subprocess
import sys


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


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
