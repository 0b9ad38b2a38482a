"""Reasons not to trust a cohort's response to temperature."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ayujax._base._text import listed, number
from ayujax.fitting._inference._student import student_quantile
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.growth._models._water import Water
from ayujax.spectrum._models._forced import ForcedSpec
from ayujax.spectrum._prepare._seasons import day_in_words
from ayujax.spectrum._prepare._water import Site, long_gaps

_TEMPERATURES = ("threshold", "Topt")


def _is_vague(name: str, value: float, margin: float) -> bool:
    """Judge a parameter of the response by the half-width of its 95% interval."""
    if name in _TEMPERATURES:
        return not margin < 5
    reach = margin / max(abs(value), 1e-300)
    # An interval that holds a Q10 of 1 says something only if it is narrow.
    holds_one = name == "Q10" and reach > abs(math.log(value))
    return not reach < (0.25 if holds_one else 1)


def of_the_response(spec: ForcedSpec, optimum: Optimum) -> Iterator[Concern]:
    multiple = student_quantile(0.975, optimum.scales.freedom)
    values, errors = optimum.values, optimum.errors
    vague = {
        name: (values[name], errors[name])
        for name in spec.forcing.names
        if errors[name] != 0 and _is_vague(name, values[name], multiple * errors[name])
    }
    if vague:
        yield _warmth_or_age(vague)


def of_the_water(water: Water, site: Site) -> Iterator[Concern]:
    if len(gaps := long_gaps(water, 0, site.last)):
        longest = gaps[np.diff(gaps).argmax()]
        ends = [day_in_words(site.origin, day) for day in longest]
        yield _gaps(site.label, len(gaps), np.diff(gaps).sum(), ends)


@concern("response-unidentified", "unidentified")
def _warmth_or_age(estimates: Mapping[str, Sequence[float]]) -> str:
    vague = [
        f"{name} is {number(value, 3)} ± {number(error, 2)}"
        if math.isfinite(error)
        else f"{name} could be far from {number(value, 3)}"
        for name, (value, error) in estimates.items()
    ]
    return (
        f"These data cannot tell warmth from age: {listed(vague)}. The curve holds for the water "
        "that was sampled, but do not use it for other water. Add dates, or fit sites or years "
        "whose temperatures differ together, with --site (site=)."
    )


@concern("gaps-in-water", "ok")
def _gaps(site: str | None, gaps: int, days: float, longest: Sequence[str]) -> str:
    where = "" if site is None else f" for {site}"
    which = "a gap of" if gaps == 1 else f"{gaps} gaps, of"
    when = "," if gaps == 1 else " in all. The longest is"
    return (
        f"The temperatures{where} have {which} {days:.0f} days{when} from {longest[0]} to "
        f"{longest[1]}. A straight line stands in for the missing readings."
    )


@concern("other-water", "ok")
def other_water(warmer: float) -> str:
    change = f"{abs(warmer):.2g} °C {'cooler' if warmer < 0 else 'warmer'}"
    return (
        f"These results are for other water than was fitted, which is {change} on average. They "
        "assume that the response holds there, and that food and density stay as they were."
    )
