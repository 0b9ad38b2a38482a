"""Blocks that present fits of any model."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from ayujax._base._text import measured
from ayujax.fitting import Fit, preferred
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group, misfit, ranges_in_words
from ayujax.fitting._result._statistics import criterion
from ayujax.fitting._solve._joint import typical
from ayujax.report._document._blocks import (
    Block,
    Caution,
    CsvTable,
    Definition,
    EstimatesTable,
    Finding,
    Heading,
    Naming,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._estimates import at_typical_covariates

Terms = Mapping[str, Definition]
_VERDICTS = {
    "ok": "converged, and the data determine its parameters.",
    "edge": "is on an edge of its model. The curve holds, but a simpler model may do as well.",
    "unidentified": "leaves a parameter undetermined. Use it only within the range of the data.",
    "too-few-data": "rests on too few data to be tested. Add data, or use a simpler model.",
    "not-converged": "did not converge, and gives no estimates.",
}
STATISTICS = {"k": "parameters", "log_likelihood": "log-likelihood", "aicc": "AICc"}


def name_and_group(fit: Fit) -> str:
    return fit.name if fit.group is None else f"{fit.name} ({fit.group})"


def _usable(fit: Fit, value: float) -> float:
    return math.nan if fit.status == "not-converged" else value


def best_fits(fits: Sequence[Fit], most: int = MOST_GROUPS_DETAILED) -> list[Fit]:
    """Return the preferred fit of each of the first groups."""
    return [preferred(rivals) for rivals in list(by_group(fits).values())[:most]]


def comparison(fits: Sequence[Fit], columns: Mapping[str, str]) -> TextTable:
    """Make a table with a row for each fit. `columns` maps statistics to their headings."""

    def cell(fit: Fit, name: str) -> float | str:
        value = _usable(fit, fit.statistics.get(name, math.nan))
        if math.isnan(value) or name not in ("aicc", "paic", "log_likelihood", "weight", "pprob"):
            return value
        return f"{value:.3f}" if name in ("weight", "pprob") else f"{value:.2f}"

    rows = [[fit.name, *(cell(fit, name) for name in columns), fit.status] for fit in fits]
    return TextTable(["model", *columns.values(), "status"], rows)


def estimate(fit: Fit, name: str) -> str:
    """Write an estimate with its standard error in brackets."""
    name = typical(name, fit.derived)
    value = _usable(fit, {**fit.parameters, **fit.derived}.get(name, math.nan))
    error = fit.standard_errors.get(name, math.nan)
    text = measured(value, error)
    return f"{text} ({measured(error, error)})" if error > 0 and text != "-" else text


def _cautions(fits: Sequence[Fit], said: Collection[str] = ()) -> Iterator[Caution]:
    """Yield each distinct warning once, with the models that it applies to."""
    models = defaultdict(list)
    for fit in fits:
        for warning in fit.warnings:
            models[warning].append(fit.name)
    group = "" if fits[0].group is None else f" ({fits[0].group})"
    for warning, names in models.items():
        if warning not in said:
            yield Caution(f"{', '.join(names)}{group}: {warning}")


def _disagreement(best: Fit, naming: Naming) -> Iterator[Block]:
    if estimates := best.settings.get("rival_estimates"):
        where = "" if best.group is None else f" for {naming.title(best.group)}"
        yield Text(
            f"Models with nearly equal support disagree{where}: {ranges_in_words(estimates)}. "
            "The intervals do not allow for the choice of model."
        )


def _trust(best: Fit, naming: Naming) -> Iterator[Block]:
    where = "" if best.group is None else f" for {naming.title(best.group)}"
    verdict = _VERDICTS[best.status]
    if best.status == "ok":
        verdict += " But see the warnings." if best.warnings else " No check found a fault."
    yield Text(f"The {best.name} fit{where} {verdict}")
    label = "" if best.group is None else f"{best.group}: "
    yield from (Caution(label + warning) for warning in best.warnings)


def _ranking(rivals: Sequence[Fit]) -> TextTable:
    ranked = sorted(rivals, key=misfit)
    best = criterion(ranked[0], "aicc")
    rows = []
    for fit in ranked:
        behind = criterion(fit, "aicc") - best
        weight = fit.statistics.get("weight", math.nan)
        cells = ("-", "-") if math.isnan(behind + weight) else (f"{behind:.1f}", f"{weight:.0%}")
        rows.append([fit.name, fit.statistics.get("k", "-"), *cells, fit.status])
    return TextTable(["model", "parameters", "ΔAICc", "weight", "status"], rows)


def _every_estimate(rivals: Sequence[Fit]) -> TextTable:
    rows = []
    for fit in sorted(rivals, key=misfit):
        names = [*fit.parameters, *(name for name in ("L0", "K") if name in fit.derived)]
        rows.append([fit.name, "; ".join(f"{name} {estimate(fit, name)}" for name in names)])
    return TextTable(["model", "estimates (standard errors)"], rows)


def _groups_not_shown(fits: Sequence[Fit]) -> Iterator[Block]:
    groups = list(by_group(fits).values())
    if hidden := [preferred(group) for group in groups[MOST_GROUPS_DETAILED:]]:
        yield Text(
            f"Only the first {MOST_GROUPS_DETAILED} of {len(groups):,} groups are shown. --json "
            "and the files of --out hold them all."
        )
        if flagged := sum(bool(fit.warnings) for fit in hidden):
            yield Caution(f"{flagged:,} of the {len(hidden):,} groups not shown have warnings.")


def standard_blocks(
    fits: Sequence[Fit],
    terms: Terms | Callable[[Fit], Terms],
    naming: Naming,
    statistics: Mapping[str, str] = STATISTICS,
) -> Iterator[Block]:
    """Yield the parts of a report that suit any model: the comparison, estimates and warnings."""
    groups = list(by_group(fits).items())[:MOST_GROUPS_DETAILED]
    by_aicc = False
    for label, rivals in groups:
        best = preferred(rivals)
        heading: list[Block] = [] if label is None else [Heading(naming.title(label))]
        yield from [Section.FINDING, *_disagreement(best, naming)]
        yield from [Section.TRUST, *_trust(best, naming)]
        if best.status != "not-converged":
            title = best.name if label is None else f"{naming.title(label)}: {best.name}"
            own = terms(best) if callable(terms) else terms
            yield from (Section.ESTIMATES, Heading(title), EstimatesTable(best, own))
        if len(rivals) > 1:
            ranks = not math.isnan(criterion(best, "aicc")) and "err" not in best.statistics
            by_aicc |= ranks
            table = (
                _ranking(rivals) if ranks else comparison(sorted(rivals, key=misfit), statistics)
            )
            yield Section.RIVALS
            yield from heading
            yield table
        yield Section.DETAIL
        yield from heading
        yield from (comparison(rivals, statistics), _every_estimate(rivals))
        yield from _cautions(rivals, best.warnings)
    if by_aicc:
        yield Section.RIVALS
        yield Text(
            "ΔAICc is how far a model is behind the best: under 2 is a tie, and over 10 is "
            "decisive. The weight is its share of the support."
        )
    yield from [Section.TRUST, *_groups_not_shown(fits), *csv_tables(fits)]


def csv_tables(fits: Sequence[Fit]) -> Iterator[CsvTable]:
    measures = list(dict.fromkeys(name for fit in fits for name in fit.statistics))
    yield CsvTable(
        "comparison",
        ["group", "model", "n", "status", *measures, "warnings"],
        [
            [f.group, f.name, f.n, f.status]
            + [_usable(f, f.statistics.get(name, math.nan)) for name in measures]
            + [" ".join(f.warnings)]
            for f in fits
        ],
    )
    yield CsvTable(
        "estimates",
        ["group", "model", "status", "quantity", "estimate", "standard_error"],
        [
            [
                f.group,
                f.name,
                f.status,
                name,
                _usable(f, value),
                _usable(f, f.standard_errors[name]),
            ]
            for f in fits
            for name, value in {**f.parameters, **f.derived}.items()
        ],
    )


def describe_fits(fits: Sequence[Fit], naming: Naming) -> Iterator[Block]:
    for fit in best_fits(fits):
        where = "" if fit.group is None else f" for {naming.title(fit.group)}"
        free = [name for name in fit.parameters if fit.standard_errors.get(name) != 0][:3]
        pieces = [piece for name in free for piece in (", ", f"{name} ", Quantity(fit, name))]
        if fit.status != "not-converged":
            yield Finding(
                f"The {fit.name} fit{where} gives ", *pieces[1:], at_typical_covariates(fit), "."
            )
    derived = dict.fromkeys(fits[0].settings.get("derived", ()), Definition("derived"))
    yield from standard_blocks(fits, derived, naming)
