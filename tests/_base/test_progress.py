import io
import sys
import threading

import pytest

from ayujax._base import _progress
from ayujax._base._progress import progress_bar, waiting


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def flush(self):
        self.written.set()


def listen(monkeypatch, *, terminal=False, patience=0):
    monkeypatch.delenv("AYUJAX_PROGRESS")
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", patience)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    return stream


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_wait_says_what_it_is_for(monkeypatch, terminal):
    stream = listen(monkeypatch, terminal=terminal)
    with waiting(""), waiting("compiling"):
        assert stream.written.wait(60)
    if terminal:
        assert stream.getvalue().endswith(" s: compiling\r\x1b[K")
    else:
        assert stream.getvalue() == "Still compiling\n"


def test_an_activity_is_named_once(monkeypatch):
    stream = listen(monkeypatch)
    with waiting("fitting cohorts"), progress_bar("Fitting", 2, None), waiting("compiling"):
        while "compiling" not in stream.getvalue():
            assert stream.written.wait(60)
    assert stream.getvalue().endswith("Still fitting cohorts, compiling\n")


def test_a_short_wait_and_a_call_told_to_be_quiet_show_nothing(monkeypatch):
    stream = listen(monkeypatch, patience=60)
    with waiting("compiling"):
        pass
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0)
    with progress_bar("Sampling", 1, False), waiting("compiling"):
        assert not stream.written.wait(0.4)
    monkeypatch.setenv("AYUJAX_PROGRESS", "off")
    with waiting("compiling"):
        assert not stream.written.wait(0.1)
    assert not stream.getvalue()
