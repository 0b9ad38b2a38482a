"""The command `ayujax harvest`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import click
from click.core import ParameterSource

from ayujax._base._errors import InputError
from ayujax.cli._options._output import output_options, seed_option
from ayujax.cli._options._parsing import option_group
from ayujax.cli._options._saved import load_model
from ayujax.cli._options._water import warmer_option
from ayujax.report._document._blocks import Outcome

if TYPE_CHECKING:
    from ayujax.harvest import Stock
    from ayujax.harvest._grid._mesh import ShareOfStock
    from ayujax.harvest._problem._calendar import Calendar
    from ayujax.harvest._problem._daily import ClosedPeriods


_STOCK_OPTIONS = (
    click.option("--stock", default=4000.0, show_default=True, help="Fish at the start."),
    click.option("--stock-error", type=float, help="Its standard error."),
    click.option("--run", metavar="FIT.json", help="Take the stock from a saved migration run."),
    click.option("--run-group", help="Which season of that run."),
    click.option("--survival", type=float, help="Share of those fish alive at the start."),
    click.option("--survival-error", type=float, help="Its standard error."),
)


def _given() -> set[str]:
    """Return the names of the options that the user set."""
    context = click.get_current_context()
    return {n for n in context.params if context.get_parameter_source(n) != ParameterSource.DEFAULT}


@dataclass(frozen=True)
class _StockOptions:
    stock: float
    stock_error: float | None
    run: str | None
    run_group: str | None
    survival: float | None
    survival_error: float | None

    def resolved(self) -> "float | Stock":
        """Return the opening stock as a number, or as a `Stock` if it has errors or a survival."""
        from ayujax.harvest import Stock

        given = _given()
        if self.run and given & {"stock", "stock_error"}:
            raise InputError("Give --run or --stock, not both.")
        if self.run_group and not self.run:
            raise InputError("--run-group chooses a season of --run. Give that too.")
        if self.survival is None and (self.run or self.survival_error):
            raise InputError(
                "Give --survival: the share of the fish counted that are in this fishery at its "
                "start. It is 1 if all are."
            )
        survival = 1.0 if self.survival is None else self.survival
        error = self.survival_error or 0.0
        if self.run:
            return Stock.from_run(
                self.run, survival=survival, survival_error=error, group=self.run_group
            )
        if not given & {"stock_error", "survival"}:
            return self.stock
        return Stock(self.stock, self.stock_error or 0.0, survival=survival, survival_error=error)


def _catch(catch: float, share: float | None) -> "float | ShareOfStock":
    from ayujax._base._checks import parameter
    from ayujax.harvest._grid._mesh import ShareOfStock

    if share is None:
        return catch
    most = parameter("catch", catch if "catch" in _given() else 1e30, above=0)
    return ShareOfStock(parameter("--catch-share", share, above=0, at_most=1), most)


def _max_effort(
    most: float, closed: Sequence[tuple[str, str]], calendar: "Calendar", start: float, end: float
) -> "float | ClosedPeriods":
    from ayujax._base._checks import parameter
    from ayujax.harvest._problem._daily import ClosedPeriods

    if not closed:
        return most
    days = parameter(
        "--closed", [[calendar.day("--closed", x, 0) for x in pair] for pair in closed]
    )
    for (closes, reopens), texts in zip(days, closed, strict=True):
        option = f"--closed {' '.join(texts)}"
        if reopens <= closes:
            raise InputError(f"In {option}, the day of reopening must come after that of closing.")
        if start < end and (reopens <= start or closes >= end):
            season = (calendar.in_words(day, with_year=True) for day in (start, end))
            raise InputError(f"{option} lies outside the season, {' to '.join(season)}.")
    return ClosedPeriods(parameter("max_effort", most, above=0), *days.T)


@click.command()
@click.argument("file", required=False, metavar="[FIT.json]")
@click.option("--preset", help="A published cohort, such as hii-2025.")
@click.option("--model", help="Which fit of the file, such as logistic/gamma. By default the best.")
@click.option("--group", help="Which group of the file.")
@warmer_option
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
@option_group(_StockOptions, "stock_options", _STOCK_OPTIONS)
@click.option("--catch", default=40.0, show_default=True, help="Fish taken at a visit.")
@click.option(
    "--catch-share", type=float, help="A visit takes this share of the stock, up to any --catch."
)
@click.option("--mortality", default=0.0, help="Rate of ordinary natural deaths, per day.")
@click.option("--max-effort", default=1.0, show_default=True, help="Most visits a day.")
@click.option(
    "--closed",
    nargs=2,
    multiple=True,
    metavar="FROM TO",
    help="No fishing from one date or day until another, when it reopens. Repeat for several.",
)
@click.option("--d", default=1e-4, show_default=True, help="Natural catastrophes a day.")
@click.option("--k", default=2e-3, show_default=True, help="Fishing adds k * effort^gamma to that.")
@click.option("--gamma", default=2.0, show_default=True)
@click.option(
    "--kappa", default=1.0, show_default=True, help="Share of the stock a catastrophe takes."
)
@click.option("--dt", type=float, help="Time step in days. Chosen safely by default.")
@click.option("--levels", type=int, help="Stocks in the policy. More lessen any grid error.")
@click.option("--paths", default=20_000, show_default=True, help="Seasons to simulate; 0 for none.")
@click.option("--eggs-per-gram", type=float, help="Fecundity. For a preset it is ayu's 800.")
@click.option("--females", default=0.5, show_default=True, help="Their share of the survivors.")
@click.option("--level", type=click.FloatRange(0.5, 0.99), default=0.95, show_default=True)
@click.option("--brief", is_flag=True, help="Leave out the simple rule and the sensitivities.")
@seed_option
@output_options
def harvest(
    file: str | None,
    preset: str | None,
    model: str | None,
    group: str | None,
    warmer: float | None,
    eta: float | None,
    target_biomass: float | None,
    psi: float,
    utility: str,
    epsilon: float | None,
    start: str | None,
    end: str | None,
    stock_options: _StockOptions,
    catch: float,
    catch_share: float | None,
    max_effort: float,
    closed: tuple[tuple[str, str], ...],
    eggs_per_gram: float | None,
    females: float,
    level: float,
    brief: bool,
    paths: int,
    seed: int,
    **settings: Any,
) -> Outcome:
    """Find the equilibrium harvest policy for a fitted or published cohort."""
    import equinox as eqx

    from ayujax import harvest, spectrum
    from ayujax.harvest._problem._calendar import Calendar
    from ayujax.report._harvest._analysis import HarvestRequest, analyse
    from ayujax.report._harvest._blocks import blocks
    from ayujax.spectrum._under import warmed

    if warmer is not None and preset:
        raise InputError("--warmer needs the fit.json of `ayujax cohort --water`, not a preset.")
    cohort, fit, source = load_model(
        file,
        preset,
        spectrum.Cohort,
        {"model": model, "group": group},
        lambda fit: fit if warmer is None else warmed(fit, warmer),
    )
    if eta is not None and target_biomass is not None:
        raise InputError("Give --eta or --target-biomass, not both.")
    rule = (harvest.PowerUtility if utility == "power" else harvest.ExponentialUtility)(psi)
    calendar = Calendar.of_fit(fit) if fit else Calendar.of_preset(str(preset))
    first = cast(float, calendar.day("--start", start, calendar.start))
    last = cast(float, calendar.day("--end", end, calendar.end))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are reported below
        fishery = harvest.Fishery(
            fit or cohort,
            start=first,
            end=last,
            max_effort=_max_effort(max_effort, closed, calendar, first, last),
            stock=stock_options.resolved(),
            catch=_catch(catch, catch_share),
            **settings,
        )
    if epsilon is not None:
        lightest = spectrum.worst_case(cohort, "lower", epsilon=epsilon).spectrum
        fishery = eqx.tree_at(lambda fishery: fishery.spectrum, fishery, lightest)
    request = HarvestRequest(
        eta, target_biomass, rule, _given(), eggs_per_gram, females, level, brief, paths, seed
    )
    analysis = analyse(fishery, calendar, fit.settings.get("unit", "") if fit else "g", request)
    shown = [*source, *blocks(analysis, fit.warnings if fit else ())]
    return Outcome("Harvest policy", shown, analysis.summary())
