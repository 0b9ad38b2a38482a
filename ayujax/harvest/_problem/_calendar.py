"""The link between a cohort's day numbers and calendar dates."""

import contextlib
import datetime
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._errors import InputError
from ayujax.fitting import Fit
from ayujax.spectrum import Cohort
from ayujax.spectrum._prepare._seasons import day_in_words, day_of

Day: TypeAlias = ArrayLike | str | datetime.date | np.datetime64  # a day number or a date


class Calendar(NamedTuple):
    """A cohort's day 0, and the season that a fishery has if it is given none.

    Attributes:
        origin: The date of day 0, if it is known.
        start, end: The days that a season covers by default.
    """

    origin: np.datetime64 | None = None
    start: float = 61.0
    end: float = 181.0

    @staticmethod
    def of_fit(fit: Fit[Cohort]) -> "Calendar":
        """Return the fit's calendar, whose season runs from the first weighing to the last."""
        origin = np.datetime64(fit.settings["origin"]) if "origin" in fit.settings else None
        if "first_day" not in fit.settings:
            return Calendar(origin)
        return Calendar(origin, fit.settings["first_day"], fit.settings["last_day"])

    @staticmethod
    def of_preset(name: str) -> "Calendar":
        """Return the paper's season. A preset such as hii-2025 counts days from 1 May."""
        return Calendar(np.datetime64(f"{name[4:8]}-05-01"))

    def day(self, name: str, given: Day | None, default: float) -> ArrayLike:
        """Return the day number of a date or a number, or `default` if none is given."""
        if given is None:
            return default
        is_date = hasattr(given, "year") or isinstance(given, str | np.datetime64)
        if not is_date:
            return cast(ArrayLike, given)
        with contextlib.suppress(ValueError):
            if isinstance(given, str) and not float(given) > 1e7:  # 20250701 is a date
                return float(given)
        if self.origin is None:
            raise InputError(
                f"This cohort has no calendar. Give {name} as a day number, or fit the result of "
                "spectrum.seasons."
            )
        date = day_of(name, given, self.origin, before=False)
        if date < self.origin:
            raise InputError(
                f"{name} is {date}, which is before the cohort's day 0, {self.origin}. Check the "
                "year."
            )
        return float((date - self.origin).astype(float))

    def date(self, day: float) -> str:
        """Return the day's date in ISO form, or an empty string if day 0 has no date."""
        return "" if self.origin is None else str(self.origin + np.timedelta64(int(day), "D"))

    def is_in_later_year(self, day: float) -> bool:
        """Say whether the day falls in another calendar year than day 0 does."""
        return self.date(day)[:4] != self.date(0)[:4]

    def in_words(self, day: float, with_year: bool = False) -> str:
        """Return a text such as "21 August", with the year if asked or if it is not day 0's."""
        words = day_in_words(self.origin, day)
        if self.origin is not None and (with_year or self.is_in_later_year(day)):
            words += f" {self.date(day)[:4]}"
        return words
