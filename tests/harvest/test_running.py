"""Where a solve runs, how it is stopped, and how large it may be."""

import threading
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest

from ayujax import InputError, harvest, published
from ayujax._jax import _devices
from ayujax._jax._threads import on_cores
from ayujax.harvest._scheme import _run

COHORT = published.model("hii-2025")
FISHERY = harvest.Fishery(COHORT, end=81.0, stock=400.0, dt=0.05)


def solved(eta=0.6):
    return harvest.solve(FISHERY, eta=eta, times=5)


def test_only_wide_work_goes_to_a_gpu_and_its_loops_have_fixed_lengths(monkeypatch):
    right = solved()
    asked = []
    fitted_to_the_device = _run._for_the_device

    def note(schedule):
        schedule = fitted_to_the_device(schedule)
        asked.append((_devices._platform(), schedule.fixed))
        return schedule

    monkeypatch.setattr(_devices, "_platform", lambda: "cpu" if _devices.chosen_device() else "gpu")
    monkeypatch.setattr(_run, "_for_the_device", note)
    one, many = solved(), solved(np.linspace(0.6, 1, 300))
    assert asked == [("cpu", False), ("gpu", True)]
    assert type(one.value) is np.ndarray
    np.testing.assert_allclose([one.value, many.value[0]], [right.value] * 2, rtol=1e-12)


def test_a_long_solve_goes_in_stages_and_gives_the_same_policy(monkeypatch):
    whole = solved()
    stages = []
    monkeypatch.setattr(_run, "_STAGE", 400)
    monkeypatch.setattr(_run, "stop_if_abandoned", lambda: stages.append(1))
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-12), solved(), whole)
    assert len(stages) > 10


def test_a_solve_in_another_thread_stops_at_ctrl_c(monkeypatch):
    monkeypatch.setattr(_run, "_STAGE", 400)
    started, stopped = threading.Event(), threading.Event()

    def job(number):
        if number == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(1000):
                solved()
        except CancelledError:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        list(on_cores(job, [0, 1], workers=2))
    assert stopped.wait(timeout=300)


@pytest.mark.parametrize(
    "call",
    [
        lambda: harvest.advise(harvest.Fishery(COHORT, levels=10**6), eta=0.6),
        lambda: harvest.solve(harvest.Fishery(COHORT), eta=np.ones(10**5), times=1201),
    ],
)
def test_tables_that_would_not_fit_are_refused_at_once(call, monkeypatch):
    monkeypatch.setattr("ayujax._jax._memory.host_memory", lambda: 16e9)
    with pytest.raises(InputError, match="half of this machine's 16 GB"):
        call()
