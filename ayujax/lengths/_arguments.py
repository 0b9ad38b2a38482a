"""New lengths and tallies, counted on the dates and bins that a fit settled."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax._jax._random_keys import key_of
from ayujax.fitting._likelihood._arguments import Arguments, Arrays, as_numbers
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._likelihood import DirichletCatches, padded_bins


@dataclass(frozen=True, eq=False, kw_only=True)
class DatedLengths(Arguments):
    """The rows of a sample are dates, so here `source` lists the call's rows that were fitted.

    Attributes:
        date: For each of those rows, its place among the dates, or −1 if its day had no fish.
        strays, correlation: What `DirichletCatches` needs, as the fit measured them.
    """

    data: Histograms
    date: np.ndarray
    strays: float = 0.0
    correlation: float = 0.0

    frozen = ("date", "bin", "model", "models", "fixed", "by")

    @property
    def offered(self) -> Collection[str]:
        return "length", "tally"

    def _cells(self) -> "DatedLengths":
        """Return the same data, as if the call had had one row for each bin of each date."""
        dates, bins = self.data.counts.shape
        return dataclasses.replace(
            self,
            source=np.arange(dates * bins),
            length=dates * bins,
            columns={
                "length": np.tile(self.data.middles, dates),
                "tally": self.data.counts.ravel(),
            },
            date=np.arange(dates).repeat(bins),
        )

    def weighted(
        self, samples: Sequence[Sample], arrays: Arrays, row_weights: ArrayLike | None
    ) -> list[tuple[Sample, Any]]:
        """Count the fish into bins, with each row's tally multiplied by its weight.

        A row that cannot be counted makes the solve fail.
        """
        (sample,) = samples
        given = {**arrays} if row_weights is None else {**arrays, "row_weights": row_weights}
        given, layout = {name: as_numbers(values) for name, values in given.items()}, self
        if given and all(values.shape == self.data.counts.shape for values in given.values()):
            given, layout = {name: values.ravel() for name, values in given.items()}, self._cells()
        columns = {name: layout.column(name, a) for name, a in {**layout.columns, **given}.items()}
        length, xp = columns["length"], namespace_of(columns)
        tally = columns.get("tally", np.ones(len(length))) * columns.get("row_weights", 1)
        sound = (tally == 0) | ((tally > 0) & (length > 0) & (length < np.inf) & (layout.date >= 0))
        tally = xp.where(sound, tally * (layout.date >= 0), np.nan)
        dates, bins = sample.rows.counts.shape
        place = xp.asarray(padded_bins(self.data))[self.data.bin_of(length)]
        cell = layout.date.clip(0) * bins + place
        size = {"minlength" if xp is np else "length": dates * bins}
        rows = sample.rows._replace(counts=xp.bincount(cell, tally, **size).reshape(dates, bins))
        return [(dataclasses.replace(sample, rows=rows), sample.weights)]

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Any]:
        if design:
            raise InputError(f"A simulation of this fit draws {listed([*design])}. Leave that out.")
        catches: Any = samples[0].likelihood
        hauls = DirichletCatches(
            catches.edges, catches.top, np.array(self.strays), np.array(self.correlation)
        )
        rows = simulator.rows(0, dataclasses.replace(samples[0], likelihood=hauls))
        counts, middles = rows.counts[:, padded_bins(self.data)], jnp.asarray(self.data.middles)
        if "tally" in self.columns:  # the new fish may fall in bins for which the call had no row
            return {"length": jnp.broadcast_to(middles, counts.shape), "tally": counts}
        fish = len(self.date)
        cell = jnp.searchsorted(jnp.cumsum(counts.astype(int)), jnp.arange(fish), "right")
        shuffle = jax.random.bits(jax.random.fold_in(key_of(simulator.words), 1), (fish,))
        order = jnp.lexsort((shuffle, self.date))
        return {"length": jnp.zeros(fish).at[order].set(middles[cell % len(middles)])}
