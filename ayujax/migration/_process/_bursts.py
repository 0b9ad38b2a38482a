"""The detection of bursts, which are unbroken spells above a height that last long enough."""

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int

from ayujax._base._checks import is_traced, namespace_of, on_host, parameter
from ayujax._base._errors import InputError
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._tricks._pathwise import differentiable_to
from ayujax._math._histogram import add_to_histogram
from ayujax.montecarlo._distribution import ClusteredTally, Tally

_NO_DERIVATIVE = (
    "No derivative of bursts is offered: their number and their durations move in jumps, which a "
    "derivative would miss. Leave them out of what you differentiate, or take finite differences "
    "with one key."
)


class TracedTally(NamedTuple):
    """The statistics of a `Tally` under jit or vmap, where its distinct values cannot be listed."""

    n: Array
    total: Array
    mean: Array
    std: Array
    standard_error: Array

    @staticmethod
    def of(values: Array, included: Array, error: Array | None = None) -> "TracedTally":
        """Summarise the included values. The others must be 0."""
        n, total = included.sum().astype(values.dtype), values.sum()
        squares = jnp.where(included, values - total / n, 0) ** 2
        std = jnp.where(n > 1, jnp.sqrt(squares.sum() / (n - 1)), jnp.nan)
        return TracedTally(n, total, total / n, std, std / jnp.sqrt(n) if error is None else error)


Summary = TypeVar("Summary", Tally, TracedTally)


class BurstStatistics(NamedTuple, Generic[Summary]):
    """The number of bursts in each path, and the duration of each burst in the unit of time."""

    count: Summary  # type: ignore[assignment]
    duration: Summary


class BurstSums(NamedTuple):
    """Histograms of the paths by their number of bursts N, and of the bursts by their steps.

    `products` sums D² and D·N over the paths, where D is a path's share of time in bursts.
    """

    counts: Array | np.ndarray
    lengths: Array | np.ndarray
    products: Array | np.ndarray

    def statistics(self, dt: float) -> BurstStatistics[Tally]:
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
    length, which is cheap, and `collect` adds it to the histogram once in each such window.
    """

    run: Array  # how many values in a row have been above the height
    ended: Array  # the length of a burst that has not been collected yet, or 0
    count: Array  # type: ignore[assignment]
    lasted: Array  # the values in all of a path's bursts
    lengths: Array  # the histogram of all bursts by their length

    @staticmethod
    def start(above: Array, values: int) -> "Detector":
        """Begin with the first of so many values in each path."""
        zeros = jnp.zeros(len(above), jnp.int32)
        lengths = jnp.zeros(values + 1, jnp.int32)
        return Detector(above.astype(jnp.int32), zeros, zeros, zeros, lengths)

    def observe(self, above: Array, shortest: int) -> "Detector":
        ended = jnp.where(~above & (self.run >= shortest), self.run, self.ended)
        return self._replace(run=jnp.where(above, self.run + 1, 0), ended=ended)

    def collect(self) -> "Detector":
        return self._replace(
            ended=jnp.zeros_like(self.ended),
            count=self.count + (self.ended > 0),
            lasted=self.lasted + self.ended,
            lengths=add_to_histogram(self.lengths, self.ended, self.ended > 0),
        )

    def finish(self, shortest: int, live: Array) -> BurstSums:
        """End the bursts that are still going, and sum over the live paths."""
        done = self.observe(jnp.zeros_like(live), shortest).collect()
        values = len(done.lengths) - 1
        most = (values + 1) // (shortest + 1)
        counts = add_to_histogram(jnp.zeros(most + 1, jnp.int32), done.count, live)
        share = done.lasted.astype(float) / values
        products = jnp.stack([(share * share).sum(), (share * done.count).sum()])
        return BurstSums(counts.astype(float), done.lengths.astype(float), products)


def _burst_lengths(
    above: Bool[Any, "paths values"], shortest: ArrayLike
) -> Int[Any, "paths values"]:
    """Return the length of each burst at its last value, and 0 elsewhere, in NumPy or JAX."""
    xp = namespace_of(above, shortest)
    position = xp.arange(1, above.shape[1] + 1, dtype=np.int32)
    run = position - xp.maximum.accumulate(xp.where(above, 0, position), axis=1)
    continues = xp.pad(above[:, 1:], ((0, 0), (0, 1)))
    return xp.where(~continues & (run >= shortest), run, 0)


def _statistics_on_host(lengths: np.ndarray, dt: float) -> BurstStatistics[Tally]:
    values = lengths.shape[1]
    count, share = np.count_nonzero(lengths, axis=1), lengths.sum(axis=1) / values
    histogram = np.bincount(lengths[lengths > 0], minlength=values + 1)
    products = np.array([share @ share, share @ count])
    return BurstSums(np.bincount(count), histogram, products).statistics(dt)


def _traced_statistics(lengths: Array, dt: Array) -> BurstStatistics[TracedTally]:
    """Return the same statistics in JAX. If `dt` is NaN, so are they."""
    durations = lengths * dt
    count = jnp.where(jnp.isnan(dt), jnp.nan, jnp.count_nonzero(lengths, axis=1).astype(dt.dtype))
    paths, bursts = len(count), count.sum()
    scatter = jnp.sum((durations.sum(axis=1) - count * (durations.sum() / bursts)) ** 2)
    error = jnp.sqrt(scatter * paths / max(paths - 1, 1)) / bursts
    return BurstStatistics(
        TracedTally.of(count, jnp.ones(paths, bool)),
        TracedTally.of(
            durations, lengths > 0, jnp.where((bursts > 1) & (paths > 1), error, jnp.nan)
        ),
    )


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

    def _shortest(self, dt: ArrayLike, values: int) -> Array:
        """Return the fewest values in a burst. No more than `values` + 1 need be told apart."""
        xp = namespace_of(self.duration, dt)
        fewest = xp.ceil(on_host(self.duration) / on_host(dt) * (1 - 1e-6))
        return xp.clip(fewest, 1, values + 1).astype(np.int32)

    @standard_promotion()
    def detect(self, values: ArrayLike, dt: ArrayLike) -> BurstStatistics:
        """Find the bursts in one path, or in rows of them, whether simulated or observed.

        It works under jit and vmap, and inside `estimate`. There the result's `count` and
        `duration` hold only `n`, `total`, `mean`, `std` and `standard_error`. The mean duration is
        NaN if there is no burst, so for single paths use the totals. No derivative is offered.

        Args:
            values: The values along each path, with shape (times,) or (paths, times). A missing one
                (NaN) ends a burst.
            dt: The time between two values, for which each of them stands.

        Returns:
            The distributions of the `count` of bursts in a path, and of the `duration` of a burst.
        """
        xp = namespace_of(values)
        rows = xp.atleast_2d(xp.asarray(values, dtype=float))
        if rows.ndim != 2 or not rows.size:
            raise InputError(f"values must have one row per path, but has shape {rows.shape}.")
        inputs = rows, parameter("dt", dt, above=0), self.height, self.duration
        if any(np.ndim(number) for number in inputs[1:]):
            raise InputError("dt, height and duration must be single numbers. For many, use vmap.")
        if not is_traced(inputs):
            step = float(inputs[1])
            above = rows > float(self.height)
            return _statistics_on_host(
                _burst_lengths(above, self._shortest(step, rows.shape[1])), step
            )
        shortest = self._shortest(inputs[1], rows.shape[1])
        as_arrays = tuple(jnp.asarray(each, float) for each in inputs)
        rows, interval, height, duration = differentiable_to(0, as_arrays, _NO_DERIVATIVE)
        allowed = (interval > 0) & (height >= 0) & (duration >= 0)
        lengths = _burst_lengths(rows > height, shortest)
        return _traced_statistics(lengths, jnp.where(allowed, interval, jnp.nan))
