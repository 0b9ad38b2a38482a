"""Sample paths of a square-root diffusion, and statistics streamed over any number of them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ayujax._base._checks import is_traced, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._jax._memory import check_memory
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax.migration._process._bursts import Bursts, BurstStatistics, BurstSums, Detector
from ayujax.migration._process._conditioned import conditioned
from ayujax.migration._process._diffusion import Dynamics, SquareRootDiffusion
from ayujax.migration._process._ivi import MOST_STEPS, IviStep, discretise
from ayujax.migration._process._zero_paths import guard_zero_paths
from ayujax.montecarlo._distribution import Tally
from ayujax.montecarlo._moments import PowerSums, power_sum
from ayujax.montecarlo._stopping import targets_for
from ayujax.montecarlo._stream import Seconds, check_stored, each_path, stream

_BYTES_A_STEP = 320  # measured: the coefficients, and the sums with their copies as they are merged
_BYTES_A_VALUE = 16  # of a stored path, which is held twice while it is transposed


def checked_steps(steps: int) -> int:
    """Check the number of steps that a user gave, and return it."""
    steps = whole_number("steps", steps, most=MOST_STEPS)
    check_memory("steps", steps, _BYTES_A_STEP)
    return steps


def initial_values(process: Dynamics, key: Array, path: Array) -> Array:
    """Return X at the start of each path in a block."""
    return varying_with(jnp.full(len(path), process._start), process, key, path)


def scan_steps(
    process: Dynamics,
    steps: int,
    key: Array,
    path: Array,
    record: Callable[[Array, Array], PyTree],
) -> PyTree:
    """Simulate a block of paths, and stack `record(X, its integral over the step)` by step."""

    def advance(x: Array, step: IviStep) -> tuple[Array, PyTree]:
        x, integral = step.advance(x, key, path)
        return x, record(x, integral)

    return lax.scan(advance, initial_values(process, key, path), discretise(process, steps))[1]


@program
def _sample(process: Dynamics, key: Array, paths: int, steps: int) -> Array:
    def simulate(path: Array) -> Array:
        start = initial_values(process, key, path)[None]
        return jnp.concatenate([start, scan_steps(process, steps, key, path, lambda x, _: x)]).T

    return each_path(simulate, paths)


def sample_paths(
    process: SquareRootDiffusion,
    *,
    key: Key,
    paths: int,
    steps: int,
    since: ArrayLike = 0.0,
    x: ArrayLike | None = None,
) -> Array:
    """Simulate paths at equal steps up to the horizon.

    They have unbiased derivatives in every parameter, up to the fourth, in forward and reverse
    mode. Path i depends only on the key and i.

    Args:
        process: A `CIRBridge` or a `CIRProcess`.
        key: A JAX key, or a whole-number seed.
        paths, steps: How many paths to simulate, and how many time steps each has.
        since, x: Start from X(since) = x, and spread the steps over the rest of the horizon. By
            default they are 0 and the process's own starting value.

    Returns:
        The values of X, with shape (paths, steps + 1).
    """
    paths = whole_number("paths", paths)
    rest, steps = conditioned(process, since, x), checked_steps(steps)
    check_stored(paths * (steps + 1), "simulate or expectation, which store no paths")
    check_memory("paths", paths, (steps + 1) * _BYTES_A_VALUE)
    return _sample(guard_zero_paths(rest, steps, traced_factor=1), key_words(key), paths, steps)


def _scheme_mean(process: Dynamics, scheme: IviStep) -> Array:
    """Return the exact mean of the discrete scheme after each step."""
    return lax.scan(lambda x, step: (step.expected(x),) * 2, process._start, scheme)[1]


_State = tuple[Array, Array]  # X in a block of paths, and the sums at each time


class _Sums(NamedTuple):
    moments: PowerSums
    bursts: BurstSums | None


class _MomentsAndBursts(eqx.Module):
    """A kernel that sums X and X² about the scheme's mean, so that the variance does not cancel."""

    process: Dynamics
    height: np.float64 | None  # of a burst, or None if bursts are not wanted
    shortest: int = eqx.field(static=True)  # the fewest values in a burst
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> _Sums:
        scheme = discretise(self.process, self.steps)
        centre = _scheme_mean(self.process, scheme)
        table = jnp.stack([*scheme[1:], centre], axis=1)

        def advance(i: Array, state: _State) -> _State:
            x, sums = state
            *coefficients, mean = table[i]
            x, _ = IviStep(i, *coefficients).advance(x, key, path)
            powers = jnp.stack([power_sum(x, mean, live, power) for power in (1, 2)])
            return x, sums.at[i].set(powers, mode="drop")

        state = initial_values(self.process, key, path), jnp.zeros((self.steps, 2), centre.dtype)
        if self.height is None:
            (_, sums), bursts = lax.fori_loop(0, self.steps, advance, state), None
        else:
            (_, sums), bursts = self._with_bursts(advance, state, live, self.height)
        count = jnp.full(self.steps, live.sum(), centre.dtype)
        return _Sums(PowerSums(count, centre, count, *sums.T), bursts)

    def _with_bursts(
        self,
        advance: Callable[[Array, _State], _State],
        state: _State,
        live: Array,
        height: np.float64,
    ) -> tuple[_State, BurstSums]:
        """Take the steps in windows of one fixed length, and collect the bursts after each.

        A GPU waits for the host at every turn of a loop whose length is not fixed. So the last
        window may run a few steps past the horizon, and what they give is ignored.
        """
        windows = -(-self.steps // (self.shortest + 1))
        length = -(-self.steps // windows)

        def window(number: Array, carry: tuple[_State, Detector]) -> tuple[_State, Detector]:
            def step(offset: Array, carry: tuple[_State, Detector]) -> tuple[_State, Detector]:
                i = number * length + offset
                state = advance(i, carry[0])
                above = live & (state[0] > height) & (i < self.steps)
                return state, carry[1].observe(above, self.shortest)

            state, detector = lax.fori_loop(0, length, step, carry)
            return state, detector.collect()

        detector = Detector.start(live & (state[0] > height), self.steps + 1)
        state, detector = lax.fori_loop(0, windows, window, (state, detector))
        return state, detector.finish(self.shortest, live)


@dataclass(frozen=True)
class Simulation:
    """The mean and standard deviation over paths at each time, and the bursts if asked for."""

    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    bursts: BurstStatistics[Tally] | None
    paths: int
    seconds: Seconds

    @property
    def standard_error(self) -> np.ndarray:
        """The standard error of the mean at each time."""
        return self.std / np.sqrt(self.paths)


def simulate(
    process: SquareRootDiffusion,
    *,
    key: Key,
    paths: int,
    steps: int,
    since: ArrayLike = 0.0,
    x: ArrayLike | None = None,
    bursts: Bursts | bool = False,
    target_error: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Return statistics of the paths of `sample_paths`, streamed on every core and device.

    Args:
        process, key, paths, steps: As for `sample_paths`.
        since, x: Start from X(since) = x, and spread the steps over the rest of the horizon. By
            default they are 0 and the process's own starting value.
        bursts: Also count bursts: True for the paper's thresholds, or your own `Bursts`.
        target_error: Stop once the mean has at most this standard error at every time. `paths` is
            then the most to simulate.
        progress: By default a bar appears once a run has lasted two seconds.
        checkpoint: A file that holds the running sums. The same call resumes from it after an
            interruption, and deletes it on finishing.

    Returns:
        The `times`, and the `mean`, `std` and `standard_error` of X at each, all with shape (steps
        + 1,). `bursts` has the distributions of their `count` and `duration`.
    """
    rest, steps = conditioned(process, since, x), checked_steps(steps)
    paths = whole_number("paths", paths, least=2)
    rule = Bursts() if bursts is True else bursts
    if is_traced(rest, key, rule and vars(rule)):
        raise InputError(
            "simulate returns plain numbers. Under jit, vmap or grad use expectation, or for "
            "bursts use estimate with Bursts.detect."
        )
    first, last = float(rest._origin), float(process.horizon)
    dt = (last - first) / steps
    kernel = _MomentsAndBursts(rest, None, 0, steps)
    if rule:
        shortest = int(rule._shortest(dt, steps + 1))
        kernel = _MomentsAndBursts(rest, np.float64(rule.height), shortest, steps)
    targets = targets_for(target_error, np.empty(steps))
    # Runs of few paths usually share one program, but a long one should not carry idle paths.
    block = 1 << (paths - 1).bit_length() if paths <= 1024 and steps >= 10_000 else None
    found, seconds = stream(
        kernel,
        key,
        paths,
        steps=steps,
        progress=progress,
        checkpoint=checkpoint,
        block=block,
        targets=targets,
    )
    with np.errstate(all="ignore"):
        variance = np.maximum(found.moments.variance, 0)
    if not np.isfinite(variance).all():
        raise InputError("The paths overflowed or are undefined. Check a(t), h(t) and the units.")
    start = float(getattr(process, "x0", 0) if x is None else np.asarray(x))
    return Simulation(
        times=np.linspace(first, last, steps + 1),
        mean=np.append(start, np.maximum(found.moments.mean, 0)),
        std=np.append(0, np.sqrt(variance)),
        bursts=found.bursts.statistics(dt) if rule else None,
        paths=int(found.moments.zeroth[0]),
        seconds=seconds,
    )
