"""What a report says of growth that follows the water, beside the calendar's account of it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ayujax._base._text import between, measured
from ayujax._base._types import Json
from ayujax.fitting import Fit, preferred
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED, by_group
from ayujax.fitting._result._statistics import criterion
from ayujax.report._cohort._analysis import has_concern, weighed_fish
from ayujax.report._cohort._figures import _daily
from ayujax.report._document._blocks import (
    Block,
    Caution,
    Finding,
    Naming,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._estimates import wald
from ayujax.report._document._pictures import labelled, picture
from ayujax.report._document._style import COLOURS, DATA, axes, legend, line
from ayujax.spectrum._models._forced import RATIO
from ayujax.spectrum._prepare._seasons import day_in_words
from ayujax.spectrum._under import warmed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLEAR = 2.0  # the lead in AICc from which a model is not merely tied
_RESPONSES = {
    "Q10": ("Water that is 10 °C warmer multiplies the pace of growth by ", "Q10", ""),
    "DegreeDays": ("Growth follows the degree-days above ", "threshold", "°C"),
    "Cardinal": ("Growth is fastest at ", "Topt", "°C"),
}


class SiteFits(NamedTuple):
    """One site under the water's model, under the calendar's, and in warmer water if asked."""

    water: Fit
    calendar: Fit
    warmer: Fit | None


class WaterStudy(NamedTuple):
    """The sites that share one fit."""

    sites: Sequence[SiteFits]
    degrees: float | None

    @property
    def lead(self) -> float:
        """How far the best model of the water is ahead of the best of the calendar, in AICc."""
        return criterion(self.sites[0].calendar, "aicc") - criterion(self.sites[0].water, "aicc")

    @property
    def verdict(self) -> str:
        """Say whether growth follows the "water" or the "calendar", or that this is "unknown"."""
        fit = self.sites[0].water
        if has_concern(fit, "response-unidentified") or math.isnan(self.lead):
            return "unknown"
        if self.lead > _CLEAR:
            return "water"
        lower, upper = wald(fit).intervals.get("Q10", (math.nan, math.nan))
        return "calendar" if lower < 1 < upper else "unknown"

    def summary(self, level: float) -> Json:
        """Return the comparison, and the results in warmer water, as JSON values."""
        fit, calendar, _ = self.sites[0]
        found: Json = {
            "groups": [site.water.group for site in self.sites],
            "model": fit.name,
            "follows": self.verdict,
            "aicc_lead": self.lead,
            "calendar": {"model": calendar.name, **calendar.statistics},
        }
        found["calendar"]["parameters"] = calendar.parameters
        if self.degrees is not None:
            found["warmer"] = [
                {"group": each.group, "degrees": self.degrees, "level": level}
                | {name: each.derived[name] for name in ("last_mean", RATIO)}
                | {"intervals": {n: wald(each, level).intervals[n] for n in ("last_mean", RATIO)}}
                for *_, each in self.sites
                if each is not None
            ]
        return found


def studies(
    fits: Sequence[Fit], calendars: Sequence[Fit], degrees: float | None
) -> list[WaterStudy]:
    """Pair each site's preferred fit with that of the calendar, and gather the sites of a fit."""
    found: dict[tuple[str | None, ...], list[SiteFits]] = {}
    of_calendar = by_group(calendars)
    for label, rivals in by_group(fits).items():
        if (best := preferred(rivals)).status != "not-converged":
            warmer = None if degrees is None else warmed(best, degrees)
            sites = tuple(best.settings.get("sites", [label]))
            found.setdefault(sites, []).append(
                SiteFits(best, preferred(of_calendar[label]), warmer)
            )
    return [WaterStudy(sites, degrees) for sites in found.values()]


def _plot_site(site: SiteFits, ax: "Axes") -> "Axes":
    """Plot the daily means and the fitted means, in front of the temperature."""
    ax, curve = axes(ax), site.water.model.curve
    days, means, _ = _daily(weighed_fish(site.water))
    grid = np.linspace(0, days[-1], 200)
    behind, shown = ax.twinx(), (curve.times >= 0) & (curve.times <= days[-1])
    behind.plot(curve.times[shown], curve.celsius[shown], color=DATA, lw=0.6, alpha=0.6)
    behind.set_ylabel("water (°C)", color=DATA)
    behind.spines[["top", "left"]].set_visible(False)
    ax.set(zorder=1, facecolor="none")
    labels = "by the water", "by the calendar", "in the other water"
    for i, (label, fit) in enumerate(zip(labels, site, strict=True)):
        if fit is not None:
            ax.plot(grid, fit.model.mean(grid), label=label, **line(i))
    ax.plot(days, means, "o", ms=4, mfc="white", mec=COLOURS[-1], label="daily mean")
    ax.set(ylim=(0, None))
    legend(ax, "lower right")
    return ax


def _comparison(study: WaterStudy) -> str:
    lead = abs(study.lead)
    rival = "no fit by the calendar could be ranked against it"
    if not math.isnan(lead):
        side = "behind" if study.lead > 0 else "ahead"
        rival = f"the best fit by the calendar alone is {lead:.1f} {side} in AICc"
    if study.verdict == "unknown":
        return f"These data cannot tell warmth from age, and {rival}."
    if study.verdict == "calendar":
        return f"Growth shows no response to these temperatures, and {rival}."
    alone = " With one series, that rests on the curve's shape being right."
    return f"The water explains growth better: {rival}.{alone * (len(study.sites) == 1)}"


def _last_date(fit: Fit) -> str:
    origin = np.datetime64(fit.settings["origin"]) if "origin" in fit.settings else None
    return day_in_words(origin, fit.settings["last_day"])


def _last_means(study: WaterStudy, naming: Naming, level: float) -> Iterator[Block]:
    """Give the mean on the last date: in warmer water for one site, or in a table for several."""

    def cell(fit: Fit, name: str) -> str:
        error, ends = fit.standard_errors[name], wald(fit, level).intervals[name]
        return f"{measured(fit.derived[name], error)} ({between(*ends, error)})"

    degrees, warmer = study.degrees or 0, study.sites[0].warmer
    change = f"{abs(degrees):g} °C {'cooler' if degrees < 0 else 'warmer'}"
    if len(study.sites) > 1:
        header = [naming.by or "", "last date", f"mean {naming.size.label} ({level:.0%} interval)"]
        rows = [
            [fit.group, _last_date(fit), cell(fit, "last_mean")]
            + [cell(other, name) for name in ("last_mean", RATIO) if other is not None]
            for fit, _, other in study.sites
        ]
        yield TextTable(header + [change, "their ratio"] * (warmer is not None), rows)
    elif warmer is not None:
        yield Finding(
            f"In water {change}, the mean on {_last_date(warmer)} would be ",
            Quantity(warmer, "last_mean", naming.size.unit),
            ", which is ",
            Quantity(warmer, RATIO),
            " times the fitted one.",
        )


def water_blocks(found: Sequence[WaterStudy], naming: Naming, level: float) -> Iterator[Block]:
    for index, study in enumerate(found[:MOST_GROUPS_DETAILED], 1):
        fit, calendar, warmer = study.sites[0]
        where = "" if len(found) == 1 else f"{naming.title(fit.group)}: "
        words, name, unit = _RESPONSES[fit.settings["response"]]
        yield Section.FINDING
        yield Finding(where + words, Quantity(fit, name, unit), f". {_comparison(study)}")
        yield from _last_means(study, naming, level)
        size, sites = f"mean {naming.size.label}", study.sites[:MOST_GROUPS_DETAILED]
        panels = {s.water.group or 0: labelled(partial(_plot_site, s), "day", size) for s in sites}
        caption = f"{where}The fits by the water and by the calendar, over the temperature in grey."
        yield picture("water" + f"-{index}" * (len(found) > 1), caption, panels)
        yield Section.TRUST
        if len(study.sites) > 1:
            yield Text(
                f"{len(study.sites)} sites share the fit that is shown for {fit.group}. It takes "
                "their fish to be alike on day 0, and to differ only by their water."
            )
        if warmer is not None:
            yield Caution(where + warmer.warnings[-1])
        rows = [[f.name, f.statistics["k"], f"{f.statistics['aicc']:.1f}"] for f in (fit, calendar)]
        yield Section.RIVALS
        yield TextTable([f"{where}water or calendar", "parameters", "AICc"], rows)
    yield Section.FINDING
