"""What a fishery was made from, and the warnings that come with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._errors import InputError
from ayujax.fitting import Fit
from ayujax.harvest._problem._calendar import Calendar
from ayujax.harvest._problem._settings import FisherySettings
from ayujax.harvest._problem._stock import Stock
from ayujax.spectrum import Cohort, SizeSpectrum
from ayujax.spectrum._models._shares import Share
from ayujax.spectrum._models._spectrum import usable_asymptote

# The paper's values, for one angler on the Hii River.
AYU = {
    "stock": 4000.0,
    "catch": 40.0,
    "max_effort": 1.0,
    "d": 1e-4,
    "k": 2e-3,
    "gamma": 2.0,
    "kappa": 1.0,
    "mortality": 0.0,
}
EGGS_PER_GRAM = 800.0


@dataclass(frozen=True)
class Provenance:
    """The fit, the calendar and the count behind a `Fishery`, none of which enters the equations.

    Every fishery made of a bare model and plain numbers has the same provenance, so that such
    fisheries can be stacked for `jax.vmap`.
    """

    calendar: Calendar = Calendar()  # noqa: RUF009
    fit: Fit | None = None
    stock: Stock | None = None
    warnings: tuple[str, ...] = ()


def provenance_of(
    spectrum: Cohort | Fit[Cohort], stock: ArrayLike | Stock
) -> tuple[Cohort, Provenance]:
    """Return the cohort's model, and whatever else came with the cohort and the stock."""
    fit = spectrum if isinstance(spectrum, Fit) else None
    cohort = spectrum if fit is None else fit.model
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"spectrum must be a size spectrum or its fit, not a {type(cohort).__name__}. Pass the "
            "result of spectrum.fit, or a worst case's .spectrum."
        )
    if isinstance(cohort, SizeSpectrum) and not isinstance(cohort.curve, Share):
        usable_asymptote(cohort.curve)
    provenance = (
        Provenance(stock=stock, warnings=stock.warnings)
        if isinstance(stock, Stock)
        else Provenance()
    )
    if fit is None:
        return cohort, provenance
    if fit.status == "not-converged":
        raise InputError(f"The {fit.name} fit did not converge, so it cannot be used.")
    if fit.settings.get("kind") == "length":
        raise InputError(
            "This cohort was fitted to lengths, and a harvest needs weights. Convert them first, "
            "as `ayujax cohort --length-weight A B` does."
        )
    return cohort, Provenance(
        Calendar.of_fit(fit), fit, provenance.stock, (*fit.warnings, *provenance.warnings)
    )


def extrapolation_warnings(
    cohort: Cohort, provenance: Provenance, known: FisherySettings
) -> Iterator[str]:
    """Yield a warning if the season reaches beyond the days on which fish were weighed."""
    settings = {} if provenance.fit is None else provenance.fit.settings
    sampled = cohort._sampled
    if "first_day" in settings:
        sampled = settings["first_day"], settings["last_day"]
    if sampled and (np.any(known.start < sampled[0]) or np.any(known.end > sampled[1])):
        hint = " Give Fishery the fit, not its model, to take its season." * (
            provenance.fit is None
        )
        yield (
            f"The season (days {np.min(known.start):g} to {np.max(known.end):g}) reaches beyond "
            f"the dates sampled (days {sampled[0]:g} to {sampled[1]:g}), where the weights are "
            f"extrapolated.{hint}"
        )
