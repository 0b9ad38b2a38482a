"""Saying on standard error what a long call is waiting for. A short call shows nothing."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE_SECONDS = 2.0
_CLEAR_LINE = "\r\x1b[K"


def _wanted() -> bool:
    return os.environ.get("AYUJAX_PROGRESS", "").lower() not in ("off", "0", "false", "no")


def on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _Status:
    """The activities under way in any thread. One that is None keeps the others quiet.

    A terminal gets one line that is rewritten and then erased. A log gets each message once.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._activities: list[str | None] = []
        self._ended = threading.Event()
        self._on_screen = False

    def begin(self, activity: str | None) -> None:
        with self._lock:
            if not self._activities and _wanted():
                self._ended = threading.Event()
                threading.Thread(target=self._watch, args=(self._ended,), daemon=True).start()
            self._activities.append(activity)
            if activity is None:
                self._erase()

    def end(self, activity: str | None) -> None:
        with self._lock:
            self._activities.remove(activity)
            if not self._activities:
                self._ended.set()
                self._erase()

    def _erase(self) -> None:
        if self._on_screen:
            self._write(_CLEAR_LINE)
        self._on_screen = False

    @staticmethod
    def _write(text: str) -> None:
        with contextlib.suppress(OSError, ValueError, AttributeError):  # closed, or absent
            sys.stderr.write(text)
            sys.stderr.flush()

    def _watch(self, ended: threading.Event) -> None:
        started = time.monotonic()
        told = set()
        ended.wait(_PATIENCE_SECONDS)
        while not ended.is_set():
            with self._lock:
                named = dict.fromkeys(filter(None, self._activities))
                # A bar's short label, such as "fitting", adds nothing to "fitting cohorts".
                words = ", ".join(a for a in named if not any(b.startswith(f"{a} ") for b in named))
                if words and None not in self._activities and not ended.is_set():
                    if on_a_terminal():
                        self._write(f"{_CLEAR_LINE}{time.monotonic() - started:.0f} s: {words}")
                        self._on_screen = True
                    elif words not in told:
                        self._write(f"Still {words}\n")
                        told.add(words)
            ended.wait(0.25)


_STATUS = _Status()


@contextmanager
def waiting(activity: str | None) -> Iterator[None]:
    """Name what is being done, as in "compiling". The outermost use starts the clock."""
    _STATUS.begin(activity)
    try:
        yield
    finally:
        _STATUS.end(activity)


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount done. With `show=None`, only a long wait shows."""
    due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
    show = _wanted() if show is None else show
    bar = None

    with ExitStack() as stack:
        stack.enter_context(waiting(label[0].lower() + label[1:] if show else None))

        def update(done: int) -> None:
            nonlocal bar
            if bar is None and show and time.monotonic() >= due:
                from rich.console import Console
                from rich.progress import Progress

                if on_a_terminal():
                    stack.enter_context(waiting(None))
                bar = stack.enter_context(
                    Progress(console=Console(stderr=True), redirect_stdout=False)
                )
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield update
