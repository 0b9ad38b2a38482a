"""The counts of a bridge's fit as rows, which new or simulated counts can replace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._jax._random_keys import key_words
from ayujax.fitting._likelihood._arguments import Arguments, Arrays, as_numbers
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.migration._counts._days import ByDay, DailyCounts
from ayujax.migration._counts._simulated import interval_shares
from ayujax.migration._process._cir_bridge import CIRBridge

_STEPS = 1000  # of a simulated day, as in `simulate_counts`


class DayRows(NamedTuple):
    """The counts as arrays with the shape (days, intervals).

    Attributes:
        end: The time at which each interval ends, from 0 at sunrise to 1 at sunset.
        width: Its length on that scale, or 0 if it was not watched.
        fish: The fish counted in it, or 0 if it was not watched.
        minutes: Its length in minutes.
    """

    end: ByDay
    width: ByDay
    fish: ByDay
    minutes: ByDay

    @staticmethod
    def of(days: DailyCounts) -> "DayRows":
        watched = ~np.isnan(days.counts)
        columns = (
            days.edges[:, 1:].clip(1e-4, 1 - 1e-4),
            np.diff(days.edges) * watched,
            np.nan_to_num(days.counts),
            np.full(watched.shape, days.interval),
        )
        padding = (0, 0), (0, -watched.shape[1] % 16)  # so that seasons share a compiled program
        modes: tuple[Literal["edge", "constant"], ...] = "edge", "constant", "constant", "edge"
        return DayRows._make(
            np.pad(c, padding, mode) for c, mode in zip(columns, modes, strict=True)
        )

    def simulate(self, key: Array, bridge: CIRBridge, clumping: Array | None = None) -> "DayRows":
        """Scatter each day's fish at random along a new path, multiplied by any gamma noise."""
        for_paths, for_noise, for_fish = jax.random.split(key, 3)
        edges = jnp.hstack([jnp.maximum(self.end - self.width, 0)[:, :1], self.end])
        path = jnp.arange(len(edges), dtype=jnp.uint32)
        share = interval_shares(bridge, edges, self.width > 0, key_words(for_paths), path, _STEPS)
        if clumping is not None:
            share *= jax.random.gamma(for_noise, self.minutes / jnp.maximum(clumping, 1e-6))
        chance = share / share.sum(axis=1, keepdims=True)
        return self._replace(fish=jax.random.multinomial(for_fish, self.fish.sum(axis=1), chance))


@dataclass(frozen=True, eq=False, kw_only=True)
class DayArguments(Arguments):
    """A row is a day. Its counts can be given again, and its intervals and gaps cannot."""

    days: DailyCounts
    frozen = ("days", "dates", "edges", "daylight", "interval")

    @staticmethod
    def of(days: DailyCounts) -> "DayArguments":
        return DayArguments(np.arange(len(days)), len(days), {"counts": days.counts}, days=days)

    def fish(self, arrays: Arrays) -> ByDay:
        """Return the counts that are given, or else those fitted, with 0 in the gaps."""
        old = self.days.counts
        if isinstance(arrays.get("counts"), DailyCounts):
            raise InputError("counts must be an array. Give days.counts, and not the days.")
        counts = as_numbers(arrays.get("counts", old))
        if counts.shape != old.shape:
            raise InputError(
                f"counts must have the shape {old.shape} of this fit's days and intervals, but has "
                f"shape {counts.shape}. For other days make a new fit, and for many data sets use "
                "jax.vmap."
            )
        return namespace_of(counts).where(np.isnan(old), 0, counts)

    def with_gaps(self, rows: DayRows) -> dict[str, Array]:
        """Return simulated counts as the keywords of `fit.solve`, with NaN in the gaps."""
        gaps = np.isnan(self.days.counts)
        return {"counts": jnp.where(gaps, jnp.nan, rows.fish[:, : gaps.shape[1]])}

    def check_design(self, design: Arrays) -> None:
        self.check(design)
        if design:
            raise InputError("A simulation of this fit draws counts. Leave that out.")

    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        (sample,), fish = samples, self.fish(arrays)
        padding = (0, 0), (0, sample.rows.fish.shape[1] - fish.shape[1])
        return [
            replace(sample, rows=sample.rows._replace(fish=namespace_of(fish).pad(fish, padding)))
        ]

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Array]:
        self.check_design(design)
        return self.with_gaps(simulator.rows(0, samples[0]))
