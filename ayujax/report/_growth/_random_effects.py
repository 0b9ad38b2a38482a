"""What a growth report says of groups that differ at random, and of ages that were misread."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ayujax._base._text import listed
from ayujax.fitting import Fit
from ayujax.fitting._random_effects._mixed import MixedOptimum
from ayujax.report._document._blocks import Block, Definition, Finding, Naming, Quantity
from ayujax.report._document._pictures import labelled, picture
from ayujax.report._document._style import COLOURS, axes, legend, scatter
from ayujax.report._growth._analysis import FittedFish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 100


def _groups(fit: Fit) -> str:
    column = fit.settings.get("mixed")
    return f"{fit.settings['groups']:,} groups" + (f" (by {column})" if column else "")


def effect_terms(fit: Fit, naming: Naming) -> dict[str, Definition]:
    vary, terms = fit.settings.get("vary", ()), {}
    for name in vary:
        logged = fit._scales is not None and name in fit._scales.positive
        terms[f"{name}_sd"] = Definition(f"spread of {'ln ' * logged}{name} between groups")
    for one, other in itertools.combinations(vary, 2):
        terms[f"{one}_{other}_correlation"] = Definition("correlation of those between groups")
    return terms | {
        "ageing_cv": Definition("error of one read, as a share of the true age"),
        "age_shape": Definition("shape of the gamma law of true ages"),
        "age_scale": Definition("scale of that law", naming.time.unit),
    }


def effect_findings(fit: Fit) -> Iterator[Block]:
    if fit.status == "not-converged":
        return
    if vary := fit.settings.get("vary"):
        pieces: list[str | Quantity] = []
        for name in vary:
            pieces += [", " * bool(pieces) + f"{name}_sd is ", Quantity(fit, f"{name}_sd")]
        yield Finding(f"That is the typical curve of {_groups(fit)}. Between them, ", *pieces, ".")
    if fit.standard_errors.get("ageing_cv"):
        yield Finding("The fit allows for an ageing CV of ", Quantity(fit, "ageing_cv"), ".")


def _plot_groups(fit: Fit, ax: "Axes") -> "Axes":
    """Plot each group's curve over its own ages, and the population's over them all."""
    optimum, fish = fit._estimation, FittedFish.of(fit)
    assert isinstance(optimum, MixedOptimum)
    scatter(axes(ax), *fish.one_row_per_fish(), "observed")
    level = optimum.mixed.row_levels[0][fish.rows]
    every = np.unique(level)
    shown = every[
        np.linspace(0, len(every) - 1, min(len(every), _MOST_CURVES)).astype(int)
    ].tolist()
    label = "each group" if len(every) <= _MOST_CURVES else f"{_MOST_CURVES} of the groups"
    for group, model in zip(shown, optimum.models_of(shown), strict=True):
        ages = np.linspace(fish.age[level == group].min(), fish.age[level == group].max(), 200)
        ax.plot(ages, model(ages), color=COLOURS[0], lw=0.8, alpha=0.55, label=label)
        label = ""
    ages = np.linspace(fish.age.min(), fish.age.max(), 200)
    (typical,) = optimum.models_of([None])
    ax.plot(ages, typical(ages), color=COLOURS[1], lw=2.6, label="population")
    ax.set_ylim(0, 1.08 * fish.size.max())
    legend(ax, "lower right" if fit.settings["kind"] == "length" else "upper left")
    return ax


def groups_picture(fits: Sequence[Fit], naming: Naming) -> Iterator[Block]:
    """Yield the figure of mixed fits, with a panel for each."""
    labels = naming.time.label, naming.size.label
    panels = {
        fit.group and naming.title(fit.group): labelled(partial(_plot_groups, fit), *labels)
        for fit in fits
        if fit.status != "not-converged"
    }
    caption = "The curve of each group over its own ages, about that of the population."
    if panels:
        yield picture("growth", caption, panels)


def effect_methods(fit: Fit) -> Iterator[str]:
    if vary := fit.settings.get("vary"):
        yield (
            f"{listed(vary)} varied at random between {_groups(fit)}, with a normal law on the log "
            f"scale for a positive parameter{', and with correlations' * (len(vary) > 1)}. The "
            "effects were integrated out by Laplace's approximation."
        )
    if "ageing_cv" in fit.parameters:
        yield (
            "Each read of an age was normal about the true age, with a constant CV. True ages "
            "followed a gamma law, and were integrated out numerically."
        )
