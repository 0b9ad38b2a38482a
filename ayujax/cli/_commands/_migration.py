"""ayujax migration"""

import click

from ayujax.cli._commands._migration_fit import fit
from ayujax.cli._commands._migration_run import run
from ayujax.cli._commands._migration_simulate import simulate

migration = click.Group("migration", [run, fit, simulate], help="Fish passing a counter.")
