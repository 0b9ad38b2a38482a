"""One process of a job: the command, then a run for which each process has a model of its own."""

import sys

import jax
import pytest

from ayujax import InputError, migration
from ayujax.cli import main

command = "migration simulate --preset nagara-2023 --json --bursts --distributed"
with pytest.raises(SystemExit) as stop:
    main([*command.split(), *sys.argv[1:]])
assert stop.value.code == 0

start = 1.0 + jax.process_index()
process = migration.CIRProcess(a=0, r=0, sigma=0, x0=start)
with pytest.raises(InputError, match="Process 1 has another model"):
    migration.expectation(process, abs, key=0, paths=4, steps=1)
with jax.default_device(jax.local_devices()[0]):
    assert migration.expectation(process, abs, key=0, paths=4, steps=1)[-1] == start
