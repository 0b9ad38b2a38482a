"""The sentences, tables and figures that report the size and timing of runs."""

import datetime
import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from ayujax._base._text import between, listed, measured
from ayujax.fitting import Fit
from ayujax.fitting._result._concern import messages
from ayujax.fitting._result._fit import arguments_of
from ayujax.fitting._result._rivals import MOST_GROUPS_DETAILED
from ayujax.migration._counts._watches import Hours
from ayujax.migration._run._arguments import WatchArguments
from ayujax.migration._run._fit import Run
from ayujax.migration._run._season import Daily, RunSettings, Season, season_of
from ayujax.report._document import _fits
from ayujax.report._document._blocks import (
    Block,
    Caution,
    CsvTable,
    Definition,
    EstimatesTable,
    Finding,
    Heading,
    Naming,
    Outcome,
    Quantity,
    Section,
    Text,
    TextTable,
)
from ayujax.report._document._pictures import Panel, picture
from ayujax.report._run._figures import plot_correlations, plot_pit, plot_rhythm, plot_run
from ayujax.report._run._methods import methods
from ayujax.report._run._years import over_the_years

_TERMS = {
    "shape": Definition("steadiness of the pulses: their CV is 1/√shape"),
    "memory": Definition("how long a pulse lasts", "hours"),
    "clumping": Definition("brief surges: over m minutes their variance is clumping/m", "minutes"),
    "company": Definition("others in a fish's school"),
    "height": Definition("the top of the run's curve", "fish a day"),
    "peak": Definition("the time of that top, from the season's first midnight", "days"),
    "rise": Definition("the curve's width before its peak", "days"),
    "fall": Definition("the curve's width after its peak", "days"),
    "background": Definition("the rate outside the run, as a share of the height"),
    "scatter": Definition("the standard deviation of the pulses, in ln rate"),
    "jitter": Definition("the noise of single days, as a multiple of the scatter"),
    "tail": Definition("above 0, surges reach further than lulls"),
}
_MOST_IN_WORDS = 3  # seasons that get sentences, beyond which a table says it


def _day(date: np.datetime64, year: bool = False) -> str:
    day = date.astype(datetime.date)
    return f"{day.day} {day:%B}" + f" {day.year}" * year


def _whole(number: float) -> str:
    return f"{round(number):,}" if math.isfinite(number) else "-"


def _share(share: float) -> str:
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.02 else f"{share:.0%}"


def _finding(season: Season) -> Text:
    dates, hours = season.daily.date, season._watches.hours
    when = (
        f"from {_day(dates[0], str(dates[0])[:4] != str(dates[-1])[:4])} to {_day(dates[-1], True)}"
    )
    when += f", {hours}" * (hours.length < 24)
    error = max(season.standard_error, 10)  # no digit finer than a fish
    label = "" if season.group is None else f"{season.group}: "
    if season._is_lower_bound:
        return Text(
            f"{label}At least {_whole(season.lower)} fish passed {when}. The counts cover "
            f"{_share(season.watched)} of that time, and cannot support a total."
        )
    if season.watched >= 1:
        words = f"{_whole(season.total)} fish passed {when}, by a complete count."
    else:
        limits = between(season.lower, season.upper, error)
        size = measured(season.total, error)
        by = "" if season.method == "model" else f", by the {season.method} estimator"
        words = f"About {size} fish ({season.level:.0%} interval {limits}) passed {when}{by}."
    if season.timing:
        first, middle, last = (_day(timing.date) for timing in season.timing.values())
        words += f" A tenth had passed by {first}, half by {middle} and nine tenths by {last}."
    if season.watched < 1 and season.total > 0:
        words += (
            f" {_whole(season.counted)} were counted in {_share(season.watched)} of the time, so "
            f"{_share(season.unseen)} of the total was never seen."
        )
    return Text(label + words)


def _overview(seasons: Sequence[Season]) -> TextTable:
    def cells(season: Season) -> list[str]:
        if season._is_lower_bound:
            return [f"at least {_whole(season.lower)}", *"-----"]
        limits = f"{_whole(season.lower)} to {_whole(season.upper)}"
        return [
            _whole(season.total),
            limits if season.watched < 1 else "all counted",
            *([str(timing.date) for timing in season.timing.values()] or "---"),
            _share(season.unseen),
        ]

    rows = [[season.group, *cells(season)] for season in seasons]
    interval = f"{seasons[0].level:.0%} interval"
    return TextTable(["season", "fish", interval, "10% by", "50% by", "90% by", "never seen"], rows)


def _notes(season: Season) -> list[str]:
    """Return the sentences that bear on how far a season's total can be trusted."""
    words = list(season.notes)
    if season.downstream:
        words.append(
            f"The total is net: {_whole(season._watches.up.sum())} fish were counted going up, and "
            f"{_whole(season.downstream)} going down."
        )
    others = [name for name in season.estimates if name != season.method]
    if others and all(each.code != "unwatched-ends" for each in season._concerns):
        outside = [
            n for n in others if not season.lower <= season.estimates[n].total <= season.upper
        ]
        named = outside or others
        totals = f"{listed(named)} total{'s are' if len(named) > 1 else ' is'}"
        words.append(f"The {totals} {'outside' if outside else 'inside'} the interval.")
    daily = season.daily.total
    if len(daily) > 7 and max(daily[:2].mean(), daily[-2:].mean()) > daily.max() / 10 > 0:
        words.append(
            "Fish were running at an end of these dates, so the whole run is larger. --from and "
            "--to extend the dates."
        )
    words.append("Fish that were missed or misnamed during a count are not allowed for.")
    return words


def _trust(season: Season) -> Iterator[Block]:
    label = "" if season.group is None else f"{season.group}: "
    yield Text(label + " ".join(_notes(season)))
    yield from (Caution(label + warning) for warning in season.warnings)


def _trust_of_many(seasons: Sequence[Season]) -> Iterator[Block]:
    """Give each note once, and each kind of warning once, with the seasons that it applies to."""
    notes: dict[str, list[str]] = {}
    warnings: dict[str, dict[str, str]] = {}
    for season in seasons:
        for note in _notes(season):
            notes.setdefault(note, []).append(season.group or "")
        for each in season._concerns:
            warnings.setdefault(each.code, {}).setdefault(season.group or "", each.message)

    def label(groups: Collection[str]) -> str:
        return "" if len(groups) == len(seasons) else f"{', '.join(groups)}: "

    yield from (Text(label(groups) + note) for note, groups in notes.items())
    for by_group in warnings.values():
        (first, message), *others = by_group.items()
        if len(set(by_group.values())) == 1:
            yield Caution(label(by_group) + message)
        else:
            likewise = ", ".join(group for group, _ in others)
            yield Caution(f"{first}: {message} The like holds for {likewise}, as --detail shows.")
    yield Section.DETAIL
    for season in seasons:
        yield from (Text(f"{season.group}: {warning}") for warning in season.warnings)


def _estimates(season: Season) -> Iterator[Block]:
    level = f"{season.level:.0%} interval"
    if season.watched < 1:
        rows = [
            [
                name,
                _whole(total),
                _whole(error),
                f"{_whole(lower)} to {_whole(upper)}",
                _whole(freedom),
            ]
            for name, (total, error, lower, upper, freedom) in season.estimates.items()
        ]
        yield TextTable(["method", "fish", "standard error", level, "degrees of freedom"], rows)
        for name, other in season._by_method.items():
            if name != season.method and (remarks := [*other.notes, *messages(other.concerns)]):
                yield Text(f"{name.capitalize()}: {' '.join(remarks)}")
    if season.timing:
        dates = [
            [f"{share}%", str(date), f"{earliest} to {latest}"]
            for share, (date, earliest, latest) in season.timing.items()
        ]
        if season.watched < 1:
            yield TextTable(["passed", "by the end of", level], dates)
        peak = int(season.daily.total.argmax())
        size = measured(season.daily.total[peak], max(season.daily.standard_error[peak], 10))
        yield Text(f"The busiest day was {_day(season.daily.date[peak])}, with {size} fish.")


def _pattern(fit: Fit) -> Iterator[Block]:
    yield Finding("Pulses of fish last about ", Quantity(fit, "memory", "hours"), ".")
    if "company" in fit.parameters:
        yield Finding("A fish has ", Quantity(fit, "company"), " others in its school, on average.")
    for name in fit.parameters:
        if name.startswith("rate:"):
            start = f"Each unit of {name[5:]} changes the logarithm of the rate by "
            yield Finding(
                start, Quantity(fit, name), ", beyond what the date and the hour explain."
            )


def _planning(season: Season) -> Iterator[Block]:
    if not season._plans:
        return
    rows = []
    for minutes, hours, first, effort, error in season._plans:
        block = str(Hours(first, hours))
        schedule = block if minutes == 60 else f"{minutes} minutes an hour"
        rows.append([schedule, f"{effort:.3g}", f"{error:.1%}", f"{1.96 * error:.0%}"])
    yield Text("How precise the total of a season like this would be, by schedule of counts:")
    yield TextTable(["counting", "hours a day", "standard error", "95% within ±"], rows)
    if any(plan.minutes == 60 for plan in season._plans):
        yield Text(
            "A block of hours is the busiest of its length. Its error assumes that the daily "
            "rhythm is known, so count the other hours on some days too."
        )


def _diagnostics(season: Season, suffix: str) -> Iterator[Block]:
    if (checked := season._calibration) is None:
        return
    yield Text(
        "Each count was forecast from those before it. If the model is right, the counts' places "
        f"in their forecasts are uniform (Kolmogorov-Smirnov p = {checked.p_value:.2g}) and "
        f"unrelated (correlation {checked.correlations[0]:.2f} from one to the next)."
    )

    panels: list[Panel] = [
        partial(plot_pit, checked.pit),
        partial(plot_correlations, checked.correlations, len(checked.pit)),
    ]
    caption = "Two checks of the forecasts. Most bars should end in the grey."
    if not season._watches.are_daily:
        panels.insert(0, partial(plot_rhythm, season))
        caption = f"The daily rhythm, and {caption[0].lower()}{caption[1:]}"
    yield picture(f"checks{suffix}", caption, dict(enumerate(panels)))


def _daily(season: Season) -> TextTable:
    rows = [
        [str(date), _whole(fish), f"{_whole(lower)} to {_whole(upper)}", _whole(seen), _share(time)]
        for date, fish, _, lower, upper, seen, time in zip(*season.daily, strict=True)
    ]
    return TextTable(
        ["date", "fish", f"{season.level:.0%} interval", "counted", "time watched"], rows
    )


def _csv_tables(seasons: Sequence[Season]) -> Iterator[CsvTable]:
    yield CsvTable(
        "seasons",
        ["group", "method", "total", "standard_error", "lower", "upper", "freedom"],
        [[s.group, name, *total] for s in seasons for name, total in s.estimates.items()],
    )
    yield CsvTable(
        "daily",
        ["group", *Daily._fields],
        [[s.group, *day] for s in seasons for day in zip(*s.daily, strict=True)],
    )


def _blocks(seasons: Sequence[Season]) -> Iterator[Block]:
    detailed = seasons[:MOST_GROUPS_DETAILED]
    yield Section.FINDING
    few = len(seasons) <= _MOST_IN_WORDS
    estimates = Section.ESTIMATES if few else Section.DETAIL
    yield from map(_finding, seasons) if few else [_overview(seasons)]
    caption = "Fish on each day. The dotted lines mark when 10%, 50% and 90% had passed."
    if len(seasons) > 1:
        caption = "Fish on each day of each season, with their intervals."
    yield picture("run", caption, {0: lambda ax: plot_run(detailed, ax=ax)})
    yield Section.TRUST
    yield from chain(*map(_trust, seasons)) if few else _trust_of_many(seasons)
    for number, season in enumerate(detailed, 1):
        heading: list[Block] = [] if season.group is None else [Heading(season.group)]
        yield from [estimates, *heading, *_estimates(season)]
        yield from [Section.DETAIL, *heading]
        yield _daily(season)
        if season.fit:
            yield Heading("The model's parameters")
            yield EstimatesTable(season.fit, _TERMS)
        if season.fit and season.fit.status == "ok":
            yield from [estimates, *_pattern(season.fit), *_planning(season)]
            suffix = f"-{number}" * (len(seasons) > 1)
            checks = Section.DIAGNOSTICS if few else Section.DETAIL
            yield from [checks, *heading, *_diagnostics(season, suffix)]
    by_date = [(s._group_without_year or "", dict(zip(*s.daily[:2], strict=True))) for s in seasons]
    yield from [Section.ESTIMATES, *over_the_years(by_date)]
    yield from _csv_tables(seasons)
    yield Section.METHODS
    yield from map(Text, dict.fromkeys(map(methods, seasons)))


def outcome(result: Run | Season) -> Outcome:
    """Return the whole report of a run, or of one of its seasons."""
    run = Run([result], {}) if isinstance(result, Season) else result
    blocks = [*_blocks(run.seasons), Section.TRUST, *map(Caution, run._all_warnings)]
    values = {"seasons": [season.summary() for season in run.seasons]}
    return Outcome("The run", blocks, values, run.fits)


def describe_fits(fits: Sequence[Fit], naming: Naming) -> list[Block]:
    """Report fits that were made in Python, in full if they still hold their watches."""
    if any(fit._estimation is None or "fixed" in fit.settings for fit in fits):  # or refitted
        return list(_fits.standard_blocks(fits, _TERMS, naming))
    seasons = [
        season_of(arguments_of(fit, WatchArguments).watches, fit.group, RunSettings(), fit)
        for fit in fits
    ]
    return list(_blocks(seasons))
