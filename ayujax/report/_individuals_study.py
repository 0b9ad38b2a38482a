"""A study of tagged fish in words, tables and figures."""

import functools
from collections.abc import Iterator

from ayujax import report
from ayujax.fitting import preferred
from ayujax.fitting._rivals import MOST_GROUPS_DETAILED
from ayujax.report import _fits
from ayujax.report._document import Block, Heading, Naming, Sheet, Term, Text
from ayujax.report._uncertainty_study import Observed
from ayujax.stochastic._study import FishForecast, Group, Study

_COLUMNS = {"k": "K", "log_likelihood": "log-lik", "aicc": "AICc", "weight": "weight"}


def _units(age: str, mass: str) -> dict[str, str]:
    return {
        "asymptote": mass,
        "spread": "",
        "reveal": f"per {age}",
        "alpha": f"per {age}",
        "t0": age,
        "p": "",
        "measurement": "",
        "sigma": f"per √{age}",
        "jump_rate": f"per {age}",
        "jump_scale": "",
    }


def _figures(group: Group, naming: Naming, suffix: str) -> Iterator[Block]:
    best = preferred(group.fits)
    fish = group.fish
    axes = naming.time.label, naming.size.label
    paths = _fits.labelled(
        report.plot_individuals, *axes, best.model, group.ids, group.age, group.mass
    )
    yield _fits.picture(f"paths{suffix}", f"Tagged fish, and the {best.name} model.", {0: paths})
    most = max(map(len, fish.values()))
    fullest = [name for name, rows in fish.items() if len(rows) == most]
    fullest.sort(key=lambda name: group.mass[fish[name]].max())
    chosen = [fullest[len(fullest) * tenth // 10] for tenth in (1, 5, 9)]
    plot = functools.partial(report.plot_forecast, known=max(1, most - 2))
    panels = {
        f"fish {name}": _fits.labelled(
            plot, *axes, best.model, group.age[fish[name]], group.mass[fish[name]]
        )
        for name in chosen
    }
    caption = "A small, a middling and a large fish, forecast from their earlier weighings."
    yield _fits.picture(f"forecasts{suffix}", caption, panels)


def blocks(study: Study, naming: Naming) -> Iterator[Block]:
    for index, group in enumerate(study.groups[:MOST_GROUPS_DETAILED], 1):
        best = preferred(group.fits)
        sampled = f"{best.n:,} weighings of {best.statistics['fish']:,} fish"
        yield Heading(f"{naming.title(group.label)}: {sampled}")
        choice = f" AICc prefers '{best.name}'." * (len(group.fits) > 1)
        yield Text(f"Each model is named for its environmental noise.{choice}")
        if best.status != "not-converged":
            yield from _figures(group, naming, f"-{index}" * (len(study.groups) > 1))
    if study.at is not None:
        yield Sheet("forecasts", FishForecast._fields, study.forecasts)
        yield Text(
            f"--json and --out hold the forecasts of {len(study.forecasts):,} fish at "
            f"{naming.time.label} {study.at:g}."
        )
    units = _units(naming.time.label, naming.size.label)
    terms = {name: Term("", unit) for name, unit in units.items()}
    yield from _fits.standard(study.fits, terms, naming, _COLUMNS)


def observed(study: Study, naming: Naming) -> dict[str | None, Observed]:
    return {
        g.label: Observed(g.age, g.mass, naming.time.label, naming.size.label) for g in study.groups
    }
