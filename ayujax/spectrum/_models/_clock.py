"""The thermal clock of a cohort that lives at several sites, each with its own water.

The sites are laid end to end on one axis of time: day d of site s is at s·period + d. A likelihood
then pools and compares dates as it always does, and the same date at two sites counts as two.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._base._types import ByGroup, Column
from ayujax.growth._models._responses import AnyResponse
from ayujax.growth._models._water import Water, nan_outside

_NODES = 16  # temperatures, through which a polynomial follows any Q10 up to 20 within 10⁻⁶


def period_for(last: float) -> float:
    """Return a period with room for twice the season. A power of two keeps the days exact."""
    return 2.0 ** np.ceil(np.log2(2 * last + 2))


def _with_readings_at(water: Water, days: np.ndarray) -> Water:
    """Return the series from the first of these rising days to the last, with readings at them."""
    inside = (water.times > days[0]) & (water.times < days[-1])
    times = np.concatenate([water.times[inside], days])
    celsius = np.concatenate([water.celsius[inside], np.interp(days, *water)])
    celsius[-1] = np.interp(-days[-1], -water.times[::-1], water.celsius[::-1])  # before any jump
    order = np.argsort(times, kind="stable")
    return Water(times[order], celsius[order])


def _exposure(water: Water, days: np.ndarray, centre: float, reach: float) -> np.ndarray:
    """Integrate each power of (T − centre)/reach from the first day to each, exactly."""
    times, u = water.times, (water.celsius - centre) / reach
    rising, mixed = np.diff(times), np.diff(times)
    powers = np.empty((_NODES, len(mixed)))
    for k in range(_NODES):
        powers[k] = mixed
        rising *= u[:-1]
        mixed = mixed * u[1:] + rising
    by_day = np.add.reduceat(powers, np.searchsorted(times, days[:-1]), axis=1)
    return np.pad(by_day.cumsum(axis=1).T, [(1, 0), (0, 0)]) / np.arange(1, _NODES + 1)


def _padded(rows: np.ndarray) -> np.ndarray:
    """Repeat the last row up to a power of two, so that many series share a compiled program."""
    count = max(1024, 1 << (len(rows) - 1).bit_length())
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


class Clock(eqx.Module):
    """It turns a time on the common axis into thermal days, which is NaN where there is no water.

    On the host its arrays have a first axis of one entry, which serves every group.

    Attributes:
        start: The day on which every site's thermal clock agrees with the calendar.
        spans: The first and last day of each site's water.
        times, readings: The series of all the sites. If there are `nodes`, a reading is instead
            the number of days so far that count as spent at each of those temperatures. A smooth
            response then costs the same however often the logger read the water.
    """

    start: ByGroup
    period: ByGroup
    spans: Float[Any, "*groups sites 2"]
    times: Column
    readings: Float[Any, "*groups times"] | Float[Any, "*groups times nodes"]
    nodes: Float[Any, "*groups nodes"] | None

    @staticmethod
    def of(
        waters: Sequence[Water], start: float, period: float, sampled: np.ndarray, is_smooth: bool
    ) -> "Clock":
        """Make the clock. A smooth one is exact on whole days and on the `sampled` days."""
        low = min(water.celsius.min() for water in waters)
        high = max(water.celsius.max() for water in waters)
        centre, reach = (low + high) / 2, (high - low) / 2 + 0.5
        nodes = np.polynomial.chebyshev.chebpts1(_NODES)
        weights = np.linalg.inv(np.vander(nodes, increasing=True))
        usual = np.union1d(np.arange(0, period, min(1, period / 512)), [start, *sampled])
        spans = np.tile([1.0, 0.0], (len(waters) // 8 * 8 + 8, 1))  # The spare ones hold no day.
        times, readings = [], []
        for site, water in enumerate(waters):
            spans[site] = first, last = max(water.times[0], 0), min(water.times[-1], period - 1)
            days = np.union1d(usual[(usual > first) & (usual < last) & is_smooth], spans[site])
            water = _with_readings_at(water, days)
            times.append(site * period + (days if is_smooth else water.times))
            if is_smooth:
                exposure = _exposure(water, days, centre, reach) @ weights
            readings.append(exposure if is_smooth else water.celsius)
        axis, table = (_padded(np.concatenate(part)) for part in (times, readings))
        celsius = centre + reach * nodes if is_smooth else None
        clock = Clock(start, period, spans, axis, table, celsius)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float)[None], clock)

    @property
    def cost(self) -> int:
        """The relative cost of reading the clock once."""
        return 1 if self.nodes is not None else self.times.shape[-1]

    def __call__(self, response: AnyResponse, t: Array) -> Array:
        site = jnp.clip((t // self.period).astype(int), 0, len(self.spans) - 1)
        offset, span = site * self.period, jnp.asarray(self.spans)[site]
        t = nan_outside(t, offset + span[..., 0], offset + span[..., 1])
        both, water = jnp.stack([t, offset + self.start]), Water(self.times, self.readings)
        if self.nodes is None:
            now, then = water.integral(response)(both)
            return self.start + now - then

        def days_at(days: Array) -> Array:
            return water._replace(celsius=days).at(water.interval(both), both)

        now, then = jax.vmap(days_at, 1, -1)(jnp.asarray(self.readings))
        return self.start + jnp.sum((now - then) * response(self.nodes), axis=-1)
