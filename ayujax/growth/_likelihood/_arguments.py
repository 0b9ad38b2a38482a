"""New ages and sizes, in the place of those that a growth curve was fitted to."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax.fitting._likelihood._arguments import Arguments
from ayujax.fitting._likelihood._sample import Sample
from ayujax.growth._likelihood._normal import SizeColumns, SizeRows


@dataclass(frozen=True, eq=False)
class SizesAtAge(Arguments):
    """The ages and sizes of a growth fit's call. `names` are what the call named the two."""

    geometric: bool = False
    names: tuple[str, str] = "age", "size"

    frozen = (
        *("count", "sd", "tally", "smallest", "largest", "selection", "stratified"),
        *("covariates", "by", "model", "kind", "error", "spread", "fixed", "bounds", "plus_group"),
        *("reads", "ageing_cv"),
    )

    def rows_of(self, sample: Sample, columns: Mapping[str, Column]) -> SizeRows:
        likelihood: Any = sample.likelihood
        age, size = (columns[name] for name in self.names)
        given = SizeColumns(age, size, columns.get("count"), columns.get("sd"))
        rows = given.rows(log=likelihood.log, geometric=self.geometric)
        rows = rows._replace(reads=sample.rows.reads)
        if (caught := sample.rows.caught) is None:
            return rows
        quotas = likelihood.retention.quotas
        group = 0 if quotas is None else caught.quota // quotas.levels.shape[1]
        return rows._replace(caught=caught.at(likelihood.retention, size, rows.value, group))

    def drawn(self, sample: Sample) -> Collection[str]:
        if sample.likelihood.at_random:
            return self.names[1], *["sd"] * ("sd" in self.columns)
        if sample.group.any():
            raise InputError(
                "Stratified ages cannot be simulated with covariates or shared parameters. "
                "Simulate the fit without them, or give fit.solve data that you draw yourself."
            )
        return self.names

    def columns_of(self, sample: Sample, rows: SizeRows) -> dict[str, Column]:
        xp, is_log = namespace_of(rows), sample.likelihood.log  # type: ignore[attr-defined]
        size, variance = xp.asarray(rows.value), 0
        if "sd" in self.columns:
            variance = xp.asarray(rows.squares) / xp.maximum(xp.asarray(rows.fish) - 1, 1)
            if is_log and not self.geometric:
                size = size + xp.asarray(rows.squares) / xp.asarray(rows.fish) / 2
                variance = xp.expm1(variance) * xp.exp(2 * size)
        found = dict(zip(self.names, (rows.age, xp.exp(size) if is_log else size), strict=True))
        return {name: (found | {"sd": xp.sqrt(variance)})[name] for name in self.drawn(sample)}

    def can_resize(self, sample: Sample) -> bool:
        caught, reads = sample.rows.caught, sample.rows.reads
        if reads is not None and (reads.number > 1).any():
            return False
        return caught is None or (caught.quota is None and not np.ptp(caught[:2], axis=1).any())
