"""The season that a cohort's fit implies."""

from typing import NamedTuple

import numpy as np

from ayujax.fitting import Fit
from ayujax.spectrum import Cohort


class Calendar(NamedTuple):
    """A cohort's clock.

    Attributes:
        origin: The date of day 0, if it is known.
        start, end: The days that a season covers by default.
        sampled: The first and last day on which fish were weighed.
    """

    origin: np.datetime64 | None
    start: float = 61.0
    end: float = 181.0
    sampled: tuple[float, float] = (0.0, np.inf)

    @staticmethod
    def of_fit(fit: Fit[Cohort]) -> "Calendar":
        """From the first weighing to the last."""
        origin = np.datetime64(fit.settings["origin"]) if "origin" in fit.settings else None
        if "first_day" not in fit.settings:
            return Calendar(origin)
        sampled = fit.settings["first_day"], fit.settings["last_day"]
        return Calendar(origin, *sampled, sampled)

    @staticmethod
    def of_preset(name: str) -> "Calendar":
        """The paper's season. A preset such as hii-2025 counts days from 1 May of its year."""
        return Calendar(np.datetime64(f"{name[4:8]}-05-01"))

    @property
    def extrapolates(self) -> bool:
        return self.start < self.sampled[0] or self.end > self.sampled[1]

    def date(self, day: float) -> str:
        """In ISO form, or empty without an origin."""
        return "" if self.origin is None else str(self.origin + int(day))
