"""The command line. Commands import JAX only once they run, so that --help answers at once."""

from ayujax.cli._main import main

__all__ = ["main"]
