"""A growth study in words, tables and figures."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._text import listed, measured, number
from ayujax.fitting import Fit
from ayujax.fitting._result._optimum import kept_optimum
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, misfit
from ayujax.fitting._solve._joint import JointProblem, typical
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    Definition,
    Finding,
    Heading,
    Naming,
    Picture,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._estimates import at_typical_covariates, term_of
from ayujax.report._document._pictures import Panel, labelled, picture
from ayujax.report._document._style import literal
from ayujax.report._growth._analysis import FittedFish, GrowthAnalysis, GrowthGroup, analyse
from ayujax.report._growth._figures import (
    GroupCurves,
    plot_catch_curve,
    plot_exponents,
    plot_growth,
    plot_quantiles,
    plot_residuals,
    plot_series,
)
from ayujax.report._growth._methods import is_on_the_diagonal, methods
from ayujax.report._growth._random_effects import effect_findings, effect_terms, groups_picture
from ayujax.report._uncertainty._blocks import Observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LEAST_SQUARES_STATISTICS = {"lfss": "LFSS", "paic": "PAIC", "pprob": "pprob"}
_SIGMOID = {
    True: "Its sigmoid test finds S-shaped growth.",
    False: "Its sigmoid test does not show S-shaped growth.",
    None: "Its sigmoid test needs more ages.",
}


def _bends_within_the_data(fit: Fit) -> bool:
    values = {**fit.parameters, **fit.derived}
    turn = values.get(
        typical("inflection_age", values), values.get(typical("ti", values), math.nan)
    )
    age = FittedFish.of(fit).age
    return bool(age.min() <= turn <= age.max())


def _terms(fit: Fit, naming: Naming) -> dict[str, Definition]:
    age, size, rate = naming.time.unit, naming.size.unit, naming.time.per
    spread = "" if fit.settings["error"].startswith("log") else size
    terms = {
        "Linf": Definition("length approached in old age", size),
        "asymptote": Definition("size approached in old age", size),
        "K": Definition("growth coefficient: how fast that is approached", rate),
        "t0": Definition("age at which the curve would be 0", age),
        "ti": Definition("age of fastest growth", age),
        "L0": Definition("size at age 0", size),
        "L1": Definition("size at age t1", size),
        "L2": Definition("size at age t2", size),
        "t1": Definition("first reference age", age),
        "t2": Definition("second reference age", age),
        "C": Definition("strength of the season: at 1, growth stops in winter"),
        "ts": Definition("time of year of fastest growth", age),
        "d": Definition("shape: −1 is von Bertalanffy, 0 Gompertz, 1 logistic"),
        "inflection_age": Definition("age of fastest growth", age),
        "inflection_size": Definition("size at fastest growth", size),
        "a": Definition("exponent of the gain in dm/dt = p·m^a − q·m^b"),
        "b": Definition("exponent of the loss"),
        "p": Definition("rate of gain"),
        "q": Definition("rate of loss"),
        "m0": Definition("size at the youngest age", size),
        "sigma": Definition("spread of fish about the curve", spread),
        "cv": Definition("spread of fish, as a share of their size"),
        "sigma_small": Definition("spread at the smallest size", spread),
        "sigma_large": Definition("spread at the largest size", spread),
        "nu": Definition("Student's degrees of freedom: fewer mean heavier tails"),
    }
    if not _bends_within_the_data(fit):
        del terms["inflection_age"], terms["inflection_size"]
    if is_on_the_diagonal(fit):
        terms["a"] = Definition("exponent in dm/dt = m^a·(p − q·ln m), the equation where a = b")
        terms["b"] = Definition("equal to a")
        terms["p"] = Definition("constant term of that equation")
        terms["q"] = Definition("coefficient of ln m in that equation")
    if fit.name == "schnute":
        terms |= {"a": Definition("rate of the curve", rate), "b": Definition("shape of the curve")}
    return terms | effect_terms(fit, naming)


def _finding(group: GrowthGroup, naming: Naming) -> Finding:
    fit = group.best
    who = "The" if group.label is None else f"For {naming.title(group.label)}, the"
    who += " fish" if "vary" in fit.settings else f" {fit.n:,} fish"  # a fish may have many rows
    if fit.status == "not-converged":
        return Finding(f"{who} could not be fitted.")
    values = {**fit.parameters, **fit.derived}
    top = "Linf" if "Linf" in values else "asymptote"
    unit = naming.size.unit
    if fit.status in ("ok", "edge") and math.isfinite(values.get(typical(top, values), math.inf)):
        pieces: list[str | Quantity] = [f"{who} level off at a {fit.settings['kind']} of "]
        pieces.append(Quantity(fit, top, unit))
        if "K" in values:
            pieces += [", with a growth coefficient K of ", Quantity(fit, "K", naming.time.per)]
        pieces.append(f"{at_typical_covariates(fit)}.")
        if "inflection_age" in values and not _bends_within_the_data(fit):
            pieces.append(" The curve has no inflection within the ages sampled.")
        return Finding(*pieces)
    oldest = group.fish.age.argmax()
    reached = f"{number(group.fish.fitted[0][oldest], 3)} {unit}".strip()
    return Finding(
        f"{who} reach a {fit.settings['kind']} of about {reached} at age "
        f"{group.fish.age[oldest]:g}, the oldest sampled. The fit does not settle the whole curve."
    )


def _findings(groups: Sequence[GrowthGroup], naming: Naming) -> Iterator[Block]:
    told = groups[:MOST_GROUPS_DETAILED]
    for group in told:
        yield _finding(group, naming)
        fit = group.best
        yield from effect_findings(fit)
        for name in [name for name in fit.parameters if ":" in name][:3]:
            if fit.status != "not-converged":
                yield Finding(f"The {term_of(fit, name, {}).meaning} is ", Quantity(fit, name), ".")
    words = [f"--json and --out hold the other {len(groups) - len(told):,} groups."] * (
        len(groups) > len(told)
    )
    if len(groups[0].fits) > 1:
        names = list(dict.fromkeys(group.best.name for group in told))
        words.insert(0, f"Of {len(groups[0].fits)} curves, the data favour {listed(names)}.")
    if any(group.best.warnings for group in groups):
        words.append("Read the warnings before you quote this.")
    if words:
        yield Text(" ".join(words))


def _curves(fit: Fit, label: str, grid: np.ndarray) -> dict[str, np.ndarray]:
    """Return a fit's curves by label.

    With covariates there is a curve for some values of the first, with the others typical.
    """
    problem = kept_optimum(fit).searched.problem
    if fit.status == "not-converged":
        return {}
    if not (isinstance(problem, JointProblem) and fit.settings.get("covariates")):
        return {label: np.asarray(fit.model(grid))}
    (name, column), *others = problem.columns[0].items()
    typical = {key: np.median(c) for key, c in others if c.dtype.kind == "f"}
    levels = np.unique(column)
    if len(levels) > 6:
        levels = np.quantile(column, [0.1, 0.9]) if column.dtype.kind == "f" else levels[:6]
    return {
        f"{label}, {name} {level if isinstance(level, str) else number(level, 3)}": np.asarray(
            fit.model_at(**{name: level}, **typical)(grid)
        )
        for level in levels.tolist()
    }


def series_picture(name: str, caption: str, best_fits: Sequence[Fit], naming: Naming) -> Picture:
    def plot(ax: "Axes") -> "Axes":
        series = []
        for fit in best_fits:
            fish = FittedFish.of(fit)
            grid = np.linspace(fish.age.min(), fish.age.max(), 200)
            label = fit.name if fit.group is None else f"{fit.group}: {fit.name}"
            series.append(GroupCurves(*fish.one_row_per_fish(), grid, _curves(fit, label, grid)))
        return plot_series(series, ax=ax)

    panel = labelled(plot, naming.time.label, naming.size.label)
    return picture(name, caption, {0: panel})


def residual_picture(best_fits: Sequence[Fit], naming: Naming) -> Iterator[Picture]:
    def panel(fish: FittedFish, quantiles: bool) -> Panel:
        def draw(ax: "Axes") -> None:
            repeats = np.ceil(fish.tally * min(1, 2e5 / fish.tally.sum())).astype(int)
            x, score = (np.repeat(column, repeats) for column in (fish.age, fish.fitted[1]))
            if quantiles:
                plot_quantiles(score, ax=ax)
            else:
                plot_residuals(x, score, ax=ax).set_xlabel(literal(naming.time.label))

        return draw

    panels: dict[str, Panel] = {}
    for fit in (fit for fit in best_fits[:4] if fit.status != "not-converged"):
        fish = FittedFish.of(fit)
        which = "" if fit.group is None else f": {fit.group}"
        panels |= {f"Residuals{which}": panel(fish, False), f"Q-Q plot{which}": panel(fish, True)}
    caption = (
        "Left: if the model holds, the bars match the shaded band throughout. Right: the points "
        "then follow the line; ends that bend away from it mean outliers or heavy tails."
    )
    if panels:
        yield picture("residuals", caption, panels, columns=2)


def _screening(group: GrowthGroup, naming: Naming) -> Iterator[Block]:
    if not (screening := group.screening):
        return
    words = [
        f"{naming.title(group.label)}: the screening of Renner-Martin et al. (2019) is "
        f"{'passed' if screening.passes else 'failed'}.",
        *screening.notes,
    ]
    if group.sigmoid:
        words.append(_SIGMOID[group.sigmoid.sigmoid])
    if not math.isnan(p := screening.lognormal_p):
        words.append(
            f"Its test that sizes are lognormal within ages gives W² = "
            f"{screening.cramer_von_mises:.3g}, p {'< 0.001' if p < 0.001 else f'= {p:.2g}'}. "
            "Large or rounded samples fail it over trifles, so go by the Q-Q plot."
        )
    yield Text(" ".join(words))


def _averages(analysis: GrowthAnalysis) -> Iterator[Block]:
    yield from (Section.ESTIMATES, Heading("Size at age, averaged over the models"))
    rows = [
        [
            group.label or "all",
            age,
            *(measured(v, (upper - lower) / 4) for v in (size, lower, upper)),
        ]
        for group in analysis.groups
        for age, size, lower, upper in group.averages
    ]
    yield TextTable(["group", "age", "size", "lower", "upper"], rows)
    for group in analysis.groups:
        if not group.averages:
            yield Text(f"No fit of {group.label or 'these data'} can be ranked or averaged.")


def _detail(groups: Sequence[GrowthGroup], naming: Naming) -> Iterator[Block]:
    def panels(
        plot: Callable[[GrowthGroup, "Axes"], "Axes"], x: str, y: str | None = None
    ) -> dict[str | None, Panel]:
        return {g.label and naming.title(g.label): labelled(partial(plot, g), x, y) for g in groups}

    def rivals(group: GrowthGroup, ax: "Axes") -> "Axes":
        return plot_growth(sorted(group.fits, key=misfit), *group.fish.one_row_per_fish(), ax=ax)

    def catch_curve(group: GrowthGroup, ax: "Axes") -> "Axes":
        return plot_catch_curve(*group.fish.one_row_per_fish(), ax=ax)

    def exponents(group: GrowthGroup, ax: "Axes") -> "Axes":
        return plot_exponents(group.exponents, ax=ax) if group.exponents else ax

    if len(groups[0].fits) > 1 and not groups[0].best.settings.get("covariates"):
        yield Section.RIVALS
        yield picture(
            "rivals",
            "Every curve that was tried.",
            panels(rivals, naming.time.label, naming.size.label),
        )
    if groups[0].exponents:
        caption = "How well the data determine the exponents."
        yield from (Section.DIAGNOSTICS, picture("exponents", caption, panels(exponents, "a", "b")))
    yield Section.DETAIL
    if "lfss" in groups[0].best.statistics:
        yield Text(
            "LFSS is the sum of squares by which a curve misses the means at age. PAIC is a "
            "criterion made from it, and pprob a model's weight by PAIC against its best rival."
        )
    for group in groups:
        yield from _screening(group, naming)
    if groups[0].screening:
        caption = (
            "The catch curve: fish by age. Gaps or humps may mean that sampling was selective."
        )
        yield picture("catch-curve", caption, panels(catch_curve, naming.time.label))


def blocks(analysis: GrowthAnalysis, naming: Naming) -> Iterator[Block]:
    groups = analysis.groups[:MOST_GROUPS_DETAILED]
    best_fits = [group.best for group in groups]
    yield Section.FINDING
    yield from _findings(analysis.groups, naming)
    if "vary" in best_fits[0].settings:
        yield from groups_picture(best_fits, naming)
    else:
        caption = "The fish, and the curve that suits them best."
        yield series_picture("growth", caption, best_fits, naming)
    statistics = _fits.STATISTICS | (
        _LEAST_SQUARES_STATISTICS if "lfss" in best_fits[0].statistics else {}
    )
    yield from _fits.standard_blocks(
        analysis.fits, partial(_terms, naming=naming), naming, statistics
    )
    yield Section.DIAGNOSTICS
    yield from residual_picture(best_fits, naming)
    yield from (Section.METHODS, Text(methods(best_fits, [fit.name for fit in groups[0].fits])))
    yield from _detail(groups, naming)
    if analysis.averaging.ages:
        yield from _averages(analysis)


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    """Describe growth fits. A single fit is spared the sigmoid test, which takes more searches."""
    return list(blocks(analyse(fits, sigmoid=len(fits) > 1), naming))


def observed(best_fits: Sequence[Fit], naming: Naming) -> dict[str | None, Observed]:
    """Return the fish of each group that can have a band: not those with covariates or effects."""
    labels = naming.time.label, naming.size.label
    plain = (fit for fit in best_fits if not any(map(fit.settings.get, ("covariates", "vary"))))
    return {fit.group: Observed(*FittedFish.of(fit).one_row_per_fish(), *labels) for fit in plain}
