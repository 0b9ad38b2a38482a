"""Bursts: unbroken spells above a height that last at least a given time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import parameter
from ayujax._errors import InputError
from ayujax.montecarlo._distribution import Tally


class BurstStatistics(NamedTuple):
    """Bursts per path, and the duration of each burst in the process's unit of time."""

    count: Tally  # type: ignore[assignment]
    duration: Tally


class Detector(NamedTuple):
    """Follows a block of paths one value at a time.

    At most one burst of a path can end within `shortest` + 1 values. So `observe` only notes its
    length, which is cheap, and `collect` does the scattered counting once per such window.
    """

    run: Array
    ended: Array
    count: Array  # type: ignore[assignment]
    lengths: Array

    @staticmethod
    def start(paths: int, steps: int) -> "Detector":
        zeros = jnp.zeros(paths, jnp.int32)
        return Detector(zeros, zeros, zeros, jnp.zeros(steps + 1, jnp.int32))

    def observe(self, above: Array, shortest: ArrayLike) -> "Detector":
        ended = jnp.where(~above & (self.run >= shortest), self.run, self.ended)
        return self._replace(run=jnp.where(above, self.run + 1, 0), ended=ended)

    def collect(self) -> "Detector":
        # Paths with nothing to report point past the end, where the update is skipped.
        index = jnp.where(self.ended > 0, self.ended, len(self.lengths))
        return self._replace(
            ended=jnp.zeros_like(self.ended),
            count=self.count + (self.ended > 0),
            lengths=self.lengths.at[index].add(1, mode="drop"),
        )

    def close(self, shortest: ArrayLike) -> "Detector":
        """End the bursts that are still going when the path does."""
        return self.observe(jnp.zeros(len(self.run), bool), shortest).collect()


@jax.jit
def _detect(above: Array, shortest: Array) -> tuple[Array, Array]:
    def follow(detector: Detector, column: Array) -> tuple[Detector, None]:
        return detector.observe(column, shortest).collect(), None

    detector, _ = jax.lax.scan(follow, Detector.start(*above.shape), above.T)
    detector = detector.close(shortest)
    return detector.count, detector.lengths


@dataclass(frozen=True)
class Bursts:
    """What counts as a burst. The defaults are the paper's, for a normalised bridge.

    Args:
        height: The level that a path must exceed.
        duration: The least time for which it must stay there.
    """

    height: float = 0.01
    duration: float = 0.02

    def __post_init__(self) -> None:
        parameter("The burst height", self.height, at_least=0)
        parameter("The burst duration", self.duration, at_least=0)

    def _shortest(self, dt: float, steps: int) -> int:
        return min(steps + 1, max(1, math.ceil(self.duration / dt * (1 - 1e-6))))

    def detect(self, values: ArrayLike, dt: float) -> BurstStatistics:
        """The bursts in rows of values `dt` apart: simulated paths or observed days alike.

        A missing value (NaN) ends a burst.
        """
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        if rows.ndim != 2 or not rows.size:
            raise InputError(f"values must have one row per path, but has shape {rows.shape}.")
        dt = float(parameter("dt", dt, above=0))
        count, lengths = _detect(rows > self.height, np.int32(self._shortest(dt, rows.shape[1])))
        return tallies(np.bincount(count), np.asarray(lengths), dt)


def tallies(counts: np.ndarray, lengths: np.ndarray, dt: float) -> BurstStatistics:
    return BurstStatistics(
        Tally.of(np.arange(len(counts)), counts), Tally.of(np.arange(len(lengths)) * dt, lengths)
    )
