"""A command's report, from Python."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ayujax._base._errors import InputError, check_choice
from ayujax._jax._precision import in_float64
from ayujax.fitting import Fit
from ayujax.fitting._solve._joint import JointProblem
from ayujax.growth._allometry import LengthWeight
from ayujax.growth._likelihood._normal import NormalSizes
from ayujax.harvest._advice._advise import Advice
from ayujax.lengths import _likelihood as lengths
from ayujax.migration._bridge._likelihood_fit import DaylightLikelihood
from ayujax.migration._bridge._synthetic import SyntheticLikelihood
from ayujax.migration._run._daily._likelihood import DailyLikelihood
from ayujax.migration._run._fit import Run
from ayujax.migration._run._likelihood import CountLikelihood
from ayujax.migration._run._season import Season
from ayujax.report._bridge import _blocks as bridge
from ayujax.report._cohort import _blocks as cohort
from ayujax.report._document import _fits
from ayujax.report._document._blocks import Axis, Block, Naming, Outcome, Section, by_section
from ayujax.report._document._estimates import finished, resolved
from ayujax.report._growth import _blocks as growth
from ayujax.report._growth import _length_weight as length_weight
from ayujax.report._harvest import _blocks as harvest
from ayujax.report._individuals import _blocks as individuals
from ayujax.report._lengths import _blocks as frequencies
from ayujax.report._output._folder import Folder
from ayujax.report._output._html import fragment
from ayujax.report._run import _blocks as run
from ayujax.report._tags import _blocks as tags
from ayujax.report._uncertainty._analysis import UncertaintyRequest, analyse
from ayujax.report._uncertainty._blocks import with_uncertainty
from ayujax.spectrum._likelihood._day_effect import DayEffectLikelihood
from ayujax.spectrum._likelihood._weighings import Weighings
from ayujax.stochastic._likelihood._weighings import Histories
from ayujax.tags._likelihood import TagLikelihood


class _Family(NamedTuple):
    """How the fits of one family are reported, and what its two axes are called."""

    title: str
    time: str
    size: str
    describe: Callable[[Sequence[Fit], Naming], Iterable[Block]] = _fits.describe_fits
    shows_joint: bool = False  # whether its figures can follow covariates or shared parameters


_PLAIN = _Family("Fit", "time", "size")
_LENGTH_WEIGHT = _Family("Length and weight", "length", "mass", length_weight.describe_fits, True)
_BY_LIKELIHOOD = {
    (NormalSizes,): _Family("Growth", "age", "size", growth.describe_fits, True),
    (Weighings, DayEffectLikelihood): _Family("Cohort", "day", "mass", cohort.describe_fits, True),
    (TagLikelihood,): _Family("Growth from tag returns", "liberty", "length", tags.describe_fits),
    (lengths.MultinomialCatches,): _Family(
        "Growth from length frequencies", "date", "length", frequencies.describe_fits
    ),
    (Histories,): _Family("Individual growth", "age", "size", individuals.describe_fits),
    (SyntheticLikelihood, DaylightLikelihood, CountLikelihood, DailyLikelihood): _Family(
        "Migration", "time", "fish", bridge.describe_fits
    ),
}


def _outcome_of_result(result: object, units: Mapping[str, str]) -> Outcome | None:
    """Report a result that is not a fit, or return None."""
    if isinstance(result, Run | Season):
        return run.outcome(result)
    return harvest.outcome(result, units) if isinstance(result, Advice) else None


def _family(fit: Fit) -> _Family:
    if fit._estimation is None:  # a saved or calibrated fit, which holds no data
        return _PLAIN
    likelihood = fit._estimation.likelihood
    found = (family for kinds, family in _BY_LIKELIHOOD.items() if isinstance(likelihood, kinds))
    family = next(found, _PLAIN)
    if isinstance(likelihood, NormalSizes) and isinstance(fit.model, LengthWeight):
        family = _LENGTH_WEIGHT
    is_joint = isinstance(getattr(fit._estimation, "problem", None), JointProblem)
    is_mixed = "vary" in fit.settings and family.describe is not growth.describe_fits
    if is_mixed or (is_joint and not family.shows_joint):
        family = family._replace(describe=_PLAIN.describe)
    return family._replace(size=fit.settings.get("kind", family.size))


def _outcome_of_fits(fits: Sequence[Fit], units: Mapping[str, str]) -> Outcome:
    families = set(map(_family, fits))
    family = families.pop() if len(families) == 1 else _PLAIN
    for name in units:
        check_choice("quantity with a unit named", name, (family.time, family.size))
    time, size = (Axis(name, units.get(name, "")) for name in (family.time, family.size))
    return Outcome(family.title, list(family.describe(fits, Naming(time, size))), {}, fits)


@in_float64("preparing the report")
def write(
    fits: Fit | Iterable[Fit] | Run | Season | Advice,
    folder: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
    intervals: Literal["wald", "profile", "bootstrap"] | None = None,
    level: float = 0.95,
    key: int = 0,
) -> Path:
    """Write what a command's --out does: report.html, figures, tables and fit.json.

    A saved fit holds no data, so its report has no figures. Returns the path of the report.

    It replaces an earlier report in the folder. If it would replace a file of yours, or the file
    that a fit was loaded from, it raises an `InputError` and writes nothing.

    Args:
        fits: One fit, or those of a `compare`. Or the result of `migration.run`, one of its
            seasons, or that of `harvest.advise`, which bring their own intervals.
        folder: Where to write. It is made if it does not exist.
        units: For tables and axes, as in `{"age": "years", "length": "cm"}`.
        intervals: As in `fitting.intervals`. By default they follow from the standard errors.
        level: The probability of each interval.
        key: The seed of a bootstrap.
    """
    if outcome := _outcome_of_result(fits, units or {}):
        target = Folder(Path(folder), "" if outcome.fits else "harvest")
        target.check()
        return target.write(finished(outcome))
    every: list[Any] = list(fits) if isinstance(fits, Iterable) else [fits]
    if not every or not all(isinstance(fit, Fit) for fit in every):
        raise InputError("Give a Fit, a list of them, a run or a harvest's advice.")
    target = Folder(Path(folder), inputs=[fit._file for fit in every if fit._file])
    target.check(["comparison.csv", "estimates.csv"])
    request = UncertaintyRequest(intervals, None, {}, (), False, False, False, level, None, key)
    outcome = with_uncertainty(
        _outcome_of_fits(every, units or {}), analyse(every, request, {}), {}
    )
    return target.write(finished(outcome))


@in_float64("preparing the report")
def display(result: Any) -> str | None:
    """Return the first parts of the report as HTML for a notebook, or None if there is none."""
    try:
        outcome = _outcome_of_result(result, {}) or _outcome_of_fits([result], {})
    except InputError:
        return None
    sections = by_section(resolved(outcome.blocks))
    shown = (Section.FINDING, Section.TRUST, Section.ESTIMATES)
    return fragment(block for section in shown for block in (section, *sections[section]))
