"""Estimates in words and tables, with the digits that their uncertainty allows."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from ayujax._base._text import between, listed, measured, number
from ayujax.fitting import Fit, intervals
from ayujax.fitting._solve._joint import typical
from ayujax.report._document._blocks import (
    Block,
    Caution,
    Definition,
    EstimatesTable,
    Finding,
    Outcome,
    Quantity,
    Text,
    by_section,
    without_empty_columns,
)


class Limits(NamedTuple):
    """A fit's intervals. `centres` replace the estimates, as a posterior's medians do."""

    level: float
    method: str
    intervals: Mapping[str, tuple[float, float]]
    centres: Mapping[str, float] = {}


def wald(fit: Fit, level: float = 0.95) -> Limits:
    found = {} if fit.status == "not-converged" else intervals(fit, "wald", level=level)
    return Limits(level, "standard errors", found)


def at_typical_covariates(fit: Fit) -> str:
    """Return the clause that says at which covariates a report states a fit's estimates."""
    values = [
        f"{name} is {value}"
        if isinstance(value, str)
        else f"{name} is {number(value, 5)} (its mean)"
        for name, value in fit.settings.get("typical_covariates", {}).items()
    ]
    return f", where {listed(values)}" if values else ""


def _shown(fit: Fit, name: str, limits: Limits) -> tuple[str, str]:
    """Write an estimate and its interval, with as many digits as the interval supports."""
    name = typical(name, fit.derived)
    value = limits.centres.get(name, {**fit.parameters, **fit.derived}[name])
    error = fit.standard_errors.get(name, math.nan)
    lower, upper = limits.intervals.get(name, (math.nan, math.nan))
    if error == 0:
        return measured(value, 0), "fixed"
    if math.isfinite(upper - lower):
        error = (upper - lower) / 4
    elif not error > 0:  # only its order of size is known
        error = abs(value)
    return "no limit" if math.isinf(value) else measured(value, error), between(lower, upper, error)


def _phrase(quantity: Quantity, limits: Limits) -> str:
    value, interval = _shown(quantity.fit, quantity.name, limits)
    words = {"fixed": "fixed", "unknown": "no interval"}
    told = words.get(interval, f"{limits.level:.0%} interval {interval}")
    return " ".join(filter(None, [value, quantity.unit, f"({told})"]))


def term_of(fit: Fit, name: str, terms: Mapping[str, Definition]) -> Definition:
    parameter, _, covariate = name.partition(":")
    if not covariate:
        return terms.get(name, Definition(""))
    logged = fit._scales is not None and parameter in fit._scales.positive
    step = f"at {covariate}" if "=" in covariate else f"for each unit of {covariate}"
    return Definition(f"change in {'ln ' * logged}{parameter} {step}")


def _table(block: EstimatesTable, limits: Limits) -> Iterator[Block]:
    fit = block.fit
    values = {**fit.parameters, **fit.derived}
    rows = []
    for name in dict.fromkeys([*block.terms, *fit.parameters]):
        if not math.isnan(values.get(typical(name, values), math.nan)):
            meaning, unit = term_of(fit, name, block.terms)
            rows.append([name, *_shown(fit, name, limits), unit, meaning])
    header = ["", "median" if limits.centres else "estimate", f"{limits.level:.0%} interval"]
    yield without_empty_columns([*header, "unit", "meaning"], rows)
    sentences = [f"Intervals are from {limits.method}."]
    if where := at_typical_covariates(fit):
        sentences.append(f"The estimates are for a typical fish{where}.")
    yield Text(" ".join(sentences))


def resolved(blocks: Iterable[Block], limits_of: Callable[[Fit], Limits] = wald) -> Iterator[Block]:
    """Turn each `Finding` into text and each `EstimatesTable` into a grid, with these intervals."""
    for block in blocks:
        if isinstance(block, Finding):
            pieces = block.pieces
            yield Text(
                "".join(p if isinstance(p, str) else _phrase(p, limits_of(p.fit)) for p in pieces)
            )
        elif isinstance(block, EstimatesTable):
            yield from _table(block, limits_of(block.fit))
        else:
            yield block


def finished(outcome: Outcome) -> Outcome:
    """Make an outcome ready to show, and list every warning of its text among its values."""
    blocks = list(resolved(outcome.blocks))
    warnings = [
        b.text for section in by_section(blocks).values() for b in section if isinstance(b, Caution)
    ]
    values = {**outcome.values, "warnings": list(dict.fromkeys(warnings))}
    return dataclasses.replace(outcome, blocks=blocks, values=values)
