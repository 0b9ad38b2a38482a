"""The machine's memory, and the refusal of work that would not fit in it."""

import contextlib
import math
import os

from ayujax._base._errors import InputError
from ayujax._jax._quota import memory_quota


def host_memory() -> float:
    """Return the bytes that the machine has, or that its container allows if those are fewer."""
    physical = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):  # not every system will say
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, memory_quota())


def check_memory(name: str, count: int, bytes_each: float) -> None:
    """Refuse so many of something, such as steps, if they would take over half of the memory."""
    memory = host_memory()
    if count * bytes_each > memory / 2:
        raise InputError(
            f"{count:,} {name} would take about {count * bytes_each / 1e9:.2g} GB, which is over "
            f"half of this machine's {memory / 1e9:.3g} GB. Ask for at most "
            f"{int(memory / 2 / bytes_each):,} {name}."
        )
