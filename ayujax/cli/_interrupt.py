"""Ending a command soon after Ctrl-C, even while XLA compiles or runs a program.

Python acts on a signal only between its own instructions, and waits at exit for every program that
is running. But it also writes the signal's number to a socket at once, where a thread can read it.
"""

import contextlib
import os
import signal
import socket
import threading
import time

_GRACE_SECONDS = 1.2  # in which the command may stop by itself, tidy up and name its checkpoint


def exit_soon_after_ctrl_c() -> None:
    """Start a thread that ends the process if it is still alive shortly after Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            with contextlib.suppress(OSError):
                os.write(2, b"\nStopped in the middle of a calculation.\n")
            os._exit(1)  # the status that click gives to Ctrl-C

    threading.Thread(target=watch, daemon=True).start()
