"""The entry point, and how errors reach the user."""

import atexit
import contextlib
import errno
import gc
import sys
from collections.abc import Sequence

import click

from ayujax._base._errors import InputError
from ayujax._base._text import printable
from ayujax._version import __version__
from ayujax.cli._commands._cohort import cohort
from ayujax.cli._commands._demo import demo
from ayujax.cli._commands._growth import growth
from ayujax.cli._commands._harvest import harvest
from ayujax.cli._commands._individuals import individuals
from ayujax.cli._commands._length_weight import length_weight
from ayujax.cli._commands._lengths import lengths
from ayujax.cli._commands._migration import migration
from ayujax.cli._commands._tags import tags
from ayujax.cli._interrupt import exit_soon_after_ctrl_c
from ayujax.cli._options._repeats import Commands


@click.group(
    cls=Commands,
    commands=[demo, growth, length_weight, tags, lengths, cohort, individuals, harvest, migration],
    context_settings={"max_content_width": 100},
)
@click.help_option("-h", "--help")
@click.version_option(__version__, prog_name="ayujax")
def ayujax() -> None:
    """Models of fish growth, harvest and migration, from a field sheet to a report."""


def _collect_rarely() -> None:
    """Collect garbage rarely, which saves a fifth of a wait: tracing makes little of it."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        _collect_rarely()
        exit_soon_after_ctrl_c()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show is no crash
            stream.reconfigure(errors="backslashreplace")
    try:
        ayujax.main(arguments, prog_name="ayujax", obj=arguments)
    except InputError as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        with contextlib.suppress(OSError):  # or Python would try to flush it again as it exits
            sys.stdout.close()
        advice = "Free some space, or send it elsewhere."
        click.echo(f"Error: Cannot write the output: {error.strerror}. {advice}", err=True)
        sys.exit(2)
