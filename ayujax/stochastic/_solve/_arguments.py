"""New ages and weights for the fish of a fit, whose records become one row each."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, namespace_of
from ayujax._base._errors import InputError
from ayujax._base._types import Column
from ayujax.fitting._likelihood._arguments import Arguments, Arrays, as_numbers
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.stochastic._likelihood._weighings import FishRecords, visits_of
from ayujax.tables._cells._years import years


@dataclass(frozen=True, eq=False, kw_only=True)
class IndividualArguments(Arguments):
    """The arrays that `fit.solve` takes for individuals: an age and a mass for each record.

    The rows of a sample are fish, so here `source` lists the call's records that were fitted.

    Attributes:
        member: The fish of each of those records.
        born: The fitted t0 if ages are known. The likelihood cannot judge a record before it.
        shared: Whether the times decided which effects there are, and so cannot change.
    """

    member: np.ndarray
    shared: bool
    born: float = -np.inf

    frozen = ("fish", "age", "model", "p", "measurement", "asymptote", "ages", "shared", "by")

    @property
    def offered(self) -> Sequence[str]:
        return ["mass"] if self.shared else ["age", "mass"]

    def _age(self, arrays: Arrays) -> Column:
        age = arrays.get("age", self.columns["age"])
        return self.column("age", age if is_traced(age) else years(age, "age"))

    @np.errstate(divide="ignore", invalid="ignore")
    def replaced(self, samples: Sequence[Sample], arrays: Arrays) -> Sequence[Sample]:
        age, mass = self._age(arrays), self.column("mass", arrays.get("mass", self.columns["mass"]))
        xp, (index, _, seen) = namespace_of(age, mass), visits_of(self.member, age)
        log_weights = xp.where(age > self.born, xp.log(mass), np.nan)
        return [
            dataclasses.replace(samples[0], rows=FishRecords(age[index], log_weights[index], seen))
        ]

    def weights(self, samples: Sequence[Sample], row_weights: ArrayLike | None) -> list[Column]:
        """Give each fish the mean weight of its records, whose derivatives then add up to its."""
        given = samples[0].weights if row_weights is None else as_numbers(row_weights)
        if given.shape == (len(samples[0]),):
            return [given]
        index, _, seen = visits_of(self.member, self._age({}))
        by_visit = self.column("row_weights", given)[index]
        are_equal = (by_visit == by_visit[:, :1]).all(axis=1)
        if not (is_traced(are_equal) or are_equal.all()):
            raise InputError(
                "row_weights must be the same in all the rows of one fish, since its records are "
                f"not independent. Or give one weight for each of the {len(index):,} fish."
            )
        mean = (seen * by_visit).sum(axis=1) / seen.sum(axis=1)
        return [namespace_of(given).where(are_equal, mean, np.nan)]

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Column]:
        if "mass" in design:
            raise InputError("A simulation of this fit draws mass. Leave that out.")
        age = self._age(design)
        rows = simulator.rows(0, self.replaced(samples, design)[0])
        log_weights = rows.log_weights[self.member, visits_of(self.member, age)[1]]
        mass = namespace_of(log_weights).exp(log_weights)
        return {"age": age, "mass": mass} if design else {"mass": mass}
