"""ayujax migration"""

from ayujax.cli._commands._migration_fit import fit
from ayujax.cli._commands._migration_run import run
from ayujax.cli._commands._migration_simulate import simulate
from ayujax.cli._options._repeats import Commands

migration = Commands("migration", [run, fit, simulate], help="Fish passing a counter.")
