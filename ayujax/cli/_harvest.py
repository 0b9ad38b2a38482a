"""ayujax harvest"""

from typing import TYPE_CHECKING, Any

import click

from ayujax._errors import InputError
from ayujax.cli._input import date_option, model_from
from ayujax.cli._output import delivers, seed_option
from ayujax.report._document import Outcome

if TYPE_CHECKING:
    from ayujax.harvest._calendar import Calendar


def _day(option: str, text: str, calendar: "Calendar") -> float:
    """A day number, given as one or as a date."""
    try:
        return float(text)
    except ValueError:
        if calendar.origin is None:
            raise InputError(f"This fit has no calendar. Give {option} as a day number.") from None
    from ayujax.spectrum._seasons import day_of

    date = day_of(option, date_option(option, text), calendar.origin, before=False)
    return float((date - calendar.origin).astype(float))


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
@click.option("--levels", type=int, help="Stocks in the policy. More refine a kappa below 1.")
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
    from ayujax import harvest, spectrum
    from ayujax.harvest._calendar import Calendar
    from ayujax.harvest._study import study
    from ayujax.report._harvest_study import blocks

    cohort, fit, source = model_from(
        file, preset, spectrum.Cohort, {"model": model, "group": group}
    )
    if eta is not None and target_biomass is not None:
        raise InputError("Give --eta or --target-biomass, not both.")
    rule = (harvest.PowerUtility if utility == "power" else harvest.ExponentialUtility)(psi)
    calendar = Calendar.of_fit(fit) if fit else Calendar.of_preset(str(preset))
    if start is not None:
        calendar = calendar._replace(start=_day("--start", start, calendar))
    if end is not None:
        calendar = calendar._replace(end=_day("--end", end, calendar))
    draws = fit.ensemble if fit else None
    if epsilon is not None:
        cohort = spectrum.worst_case(cohort, "lower", epsilon=epsilon).spectrum
        draws = None
    found = study(
        harvest.Fishery(cohort, start=calendar.start, end=calendar.end, **settings),
        calendar,
        rule,
        eta=eta,
        target_biomass=target_biomass,
        cohorts=draws,
        paths=paths,
        seed=seed,
    )
    inherited = fit.warnings if fit else ()
    values = found.summary() | {"warnings": [*inherited, *found.warnings]}
    return Outcome("Harvest policy", [*source, *blocks(found)], values)
