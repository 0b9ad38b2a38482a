"""The command `ayujax demo`, which runs the models on simulated fish."""

import click

from ayujax.cli._options._output import output_options, seed_option
from ayujax.report._document._blocks import Outcome


@click.command()
@seed_option
@output_options
def demo(seed: int) -> Outcome:
    """Run every model family on the papers' parameters. It needs no file."""
    from ayujax.cli._demo import run

    return run(seed)
