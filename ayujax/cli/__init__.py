"""The command line. Commands import JAX only once they run, so that --help answers at once.

Start reading at `_main.py`, and then at a command such as `_commands/_lengths.py`.
"""

from ayujax.cli._main import main

__all__ = ["main"]
