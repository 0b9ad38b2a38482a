"""The season that a cohort's fit implies."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting import Fit
from ayujax.spectrum import Cohort
from ayujax.spectrum._prepare._seasons import day_in_words, day_of


class Calendar(NamedTuple):
    """A cohort's clock.

    Attributes:
        origin: The date of day 0, if it is known.
        start, end: The days that a season covers by default.
    """

    origin: np.datetime64 | None = None
    start: float = 61.0
    end: float = 181.0

    @staticmethod
    def of_fit(fit: Fit[Cohort]) -> "Calendar":
        """From the first weighing to the last."""
        origin = np.datetime64(fit.settings["origin"]) if "origin" in fit.settings else None
        if "first_day" not in fit.settings:
            return Calendar(origin)
        return Calendar(origin, fit.settings["first_day"], fit.settings["last_day"])

    @staticmethod
    def of_preset(name: str) -> "Calendar":
        """The paper's season. A preset such as hii-2025 counts days from 1 May of its year."""
        return Calendar(np.datetime64(f"{name[4:8]}-05-01"))

    def day(self, name: str, given: Any, default: float) -> Any:
        """A day number, from one or from a date."""
        if given is None:
            return default
        is_date = hasattr(given, "year") or isinstance(given, str | np.datetime64)
        if not is_date:
            return given
        with contextlib.suppress(ValueError):
            if isinstance(given, str) and not float(given) > 1e7:  # 20250701 is a date
                return float(given)
        if self.origin is None:
            raise InputError(
                f"This cohort has no calendar. Give {name} as a day number, or fit the result of "
                "spectrum.seasons."
            )
        return float((day_of(name, given, self.origin, before=False) - self.origin).astype(float))

    def date(self, day: float) -> str:
        """In ISO form, or empty without an origin."""
        return "" if self.origin is None else str(self.origin + np.timedelta64(int(day), "D"))

    def in_words(self, day: float) -> str:
        return day_in_words(self.origin, day)
