"""ayujax harvest"""

import functools
from collections.abc import Iterator
from typing import Any

import click

from ayujax._errors import InputError
from ayujax._text import number
from ayujax.cli._input import model_from
from ayujax.cli._output import Outcome, delivers, seed_option
from ayujax.report._document import Block, Caution, Grid, Sheet, Text


def _season(
    fit: Any, preset: str | None, given: dict[str, str | None]
) -> tuple[Any, dict[str, Any]]:
    """Day 0 as a date, if it is known, and the start and end as days."""
    import numpy as np

    from ayujax.cli._seasons import day_of

    settings = fit.settings if fit else {"origin": f"{str(preset)[4:8]}-05-01"}
    origin = np.datetime64(settings["origin"]) if "origin" in settings else None
    days = {"start": settings.get("first_day", 61.0), "end": settings.get("last_day", 181.0)}
    for name, text in given.items():
        if text is None:
            continue
        try:
            days[name] = float(text)
        except ValueError:
            if origin is None:
                raise InputError(
                    f"This fit has no calendar. Give --{name} as a day number."
                ) from None
            days[name] = float(
                (day_of(f"--{name}", text, origin, before=False) - origin).astype(float)
            )
    return origin, days


def _policy_rows(policy: Any, origin: Any) -> Iterator[list[Any]]:
    """One row per stock level, at the start, the end and about each whole day."""
    import numpy as np

    times = policy.times
    nearest = np.interp(np.arange(np.ceil(times[0]), times[-1]), times, np.arange(len(times)))
    for i in np.unique([0, *nearest.round().astype(int), len(times) - 1]):
        date = (
            ""
            if origin is None
            else str(origin + int(times[i] + 1e-6 + np.ptp(times) / len(times)))
        )
        columns = policy.stocks, policy.effort[i], policy.value[i], policy.terminal_biomass[i]
        yield from (
            [date, round(float(times[i]), 4), *row] for row in np.column_stack(columns).tolist()
        )


def _simulated(
    fishery: Any, policy: Any, paths: int, seed: int
) -> tuple[list[Block], dict[str, Any]]:
    from ayujax import harvest, report
    from ayujax.report._fits import picture

    seasons = harvest.simulate(fishery, policy, key=seed, paths=paths)
    tallies = {name: getattr(seasons, name) for name in ("catch", "biomass", "eggs")}
    labels = {
        "catch": "weight caught",
        "biomass": "biomass left",
        "eggs": "eggs (800 a gram, half female)",
    }
    rows = [
        [labels[n], t.mean, t.std, *map(t.quantile, (0.05, 0.5, 0.95))] for n, t in tallies.items()
    ]
    panels = {
        n: functools.partial(lambda ax, n: report.plot_tally(tallies[n], labels[n], ax=ax), n=n)
        for n in ("catch", "biomass")
    }
    blocks: list[Block] = [
        Text(
            f"In {paths:,} simulated seasons the stock is gone by the end "
            f"in {seasons.extinction:.0%}."
        ),
        Grid(["", "mean", "std", "5%", "median", "95%"], rows),
        picture(
            "seasons", "Simulated seasons under this policy.", dict(enumerate(panels.values()))
        ),
    ]
    values = {name: tally.statistics() for name, tally in tallies.items()}
    return blocks, {
        "seed": seed,
        "simulation": {"paths": paths, "extinction": seasons.extinction, **values},
    }


def _intervals(
    fishery: Any, cohorts: Any, eta: float, rule: Any
) -> tuple[list[Block], dict[str, Any]]:
    from ayujax import harvest
    from ayujax.fitting._draws import central

    value, biomass, effort, _ = harvest.solve_draws(
        fishery, cohorts, eta=eta, utility=rule, times=1
    ).opening
    draws = {"value": value, "terminal_biomass": biomass, "initial_effort": effort}
    found = {name: central(values, 0.95) for name, values in draws.items()}
    words = Text(f"95% intervals over the {len(value)} draws of the cohort that its fit saved:")
    return [words, Grid(["", "lower", "upper"], [[n, *ends] for n, ends in found.items()])], found


@click.command()
@click.argument("file", required=False, metavar="[FIT.json]")
@click.option("--preset", help="A published cohort, such as hii-2025.")
@click.option("--model", help="Which fit of the file, such as logistic/gamma. By default the best.")
@click.option("--group", help="Which group of the file.")
@click.option(
    "--eta", type=float, help="Worth of biomass left, against biomass caught.  [default: 0.6]"
)
@click.option(
    "--target-biomass", type=float, help="Find the eta that leaves this terminal biomass."
)
@click.option(
    "--psi", default=0.0, show_default=True, help="Shape of the utility: above 0 is optimistic."
)
@click.option(
    "--utility", type=click.Choice(["power", "exponential"]), default="power", show_default=True
)
@click.option(
    "--epsilon", type=float, help="Plan for the lowest weights within this entropy budget."
)
@click.option("--start", help="A date or day number. By default 1 July, or a fit's first date.")
@click.option("--end", help="By default 29 October, or a fit's last date.")
@click.option("--stock", default=4000.0, show_default=True, help="Fish at the start.")
@click.option("--catch", default=40.0, show_default=True, help="Fish taken at a visit.")
@click.option("--max-effort", default=1.0, show_default=True, help="Most visits a day.")
@click.option("--d", default=1e-4, show_default=True, help="Natural catastrophes a day.")
@click.option("--k", default=2e-3, show_default=True, help="Fishing adds k * effort^gamma to that.")
@click.option("--gamma", default=2.0, show_default=True)
@click.option(
    "--kappa", default=1.0, show_default=True, help="Share of the stock a catastrophe takes."
)
@click.option("--dt", type=float, help="Time step in days. Chosen safely by default.")
@click.option("--levels", type=int, help="Steps in the grid of stocks.")
@click.option("--paths", default=20_000, show_default=True, help="Seasons to simulate; 0 for none.")
@seed_option
@delivers
def harvest(
    file: str | None,
    preset: str | None,
    model: str | None,
    group: str | None,
    eta: float | None,
    target_biomass: float | None,
    psi: float,
    utility: str,
    epsilon: float | None,
    start: str | None,
    end: str | None,
    paths: int,
    seed: int,
    **settings: Any,
) -> Outcome:
    """Find the equilibrium harvest policy for a fitted or published cohort."""
    import numpy as np

    from ayujax import harvest, report, spectrum
    from ayujax.report._fits import picture

    cohort, fit, blocks = model_from(
        file, preset, spectrum.Cohort, {"model": model, "group": group}
    )
    if eta is not None and target_biomass is not None:
        raise InputError("Give --eta or --target-biomass, not both.")
    rule = (harvest.PowerUtility if utility == "power" else harvest.ExponentialUtility)(psi)
    origin, season = _season(fit, preset, {"start": start, "end": end})
    if epsilon is not None:
        cohort = spectrum.worst_case(cohort, "lower", epsilon=epsilon).spectrum
    fishery = harvest.Fishery(cohort, **season, **settings)
    if fit and not fit.settings.get("first_day", 0) <= season["start"] < season[
        "end"
    ] <= fit.settings.get("last_day", np.inf):
        blocks.append(
            Caution(
                "The season reaches beyond the dates sampled, where the weights are extrapolated."
            )
        )
    if target_biomass is not None:
        eta = harvest.eta_for(fishery, target_biomass, utility=rule)
    eta = 0.6 if eta is None else eta
    policy = harvest.solve(
        fishery, eta=eta, utility=rule, times=1201 if fishery.levels <= 4000 else 121
    )
    value, biomass, effort, catch = map(float, policy.opening)

    def when(day: float) -> str:
        return f"day {day:g}" + ("" if origin is None else f" ({origin + int(day)})")

    shown = np.unique(np.linspace(0, fishery.levels, 5)[1:].round().astype(int).clip(1))[::-1]
    days = np.unique(np.linspace(0, len(policy.times) - 1, 9)[:-1].round().astype(int))
    maps = ("value", "effort", "terminal_biomass")
    blocks += [
        Text(
            f"{fishery.stock:,.0f} fish from {when(season['start'])} to {when(season['end'])}, "
            f"with eta = {eta:.6g} and the {utility} utility at psi = {psi:g}. "
            "Weights are in the cohort's unit. "
            f"Open at {effort:.3f} visits a day. The expected catch is {number(catch, 6)}, the "
            f"terminal biomass {number(biomass, 6)}, and the value {number(value, 6)}."
        ),
        Grid(
            ["visits a day", *(f"{policy.stocks[j]:,.0f} fish" for j in shown)],
            [
                [
                    when(round(float(policy.times[i]), 1)),
                    *(f"{policy.effort[i, j]:.3f}" for j in shown),
                ]
                for i in days
            ],
        ),
        picture(
            "policy",
            "Value, effort and terminal biomass by day and stock.",
            {
                i: functools.partial(lambda ax, q: report.plot_policy(policy, q, ax=ax), q=q)
                for i, q in enumerate(maps)
            },
        ),
        Sheet(
            "policy",
            ["date", "day", "stock", "effort", "value", "terminal_biomass"],
            _policy_rows(policy, origin),
        ),
    ]
    if utility == "power" and fishery.steps * fishery.levels <= 10**8:
        curve = functools.partial(harvest.trade_off, fishery, utility=rule)
        caption = "Catch against surviving biomass, as eta varies."
        blocks.append(
            picture("trade-off", caption, {0: lambda ax: report.plot_trade_off(curve(), ax=ax)})
        )
    values: dict[str, Any] = {
        "value": value,
        "terminal_biomass": biomass,
        "initial_effort": effort,
        "catch": catch,
    }
    values |= {"eta": eta, "psi": psi, **season, "steps": fishery.steps, "levels": fishery.levels}
    if fit and fit.ensemble is not None and epsilon is None:
        more, values["intervals"] = _intervals(fishery, fit.ensemble, eta, rule)
        blocks += more
    more, simulated = _simulated(fishery, policy, paths, seed) if paths else ([], {})
    return Outcome("Harvest policy", [*blocks, *more], {**values, **simulated})
