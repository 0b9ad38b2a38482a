"""ayujax demo"""

import click

from ayujax.cli._output import delivers, seed_option
from ayujax.report._document import Outcome


@click.command()
@seed_option
@delivers
def demo(seed: int) -> Outcome:
    """Run every model family on the papers' parameters. It needs no file."""
    from ayujax._demo import run

    return run(seed)
