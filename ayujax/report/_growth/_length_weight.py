"""Length-weight fits in words, tables and figures."""

from collections.abc import Iterator, Sequence

from ayujax._base._text import measured
from ayujax._version import __version__
from ayujax.fitting import Fit, intervals
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    Definition,
    Finding,
    Naming,
    Quantity,
    Section,
    Text,
)
from ayujax.report._growth._blocks import residual_picture, series_picture

_TERMS = {
    "a": Definition("median mass at a length of 1, which depends on the units"),
    "b": Definition("exponent: at 3, fish keep their shape as they grow"),
    "sigma": Definition("spread of the logarithm of mass"),
    "nu": Definition("Student's degrees of freedom: fewer mean heavier tails"),
}


def _finding(fit: Fit, naming: Naming) -> Finding:
    lower, upper = intervals(fit, "wald").get("b", [fit.parameters["b"]] * 2)
    shape = "They show no clear change of shape as they grow."
    if not lower <= 3 <= upper:
        shape = f"They grow {'stouter' if lower > 3 else 'slimmer'} with length."
    for each in (each for each in fit.concerns if each.code == "outlying-rows"):
        other = each.numbers["without_rows"].get("b", fit.parameters["b"])
        if abs(other - fit.parameters["b"]) > fit.standard_errors["b"] / 2:
            shape = f"But b is {other:.2f} without the rows that the warning names."
    where = "" if fit.group is None else f" with {naming.title(fit.group)}"
    a = measured(fit.parameters["a"], fit.standard_errors["a"])
    start = f"For the {fit.n:,} fish{where}, mass = {a} × length^b, with b = "
    return Finding(start, Quantity(fit, "b"), f". {shape}")


def describe_fits(fits: Sequence[Fit], naming: Naming) -> Iterator[Block]:
    best_fits = _fits.best_fits(fits)
    yield Section.FINDING
    yield from (_finding(fit, naming) for fit in best_fits if fit.status != "not-converged")
    yield series_picture("length-weight", "The fish, and their median mass.", best_fits, naming)
    yield from _fits.standard_blocks(fits, _TERMS, naming)
    yield Section.ESTIMATES
    for fit in (fit for fit in best_fits if "bias_correction" in fit.statistics):
        where = "" if fit.group is None else f" with {naming.title(fit.group)}"
        yield Text(
            f"The relation gives the median mass. For the mean{where}, multiply it by "
            f"{fit.statistics['bias_correction']:.4f}."
        )
    yield Section.DIAGNOSTICS
    yield from residual_picture(best_fits, naming)
    yield Section.METHODS
    student = best_fits[0].settings.get("error") == "student"
    errors = "Student's t" if student else "normal"
    correction = "Duan's (1983) smearing factor" if student else "exp(σ²/2) (Sprugel 1983)"
    yield Text(
        f"We fitted ln W = ln a + b·ln L with {errors} errors by maximum likelihood, with ayujax "
        f"{__version__}. Mean masses were corrected by {correction}. Relative condition is "
        "W/(a·L^b) (Le Cren 1951)."
    )
