"""Sample paths of a square-root diffusion, and statistics streamed over any number of them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._base._checks import is_traced, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax.migration._process._bursts import Bursts, BurstStatistics, BurstSums, Detector
from ayujax.migration._process._diffusions import SquareRootDiffusion
from ayujax.migration._process._edge import guard_zero_paths
from ayujax.migration._process._ivi import MOST_STEPS, IviStep, schedule
from ayujax.montecarlo._moments import PowerSums, power_sum
from ayujax.montecarlo._stopping import targets_for
from ayujax.montecarlo._stream import Seconds, check_stored, each_path, stream


def checked_steps(process: SquareRootDiffusion, steps: int) -> int:
    if not isinstance(process, SquareRootDiffusion):
        raise InputError(
            f"Expected a CIRBridge or CIRProcess, not a {type(process).__name__}. For a fit, pass "
            "fit.model."
        )
    return whole_number("steps", steps, most=MOST_STEPS)


def starts(process: SquareRootDiffusion, key: Array, path: Array) -> Array:
    return varying_with(jnp.full(len(path), process._start), process, key, path)


def walk(
    process: SquareRootDiffusion,
    steps: int,
    key: Array,
    path: Array,
    record: Callable[[Array, Array], Any],
) -> Any:
    """`look(X, its integral over the step)` after each step, stacked."""

    def advance(x: Array, step: IviStep) -> tuple[Array, Any]:
        x, integral = step.advance(x, key, path)
        return x, record(x, integral)

    return lax.scan(advance, starts(process, key, path), schedule(process, steps))[1]


@program
def _sample(process: SquareRootDiffusion, key: Array, paths: int, steps: int) -> Array:
    def simulate(path: Array) -> Array:
        start = starts(process, key, path)[None]
        return jnp.concatenate([start, walk(process, steps, key, path, lambda x, _: x)]).T

    return each_path(simulate, paths)


def sample_paths(process: SquareRootDiffusion, *, key: Key, paths: int, steps: int) -> Array:
    """Paths at equal steps from 0 to the horizon, with shape (paths, steps + 1).

    They have unbiased derivatives in every parameter, up to the fourth, in forward and reverse
    mode. Path i depends only on the key and i.
    """
    paths = whole_number("paths", paths)
    steps = checked_steps(process, steps)
    check_stored(paths * (steps + 1), "simulate or expectation, which store no paths")
    return _sample(guard_zero_paths(process, steps, traced_factor=1), key_words(key), paths, steps)


def _scheme_mean(process: SquareRootDiffusion, plan: IviStep) -> Array:
    return lax.scan(lambda x, step: (step.expected(x),) * 2, process._start, plan)[1]


class _Sums(NamedTuple):
    moments: PowerSums
    bursts: BurstSums | None


class _Statistics(eqx.Module):
    """Sums of X and X² about the scheme's exact mean, so that the variance does not cancel."""

    process: SquareRootDiffusion
    bursts: tuple[Any, Any] | None  # the height, and the fewest steps
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> _Sums:
        plan = schedule(self.process, self.steps)
        centre = _scheme_mean(self.process, plan)
        table = jnp.stack([*plan[1:], centre], axis=1)

        def advance(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, sums = state
            *coefficients, mean = table[i]
            x, _ = IviStep(i, *coefficients).advance(x, key, path)
            return x, sums.at[i].set(
                jnp.stack([power_sum(x, mean, live, power) for power in (1, 2)])
            )

        def moments(sums: Array) -> PowerSums:
            count = jnp.full(self.steps, live.sum(), centre.dtype)
            return PowerSums(count, centre, count, *sums.T)

        state = starts(self.process, key, path), jnp.zeros((self.steps, 2), centre.dtype)
        if self.bursts is None:
            return _Sums(moments(lax.fori_loop(0, self.steps, advance, state)[1]), None)
        height, shortest = self.bursts

        def watch(i: Array, carry: tuple[Any, Detector]) -> tuple[Any, Detector]:
            state = advance(i, carry[0])
            return state, carry[1].observe(live & (state[0] > height), shortest)

        def window(number: Array, carry: tuple[Any, Detector]) -> tuple[Any, Detector]:
            first = number * (shortest + 1)
            last = jnp.minimum(first + shortest + 1, self.steps)
            state, detector = lax.fori_loop(first, last, watch, carry)
            return state, detector.collect()

        windows = (self.steps + shortest) // (shortest + 1)
        start = state, Detector.start(len(path), self.steps)
        (_, sums), detector = lax.fori_loop(np.int32(0), windows, window, start)
        return _Sums(moments(sums), detector.close(shortest).sums(live))


@dataclass(frozen=True)
class Simulation:
    """The mean and standard deviation over paths at each time, and the bursts if asked for."""

    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    bursts: BurstStatistics | None
    paths: int
    seconds: Seconds

    @property
    def standard_error(self) -> np.ndarray:
        """Of the mean at each time."""
        return self.std / np.sqrt(self.paths)


def simulate(
    process: SquareRootDiffusion,
    *,
    key: Key,
    paths: int,
    steps: int,
    bursts: Bursts | bool = False,
    target_error: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Statistics of the paths of `sample_paths`, streamed on every core and device.

    Args:
        bursts: Also count bursts: True for the paper's thresholds, or your own `Bursts`.
        target_error: Stop once the mean has at most this standard error at every time. `paths` is
            then the most to simulate.
        progress: By default a bar appears once a run has lasted two seconds.
        checkpoint: A file that holds the running sums. The same call resumes from it after an
            interruption, and deletes it on finishing.
    """
    steps = checked_steps(process, steps)
    paths = whole_number("paths", paths, least=2)
    if is_traced(process, key):
        raise InputError("simulate returns plain numbers. Under jit, vmap or grad use expectation.")
    dt = float(process.horizon) / steps
    rule = Bursts() if bursts is True else bursts
    limits = (np.float64(rule.height), np.int32(rule._shortest(dt, steps))) if rule else None
    kernel = _Statistics(process, limits, steps)
    targets = targets_for(target_error, np.empty(steps))
    found, seconds = stream(
        kernel, key, paths, steps=steps, progress=progress, checkpoint=checkpoint, targets=targets
    )
    with np.errstate(all="ignore"):
        variance = np.maximum(found.moments.variance, 0)
    if not np.isfinite(variance).all():
        raise InputError("The paths overflowed or are undefined. Check a(t), h(t) and the units.")
    start = float(getattr(process, "x0", 0))
    return Simulation(
        times=np.linspace(0, float(process.horizon), steps + 1),
        mean=np.append(start, np.maximum(found.moments.mean, 0)),
        std=np.append(0, np.sqrt(variance)),
        bursts=found.bursts.statistics(dt) if rule else None,
        paths=int(found.moments.zeroth[0]),
        seconds=seconds,
    )
