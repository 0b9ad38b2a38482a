"""Ctrl-C does not wait for a compiled program, which here would never end."""

import signal
import subprocess
import sys
import threading

import pytest

from ayujax._jax._threads import on_cores

ENDLESS = """
import sys, jax
from ayujax.cli import _main

@_main.ayujax.command()
def endless():
    program = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))
    program(3.0).block_until_ready()
    print("running", flush=True)
    program(1.0).block_until_ready()

sys.argv[1:] = ["endless"]
_main.main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send this signal.")
def test_a_command_stops_in_the_middle_of_a_program():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A job in the background inherits an order to ignore the signal.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", listen + ENDLESS], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 1
    assert "Stopped" in errors
    assert "Traceback" not in errors


def test_python_gets_its_interrupt_while_a_core_is_still_at_work():
    started, released, ended = (threading.Event() for _ in range(3))

    def work(_):
        started.set()
        released.wait(60)
        ended.set()

    def items():
        yield 0
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(on_cores(work, items()))
    assert not ended.is_set()
    released.set()
