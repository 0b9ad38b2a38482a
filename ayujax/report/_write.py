"""A command's report, from Python."""

import importlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ayujax._base._errors import InputError, check_choice
from ayujax._jax._runtime import in_float64
from ayujax.fitting import Fit
from ayujax.fitting._solve._joint import JointProblem
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Axis,
    Block,
    Finding,
    Naming,
    Outcome,
    Part,
    Quantity,
    by_part,
)
from ayujax.report._document._estimates import finished, resolved
from ayujax.report._output._folder import Folder
from ayujax.report._output._html import fragment
from ayujax.report._uncertainty._analysis import Request, study
from ayujax.report._uncertainty._blocks import with_uncertainty

if TYPE_CHECKING:
    from ayujax.harvest._advice._advise import Advice
    from ayujax.migration._run._fit import Run
    from ayujax.migration._run._season import Season


class _Family(NamedTuple):
    title: str
    time: str
    size: str
    module: str | None = None
    shows_linked: bool = False  # whether its figures can follow covariates or shared parameters


_PLAIN = _Family("Fit", "time", "size")
_FAMILIES = {  # by the package of the fit's observation
    "growth": _Family("Growth", "age", "size", "_growth_study", True),
    "length-weight": _Family("Length and weight", "length", "mass", "_length_weight_study", True),
    "spectrum": _Family("Cohort", "day", "mass", "_cohort_study", True),
    "tags": _Family("Growth from tag returns", "liberty", "length", "_tags_study"),
    "lengths": _Family("Growth from length frequencies", "date", "length", "_lengths_study"),
    "stochastic": _Family("Individual growth", "age", "size", "_individuals_study"),
    "migration": _Family("Migration", "time", "fish", "_migration_study"),
}


_RESULTS = {  # those that are not fits, each with the module that presents it
    "ayujax.migration._run._fit.Run": "_run_study",
    "ayujax.migration._run._season.Season": "_run_study",
    "ayujax.harvest._advice._advise.Advice": "_harvest_study",
}


def _of_a_result(result: Any, units: Mapping[str, str]) -> Outcome | None:
    if module := _RESULTS.get(f"{type(result).__module__}.{type(result).__name__}"):
        return importlib.import_module(f"ayujax.report.{module}").outcome(result, units)
    return None


def _family(fit: Fit) -> _Family:
    if fit._estimation is None:  # a saved or calibrated fit, which holds no data
        return _PLAIN
    package = type(fit._estimation.likelihood).__module__.split(".")[1]
    family = _FAMILIES.get(fit.name if fit.name == "length-weight" else package, _PLAIN)
    if (
        isinstance(getattr(fit._estimation, "problem", None), JointProblem)
        and not family.shows_linked
    ):
        family = family._replace(module=None)
    return family._replace(size=fit.settings.get("kind", family.size))


def _plain(fits: Sequence[Fit], naming: Naming) -> Iterator[Block]:
    for fit in _fits.leaders(fits, 3):
        where = "" if fit.group is None else f" for {naming.title(fit.group)}"
        free = [name for name in fit.parameters if fit.standard_errors.get(name) != 0][:3]
        pieces = [piece for name in free for piece in (", ", f"{name} ", Quantity(fit, name))]
        if fit.status != "not-converged":
            yield Finding(f"The {fit.name} fit{where} gives ", *pieces[1:], ".")
    yield from _fits.standard(fits, {}, naming)


def _outcome(fits: Sequence[Fit], units: Mapping[str, str]) -> Outcome:
    families = set(map(_family, fits))
    family = families.pop() if len(families) == 1 else _PLAIN
    for name in units:
        check_choice("quantity with a unit named", name, family[1:3])
    naming = Naming(*(Axis(name, units.get(name, "")) for name in family[1:3]))  # type: ignore[arg-type]
    blocks: Any = _plain
    if family.module:
        blocks = importlib.import_module(f"ayujax.report.{family.module}").of_fits
    return Outcome(family.title, list(blocks(fits, naming)), {}, fits)


@in_float64
def write(
    fits: "Fit | Iterable[Fit] | Run | Season | Advice",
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
        units: For tables and axes, as in `{"age": "years", "length": "cm"}`.
        intervals: As in `fitting.intervals`. By default they follow from the standard errors.
    """
    if outcome := _of_a_result(fits, units or {}):
        target = Folder(Path(folder), "" if outcome.fits else "harvest")
        target.check()
        return target.write(finished(outcome))
    every: list[Any] = list(fits) if isinstance(fits, Iterable) else [fits]
    if not every or not all(isinstance(fit, Fit) for fit in every):
        raise InputError("Give a Fit, a list of them, a run or a harvest's advice.")
    target = Folder(Path(folder), inputs=[fit._file for fit in every if fit._file])
    target.check(["comparison.csv", "estimates.csv"])
    request = Request(intervals, None, {}, (), False, False, False, level, None, key)
    outcome = with_uncertainty(_outcome(every, units or {}), study(every, request, {}), {})
    return target.write(finished(outcome))


@in_float64
def display(result: Any) -> str | None:
    """For a notebook: the first parts of the report. With None it shows the text instead."""
    try:
        outcome = _of_a_result(result, {}) or _outcome([result], {})
    except InputError:
        return None
    parts = by_part(resolved(outcome.blocks))
    shown = (Part.FINDING, Part.TRUST, Part.ESTIMATES)
    return fragment(block for part in shown for block in (part, *parts[part]))
