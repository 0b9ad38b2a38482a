"""A progress bar on standard error that appears only when a run turns out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE_SECONDS = 2.0


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the amount done. `show=None` waits before showing."""
    due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
    bar = None

    with ExitStack() as stack:

        def update(done: int) -> None:
            nonlocal bar
            if bar is None and show is not False and time.monotonic() >= due:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(
                    Progress(console=Console(stderr=True), redirect_stdout=False)
                )
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield update
