"""Bursts in the kernel, in stored paths and under transformations, against brute force."""

import itertools
from unittest import mock

import jax
import numpy as np
import pytest

from ayujax import InputError, migration, published
from ayujax._jax import _devices
from ayujax._math._histogram import add_to_histogram
from ayujax.migration import Bursts
from ayujax.migration._process._simulate import _MomentsAndBursts
from tests.models.tools import quick_jit, quick_programs  # noqa: F401

NAGARA = published.model("nagara-2023")
RUN = {"key": 2, "paths": 1001, "steps": 50, "since": 0.5, "x": 0.02}
DT = 0.01


def by_brute_force(paths, height, shortest):
    """The durations of each path's bursts."""
    runs = [[len(list(run)) for up, run in itertools.groupby(p > height) if up] for p in paths]
    return [[length * DT for length in path if length >= shortest] for path in runs]


@pytest.fixture
def paths():
    return np.asarray(migration.sample_paths(NAGARA, **RUN))


@pytest.mark.parametrize(
    ("height", "shortest"), [(0.01, 3), (0.0003, 1), (0.05, 3), (0, 51), (0, 52)]
)
def test_in_the_kernel_and_on_stored_paths(paths, height, shortest):
    rule, bursts = Bursts(height, shortest * DT), by_brute_force(paths, height, shortest)
    streamed, stored = migration.simulate(NAGARA, bursts=rule, **RUN), rule.detect(paths, DT)
    np.testing.assert_allclose(streamed.mean, paths.mean(axis=0))
    for found in (streamed.bursts, stored):
        assert np.repeat(*vars(found.count).values()).tolist() == sorted(map(len, bursts))
        durations = np.repeat(*vars(found.duration).values())
        np.testing.assert_allclose(durations, sorted(itertools.chain(*bursts)))
    np.testing.assert_allclose(
        streamed.bursts.duration.standard_error, stored.duration.standard_error
    )


def test_under_jit_and_vmap_with_a_traced_rule(float32, paths):
    def detect(values, height, duration, dt):
        return Bursts(height, duration).detect(values, dt)

    heights, durations = np.array([0.01, 0.05, -1]), np.array([0.03, 0.07, 0.03])
    found = quick_jit(jax.vmap(detect, (None, 0, 0, None)))(paths, heights, durations, DT)
    for i in range(2):
        for traced, tally in zip(found, detect(paths, heights[i], durations[i], DT), strict=True):
            for name, values in traced._asdict().items():
                assert values[i] == pytest.approx(getattr(tally, name), 1e-4), name
    assert np.isnan([found.count.mean[2], found.duration.mean[2]]).all()


def test_inside_estimate(float32, paths):
    def totals(day):
        count, duration = Bursts(0.01, 0.03).detect(day.values, DT)
        return count.total, duration.total

    found, bursts = migration.estimate(NAGARA, totals, **RUN), by_brute_force(paths, 0.01, 3)
    each = np.array([(len(path), sum(path)) for path in bursts])
    np.testing.assert_allclose(found.mean, each.mean(axis=0), 1e-5)
    np.testing.assert_allclose(found.standard_error, each.std(axis=0, ddof=1) / 1001**0.5, 1e-4)


def test_a_derivative_is_refused_and_not_given_as_zero(paths):
    with pytest.raises(InputError, match="No derivative of bursts"):
        jax.grad(lambda scale: Bursts().detect(scale * paths, DT).count.mean)(1.0)


def test_an_accelerators_histogram_adds_to_no_place_twice():
    rng = np.random.default_rng(0)
    bins, included = rng.poisson(2, 500).clip(0, 6).astype(np.int32), rng.random(500) < 0.8
    start = np.arange(7, dtype=np.int32)
    with mock.patch.object(_devices, "_platform", return_value="gpu"):
        lowered = quick_jit(add_to_histogram).lower(start, bins, included)
    assert "unique_indices = true" in lowered.as_text()
    found = lowered.compile()(start, bins, included)
    assert (found == start + np.bincount(bins[included], minlength=7)).all()


def test_the_kernel_has_no_loop_whose_length_is_unknown():
    path = np.arange(64, dtype=np.uint32)
    kernel = _MomentsAndBursts(NAGARA, np.float64(0.01), shortest=20, steps=1000)
    program = str(jax.make_jaxpr(kernel.__call__)(path[:2], path, path < 60))
    assert "scan[" in program
    assert "while[" not in program
