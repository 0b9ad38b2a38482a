"""A command that has run once finds all its programs on disk."""

import os
import subprocess
import sys

from tests.samples import write_samples

SCRIPT = """
import contextlib, io, sys
import jax
from ayujax.cli import main

def note(event, _, fun_name="", **__):
    if event.endswith(("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration")):
        print(command, "needed", fun_name, file=sys.__stdout__)

jax.monitoring.register_event_duration_secs_listener(note)
for command in sys.argv[1:]:
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(command.split())
        except SystemExit as stop:
            assert not stop.code
    assert "--out" in command or "matplotlib" not in sys.modules, command
"""
COMMANDS = [
    "tags returns.csv --released released --recaptured recaptured --liberty years",
    "lengths lengths.csv --date date --length length --bin 2 --model von-bertalanffy",
    "migration run tower.csv --date date --time hour --count fish --minutes 10",
    "cohort cohort.csv --date date --mass weight",
    "individuals tags.csv --id tag --age age --mass weight --model none",
    "harvest --preset hii-2025",
    "migration fit counts.csv --time time --count fish --lat 35.1 --lon 136.7 --tz Asia/Tokyo",
    "migration simulate --preset nagara-2023 --paths 10000",
    "demo",
    "growth fish.csv --age age --length length --intervals --out growth",
]


def test_a_repeated_command_traces_and_compiles_nothing_and_loads_no_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_samples()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for _ in range(2):
        command = [sys.executable, "-c", SCRIPT, *COMMANDS]
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
    assert not run.stdout
