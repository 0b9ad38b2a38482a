"""Sample paths of a square-root diffusion, and statistics streamed over any number of them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ayujax._checks import as_pytree, is_traced, whole_number
from ayujax._errors import InputError
from ayujax._random_keys import Key, key_words
from ayujax.migration._bursts import Bursts, BurstStatistics, Detector, tallies
from ayujax.migration._ivi import MOST_STEPS, Step, schedule
from ayujax.migration._process import SquareRootDiffusion
from ayujax.montecarlo._stream import (
    Seconds,
    check_stored,
    differentiable_sums,
    each_path,
    stream,
    total,
    totals_of,
)


def _steps(process: SquareRootDiffusion, steps: int) -> int:
    if not isinstance(process, SquareRootDiffusion):
        raise InputError(
            f"Expected a CIRBridge or CIRProcess, not a {type(process).__name__}. For a fit, pass "
            "fit.model."
        )
    return whole_number("steps", steps, most=MOST_STEPS)


def walk(
    process: SquareRootDiffusion,
    steps: int,
    key: Array,
    path: Array,
    look: Callable[[Array, Array], Any],
) -> Any:
    """`look(X, its integral over the step)` after each step, stacked."""

    def advance(x: Array, step: Step) -> tuple[Array, Any]:
        x, integral = step.advance(x, key, path)
        return x, look(x, integral)

    return lax.scan(advance, jnp.full(len(path), process._start), schedule(process, steps))[1]


@eqx.filter_jit
def _sample(process: SquareRootDiffusion, key: Array, paths: int, steps: int) -> Array:
    def simulate(path: Array) -> Array:
        start = jnp.full((1, len(path)), process._start)
        return jnp.concatenate([start, walk(process, steps, key, path, lambda x, _: x)]).T

    return each_path(simulate, paths)


def sample_paths(process: SquareRootDiffusion, *, key: Key, paths: int, steps: int) -> Array:
    """Paths at equal steps from 0 to the horizon, with shape (paths, steps + 1).

    They are differentiable in every parameter, without bias, in forward and reverse mode. Path i
    depends only on the key and i.
    """
    paths, steps = whole_number("paths", paths), _steps(process, steps)
    check_stored(paths * (steps + 1), "simulate or expectation, which store no paths")
    return _sample(process, key_words(key), paths, steps)


class _Expectation(eqx.Module):
    process: SquareRootDiffusion
    function: Callable[[Array], Any]
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> Any:
        def look(x: Array, _: Any = None) -> Any:
            return totals_of(self.function, x, live)

        first = look(jnp.full(len(path), self.process._start))
        rest = walk(self.process, self.steps, key, path, look)
        return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def expectation(
    process: SquareRootDiffusion,
    function: Callable[[Array], Any],
    *,
    key: Key,
    paths: int,
    steps: int,
    progress: bool | None = None,
) -> Any:
    """The mean of `function(X)` over paths, at each of the steps + 1 times, in constant memory.

    `function` takes one value and may return a pytree, as in `lambda x: (x, x**2)`. The result
    works under jit, vmap, grad and jvp. Its derivatives are unbiased if `function` is continuous.
    """
    kernel = _Expectation(process, as_pytree(function), _steps(process, steps))
    sums = differentiable_sums(kernel, key, paths, steps=kernel.steps, progress=progress)
    return jax.tree.map(lambda value: value / float(paths), sums)


def _scheme_mean(process: SquareRootDiffusion, plan: Step) -> Array:
    return lax.scan(lambda x, step: (step.expected(x),) * 2, process._start, plan)[1]


class _Statistics(eqx.Module):
    """Sums of X and X² about the scheme's exact mean, so that the variance does not cancel."""

    process: SquareRootDiffusion
    bursts: tuple[Any, Any] | None  # the height, and the fewest steps
    steps: int = eqx.field(static=True)

    def __call__(self, key: Array, path: Array, live: Array) -> dict[str, Array]:
        plan = schedule(self.process, self.steps)
        centre = _scheme_mean(self.process, plan)
        table = jnp.stack([*plan[1:], centre], axis=1)

        def advance(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, sums = state
            *coefficients, mean = table[i]
            x, _ = Step(i, *coefficients).advance(x, key, path)
            offset = jnp.where(live, x - mean, 0)
            return x, sums.at[i].set(jnp.stack([total(offset), total(offset * offset)]))

        state = jnp.full(len(path), self.process._start), jnp.zeros((self.steps, 2), centre.dtype)
        found = {"centre": centre * (path[0] == 0)}
        if self.bursts is None:
            return {**found, "sums": lax.fori_loop(0, self.steps, advance, state)[1]}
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
        detector = detector.close(shortest)
        counts = jnp.zeros(self.steps // 2 + 2).at[detector.count].add(live.astype(float))
        return {**found, "sums": sums, "counts": counts, "lengths": detector.lengths.astype(float)}


@dataclass(frozen=True)
class Simulation:
    """The mean and standard deviation over paths at each time, and the bursts if asked for."""

    times: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    bursts: BurstStatistics | None
    paths: int
    seconds: Seconds


def simulate(
    process: SquareRootDiffusion,
    *,
    key: Key,
    paths: int,
    steps: int,
    bursts: Bursts | bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Statistics of the paths of `sample_paths`, streamed on every core and device.

    Args:
        bursts: Also count bursts: True for the paper's thresholds, or your own `Bursts`.
        progress: By default a bar appears once a run has lasted two seconds.
        checkpoint: A file that holds the running sums. The same call resumes from it after an
            interruption, and deletes it on finishing.
    """
    steps, paths = _steps(process, steps), whole_number("paths", paths, least=2)
    if is_traced(process, key):
        raise InputError("simulate returns plain numbers. Under jit, vmap or grad use expectation.")
    dt = float(process.horizon) / steps
    rule = Bursts() if bursts is True else bursts
    limits = (np.float64(rule.height), np.int32(rule._shortest(dt, steps))) if rule else None
    kernel = _Statistics(process, limits, steps)
    found, seconds = stream(
        kernel, key, paths, steps=steps, progress=progress, checkpoint=checkpoint
    )
    first, second = found["sums"].T
    variance = np.maximum(second - first**2 / paths, 0) / (paths - 1)
    if not np.isfinite(variance).all():
        raise InputError("The paths overflowed or are undefined. Check a(t), h(t) and the units.")
    start = float(getattr(process, "x0", 0))
    return Simulation(
        times=np.linspace(0, float(process.horizon), steps + 1),
        mean=np.append(start, np.maximum(found["centre"] + first / paths, 0)),
        std=np.append(0, np.sqrt(variance)),
        bursts=tallies(found["counts"], found["lengths"], dt) if rule else None,
        paths=paths,
        seconds=seconds,
    )
