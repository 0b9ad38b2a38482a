"""The detection of bursts, which are unbroken spells above a height that last long enough."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._jax._programs import program
from ayujax.montecarlo._distribution import ClusteredTally, Tally


class BurstStatistics(NamedTuple):
    """The number of bursts in each path, and the duration of each burst in the unit of time."""

    count: Tally  # type: ignore[assignment]
    duration: Tally


class BurstSums(NamedTuple):
    """Histograms of the paths by their number of bursts N, and of the bursts by their steps.

    `products` sums D² and D·N over the paths, where D is a path's share of time in bursts.
    """

    counts: Array
    lengths: Array
    products: Array

    def statistics(self, dt: float) -> BurstStatistics:
        """Turn the histograms into tallies, for values that are `dt` apart."""
        steps = len(self.lengths) - 1
        count = Tally.of(np.arange(len(self.counts)), np.asarray(self.counts))
        duration = Tally.of(np.arange(steps + 1) * dt, np.asarray(self.lengths))
        # The bursts of one path are not independent, so the error is that of a ratio, ΣD/ΣN.
        share = duration.mean / (steps * dt)
        squares, cross = np.asarray(self.products).tolist()
        scatter = squares - 2 * share * cross + share**2 * float(count.values**2 @ count.counts)
        error = math.nan
        if count.n > 1 and duration.n > 1:
            error = steps * dt * math.sqrt(max(scatter, 0) * count.n / (count.n - 1)) / duration.n
        return BurstStatistics(count, ClusteredTally(duration.values, duration.counts, error))


class Detector(NamedTuple):
    """The state of a search for bursts, which follows a block of paths one value at a time.

    At most one burst of a path can end within `shortest` + 1 values. So `observe` only notes its
    length, which is cheap, and `collect` does the scattered counting once per such window.
    """

    run: Array
    ended: Array
    count: Array  # type: ignore[assignment]
    lasted: Array
    lengths: Array

    @staticmethod
    def start(paths: int, steps: int) -> "Detector":
        zeros = jnp.zeros(paths, jnp.int32)
        return Detector(zeros, zeros, zeros, zeros, jnp.zeros(steps + 1, jnp.int32))

    def observe(self, above: Array, shortest: ArrayLike) -> "Detector":
        ended = jnp.where(~above & (self.run >= shortest), self.run, self.ended)
        return self._replace(run=jnp.where(above, self.run + 1, 0), ended=ended)

    def collect(self) -> "Detector":
        # Paths with nothing to report point past the end, where the update is skipped.
        index = jnp.where(self.ended > 0, self.ended, len(self.lengths))
        return self._replace(
            ended=jnp.zeros_like(self.ended),
            count=self.count + (self.ended > 0),
            lasted=self.lasted + self.ended,
            lengths=self.lengths.at[index].add(1, mode="drop"),
        )

    def close(self, shortest: ArrayLike) -> "Detector":
        """End the bursts that are still going when the path does."""
        return self.observe(jnp.zeros(len(self.run), bool), shortest).collect()

    def sums(self, live: Array) -> BurstSums:
        steps = len(self.lengths) - 1
        counts = jnp.zeros(steps // 2 + 2).at[self.count].add(live.astype(float))
        share = self.lasted.astype(float) / steps
        products = jnp.stack([(share * share).sum(), (share * self.count).sum()])
        return BurstSums(counts, self.lengths.astype(float), products)


@program
def _detect(above: ArrayLike, shortest: ArrayLike) -> BurstSums:
    def follow(detector: Detector, column: Array) -> tuple[Detector, None]:
        return detector.observe(column, shortest).collect(), None

    above = jnp.asarray(above)
    detector, _ = jax.lax.scan(follow, Detector.start(*above.shape), above.T)
    return detector.close(shortest).sums(jnp.ones(len(above), bool))


@dataclass(frozen=True)
class Bursts:
    """The rule for what counts as a burst. The defaults are the paper's, for a normalised bridge.

    Args:
        height: The level that a path must exceed, in the unit of X.
        duration: The least time for which it must stay there, in the unit of t.
    """

    height: float = 0.01
    duration: float = 0.02

    def __post_init__(self) -> None:
        parameter("The burst height", self.height, at_least=0)
        parameter("The burst duration", self.duration, at_least=0)

    def _shortest(self, dt: float, steps: int) -> int:
        return min(steps + 1, max(1, math.ceil(self.duration / dt * (1 - 1e-6))))

    def detect(self, values: ArrayLike, dt: float) -> BurstStatistics:
        """Find the bursts in rows of values that are `dt` apart, whether simulated or observed.

        A missing value (NaN) ends a burst.
        """
        rows = np.atleast_2d(np.asarray(values, dtype=float))
        if rows.ndim != 2 or not rows.size:
            raise InputError(f"values must have one row per path, but has shape {rows.shape}.")
        dt = float(parameter("dt", dt, above=0))
        shortest = np.int32(self._shortest(dt, rows.shape[1]))
        return _detect(rows > self.height, shortest).statistics(dt)
