"""The warnings that counts of migrating fish can draw, each with its code and its sentences."""

from collections.abc import Sequence

from ayujax._base._text import listed
from ayujax.fitting._result._concern import concern

# How a log was read.


@concern("stamps-at-end", "ok")
def stamps_at_end() -> str:
    return (
        "The times fall just before the end of each interval, as in 08:59, and were taken as the "
        "starts of the counts. Is --stamp end meant?"
    )


@concern("shared-stamps", "ok")
def shared_stamps(rows: int) -> str:
    return f"{rows:,} rows share a time stamp with another, and were added to it."


@concern("repeated-rows", "ok")
def repeated_rows(rows: int, fish: float) -> str:
    return (
        f"{rows:,} rows, which hold {fish:,.0f} fish, repeat the time and the count of another, "
        "and were left out. If they are other fish, give --log events."
    )


@concern("fractional-counts", "ok")
def fractional_counts(counts: int) -> str:
    return (
        f"{counts:,} counts are not whole numbers, and were taken as they stand. If they were "
        "expanded or filled in, the interval leaves out the error of that."
    )


@concern("cumulative-counts", "ok")
def cumulative_counts(total: float, last: float) -> str:
    return (
        f"The counts never fall, which is unlike a run. They were added up, to {total:,.0f}. If "
        f"they are running totals, {last:,.0f} fish passed: give the rise from each to the next."
    )


@concern("no-zero-counts", "ok")
def no_zeros() -> str:
    return (
        "No interval has a count of 0. If the logger writes rows only when fish pass, the gaps "
        "are zeros, not missing: give --log events."
    )


@concern("assumed-whole-intervals", "ok")
def assumed_whole(minutes: float, counted: float) -> str:
    span, sample, confirmation = f"{minutes:g} minutes", 10, f"--minutes {minutes:g}"
    if minutes > 1440:
        span, sample, confirmation = f"{minutes / 1440:g} days", 1440, "--log trap"
    return (
        f"Each count was taken to cover all {span} until the next, and they add up to "
        f"{counted:,.0f}. If fish were counted for only part of that time, the totals are far too "
        f"low: with --minutes {sample}, about {counted * minutes / sample:,.0f} passed. "
        f"{confirmation} confirms a full record."
    )


@concern("sampled-counts", "ok")
def looks_sampled() -> str:
    return (
        "The rows look like sampled counts, but were read as every fish that passed, so the "
        "totals may be far too low. Say how long each watch lasted with --minutes or --until."
    )


# The bridge.


@concern("odd-noon", "ok")
def odd_noon(lon: float, noon: float, tz: str) -> str:
    return (
        f"At longitude {lon:g} the sun is highest at about {noon:.0f}:00 in {tz}. Check the time "
        "zone, and that longitudes west of Greenwich are negative."
    )


@concern("skipped-clock-times", "ok")
def skipped_times(tz: str) -> str:
    return (
        f"Some clock times do not exist in {tz}. If the logger ignores daylight saving, name a "
        "fixed zone such as Etc/GMT+5."
    )


@concern("night-passage", "ok")
def night_passage(share: float) -> str:
    return (
        f"{share:.0%} of the fish moved outside daylight. The bridge assumes that none do, and "
        "describes only the rest. `migration run` takes the whole day."
    )


@concern("silent-days", "ok")
def silent_in_bridge(dates: Sequence[str]) -> str:
    return (
        f"No fish on {', '.join(dates[:8])}, between busy days. If the counter was down, name the "
        "outage, so that the days beside it are not read as complete."
    )


@concern("too-few-dates", "too-few-data")
def too_few_days(dates: int, least: int) -> str:
    return f"{dates} days are too few. A bridge needs {least} or more."


@concern("at-search-limit", "edge")
def at_limit(name: str, estimate: float) -> str:
    if name == "sigma":
        return "sigma is at a limit of the search, so the counts do not determine it."
    return (
        f"{name} = {estimate:.3g} is at a limit of the search: this clock cannot follow the shape "
        "of the day. Compare the other clock."
    )


@concern("parameters-unidentified", "unidentified")
def undetermined(names: list[str]) -> str:
    if names == ["sigma"]:
        return "sigma is not identified. Use more days, or busier ones."
    return f"{names[0]} is uncertain by more than a factor of 4. Use more days, or the other clock."


@concern("approximate-likelihood", "ok")
def approximate_likelihood() -> str:
    return (
        "The likelihood is approximate, and with hundreds of fish a day its sigma can be off by a "
        "sixth. Use it to rank models, and the default method for sigma."
    )


@concern("biased-method", "ok")
def biased_method() -> str:
    return "The paper's method gives a biased sigma; the default does not."


# The size of a run.


@concern("silent-days", "ok")
def silent_in_run(dates: Sequence[str]) -> str:
    return (
        f"No fish on {listed(dates)}, between busy days. If the counter was down, name the "
        "--outage: until then they are days with no fish."
    )


@concern("part-of-the-day", "ok")
def part_of_day(watched: str) -> str:
    return (
        f"Counts were made from {watched}, so the total covers those hours alone. Fish that passed "
        "at other hours are not in it."
    )


@concern("unwatched-hours", "ok")
def unwatched_hours(watched: str, asked: str) -> str:
    return (
        f"Counts were made from {watched}, but the total is for {asked}. The daily rhythm in the "
        "other hours is a guess, and the interval cannot allow for how wrong it may be."
    )


@concern("unwatched-ends", "ok")
def unwatched_ends(days: float) -> str:
    return (
        f"{days:.0f} days lie before the first count or after the last. The model "
        "extrapolates their fish, on the assumption that the run rises and falls once. The "
        "agencies' estimators give them none."
    )


@concern("only-a-lower-bound", "unidentified")
def only_a_lower_bound(least: float, peak_unseen: bool) -> str:
    cause = "The run may have peaked outside the counted dates"
    if not peak_unseen:
        cause = "Too much of the run may have passed on days with no count"
    return (
        f"{cause}, so the counts cannot support a total. Quote {least:,.0f} fish as a lower bound: "
        "the model's total and its upper limit are guesses."
    )


@concern("long-counts", "ok")
def long_counts(counts: int) -> str:
    return (
        f"{counts:,} counts last for days. The fish of each were shared evenly among its days, so "
        "the daily passage and the timing are rough."
    )


@concern("high-after-gaps", "ok")
def high_after_gaps(counted: float, total: float) -> str:
    return (
        "The counts after gaps are high, as if a trap had held the fish meanwhile. If so, give "
        f"--log trap, and the total is {counted:,.0f}. If fish passed uncounted in the gaps, it is "
        f"about {total:,.0f}: --log intervals confirms that reading."
    )


@concern("overlapping-counts", "ok")
def overlapping_counts(fish: float) -> str:
    return (
        f"Some counts overlap in time. The time that they share was taken once, which leaves out "
        f"{fish:,.0f} fish. If they are of different banks or lanes, give --by."
    )


@concern("no-fish", "ok")
def no_fish() -> str:
    return "No fish went upstream in any count, so there is no run to model."


@concern("too-few-observations", "too-few-data")
def too_few_counts(n: int) -> str:
    return (
        f"Fish were seen in only {n} of the counts, too few to learn how they vary. The interval "
        "of the total may be too narrow."
    )


@concern("miscalibrated-forecasts", "ok")
def miscalibrated(p_value: float, side: str) -> str:
    return (
        f"The model's forecasts of single counts are not well calibrated (p = {p_value:.1g}): they "
        f"tend to be too {side}. A total from regular samples is scaled to the counts and hardly "
        "suffers, but predictions of long gaps may."
    )


@concern("correlated-errors", "ok")
def correlated_errors(correlation: float) -> str:
    return (
        f"Successive forecast errors have a correlation of {correlation:.2f}, so the model misses "
        "some pattern in time. Compare its total with the agencies' estimators."
    )


@concern("empty-strata", "ok")
def empty_strata(empty: int, strata: int) -> str:
    return (
        f"{empty:,} of {strata:,} strata have no count. The stratified estimator gives them no "
        "fish, so its total is too low by what passed then. The model predicts them."
    )


@concern("single-count-strata", "ok")
def single_count_strata(share: float) -> str:
    return (
        f"{share:.0%} of the strata have one count and so add no variance: the stratified interval "
        "is too narrow. Give fewer --strata."
    )


@concern("filled-days", "ok")
def filled_days(dates: Sequence[str]) -> str:
    return (
        f"The systematic estimator gives {listed(dates)} the mean of the days around. Its interval "
        "does not allow for how much days differ. The model's does."
    )
