"""Whether the fish were sampled as a fit assumes. A check warns only of a clear, large fault."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ayujax._base._text import listed, number
from ayujax._base._types import Json
from ayujax.fitting._likelihood._sample import select
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._search import SearchResult
from ayujax.growth._likelihood._normal import NormalSizes, Predicted, SizeRows
from ayujax.growth._prepare._outliers import CAUSES, SuspectRows, age_bins, named

_NEGLIGIBLE_MISS = {"length": 0.015, "mass": 0.045}  # a miss of the mean, as a share of it
_BIN_WIDTHS = np.outer(10.0 ** np.arange(-2, 4), [1, 2, 2.5, 3, 4, 5]).ravel()


class FittedRows(NamedTuple):
    """The rows of a sample, with what a fit predicts for them and their normal scores."""

    rows: SizeRows
    tally: np.ndarray
    predicted: Predicted
    score: np.ndarray

    @staticmethod
    @np.errstate(all="ignore")
    def of(searched: SearchResult) -> "FittedRows":
        problem = searched.problem
        (sample,) = problem.samples
        predicted = select(problem.row_predictions(searched.best.points.x[None], 0), 0)
        if problem.concentrated:
            sigma = problem.left_out(searched.best.loss)["sigma"]
            predicted = Predicted(predicted, np.log(sigma)[sample.group])
        score = sample.likelihood.scores(predicted, sample.rows)  # type: ignore[attr-defined]
        return FittedRows(sample.rows, sample.weights, predicted, score)


class _AgeClasses(NamedTuple):
    """The fish summed by age, or by runs of ages, in units of the fitted spread."""

    age: np.ndarray
    size: np.ndarray
    fish: np.ndarray
    miss: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    relative: np.ndarray  # the fitted spread, as a share of the size
    kurtosis: float

    @staticmethod
    def of(fitted: FittedRows, log: bool) -> "_AgeClasses":
        rows, tally, (mean, log_sigma, _), score = fitted
        fish = tally * rows.fish
        ages, member = np.unique(rows.age, return_inverse=True)
        if len(ages) > min(150, fish.sum() / 3):
            member = age_bins(ages, np.bincount(member, fish), max(4, fish.sum() / 40))[member]
        counts = np.bincount(member, fish)

        def average(values: np.ndarray) -> np.ndarray:
            return np.bincount(member, fish * values) / counts

        z = score / np.sqrt(rows.fish)
        miss = average(z)
        own = fish * (z - miss[member]) ** 2 + tally * rows.squares * np.exp(-2 * log_sigma)
        squares = np.bincount(member, own)
        freedom = np.bincount(member, tally * rows.freedom) - 1
        size = average(np.exp(mean) if log else mean)
        relative = average(np.exp(log_sigma)) / (1 if log else np.abs(size))
        full = (counts[member] >= 10) & (rows.fish == 1) & (squares[member] > 0)
        scaled = (own / fish / (squares / counts)[member])[full]
        kurtosis = np.average(scaled**2, weights=fish[full]) if full.any() else 3.0
        return _AgeClasses(
            average(rows.age), size, counts, miss, squares, freedom, relative, kurtosis
        )


def _changing_spread(classes: _AgeClasses, sizes: NormalSizes) -> Iterator[Concern]:
    """Warn if the scatter changes with size, by Breusch and Pagan's test.

    The change must also be large: the scatter of the largest third of the fish is compared with
    that of the smallest third.
    """
    _, size, _, _, squares, freedom, _, kurtosis = classes
    total = freedom.sum()
    if sizes.spread == "linear" or total < 20 or np.count_nonzero(freedom) < 3:
        return
    centred = size - freedom @ size / total
    slope = centred @ squares / (squares.sum() / total)
    z = slope / np.sqrt(max(2, kurtosis - 1) * freedom @ centred**2)
    before = np.cumsum(freedom) - freedom
    small, large = before < total / 3, before + freedom > 2 * total / 3
    ratio = np.sqrt(squares[large].sum() / freedom[large].sum())
    ratio /= np.sqrt(squares[small].sum() / freedom[small].sum())
    if abs(z) > 2.55 and 1.3 < ratio ** np.sign(z) < math.inf:
        yield _spread_changes(ratio, z > 0 and sizes.spread == "constant" and not sizes.log)


@concern("changing-spread", "ok")
def _spread_changes(ratio: float, try_cv: bool) -> str:
    more, less = ("largest", "smallest") if ratio > 1 else ("smallest", "largest")
    return (
        f"The spread changes with size: the {more} third of the fish scatter "
        f"{max(ratio, 1 / ratio):.1f} times as much as the {less} third, beyond what the fit "
        f"assumes. Intervals and prediction bands are too narrow for the {more} fish. Use "
        f"--spread {'cv, or --spread ' * bool(try_cv)}linear."
    )


def _lack_of_fit(classes: _AgeClasses, parameters: int, kind: str) -> Iterator[Concern]:
    """Warn if the curve misses the mean sizes at age by more than their own scatter allows.

    This is the F test of lack of fit against pure error, by Paulson's approximation.
    """
    between, within = len(classes.age) - parameters, classes.freedom.sum()
    if between < 1 or within < 5 or not (variance := classes.squares.sum() / within) > 0:
        return
    root = np.cbrt(classes.fish @ classes.miss**2 / between / variance)
    a, b = 2 / 9 / between, 2 / 9 / within
    z = ((1 - b) * root - (1 - a)) / math.sqrt(a + b * root**2)
    sure = (np.abs(classes.miss) - 2 * np.sqrt(variance / classes.fish)) * classes.relative
    matters = sure > _NEGLIGIBLE_MISS[kind]
    if z > 2.6 and matters.any():
        worst = np.argmax(matters * classes.fish * classes.miss**2)
        miss = classes.miss[worst] * classes.relative[worst]
        yield _curve_misses(0.001 if z > 3.1 else 0.005, classes.age[worst], miss)


@concern("lack-of-fit", "ok")
def _curve_misses(p_below: float, age: float, miss: float) -> str:
    return (
        "Lack of fit: the curve misses the mean sizes at age by more than the fish's own scatter "
        f"explains (p < {p_below}). At age {number(age, 3)} the fish are about {abs(miss):.0%} "
        f"{'above' if miss > 0 else 'below'} it, and the standard errors do not allow for that. "
        "Try another --model, such as richards or schnute, or a --covariate."
    )


def _missing_young(optimum: Optimum, youngest: float, largest: float) -> Iterator[Concern]:
    start, error = optimum.values.get("L0", 0), optimum.errors.get("L0", 0)
    if youngest > 0 and error > 0 and start - 2.5 * error > 0.35 * largest:
        yield _large_at_birth(start, start / largest)


@concern("missing-young", "ok")
def _large_at_birth(size: float, share: float) -> str:
    return (
        f"The curve's size at age 0 is {number(size, 3)}, which is {share:.0%} of the largest it "
        "reaches here. Unless the fish are born so large, small young fish are missing from the "
        "sample, so the early growth and K are too slow. Give the gear's limit with --smallest or "
        "--selection, or a known size with --fix L0=X."
    )


@np.errstate(all="ignore")
def assumption_concerns(optimum: Optimum, fitted: FittedRows, kind: str) -> list[Concern]:
    """Check a fit's spread, its shape and its youngest fish, on rows that hold no outliers."""
    sizes = cast(NormalSizes, optimum.likelihood)
    if not (optimum.converged and np.isfinite(fitted.score).all()):
        return []
    classes = _AgeClasses.of(fitted, sizes.log)
    slopes = sum(":" in name for name in optimum.estimated)
    fixed_errors = sum(optimum.errors.get(name) != 0 for name in sizes.names)
    found = list(_changing_spread(classes, sizes))
    found += _lack_of_fit(classes, optimum.k - fixed_errors - slopes, kind)
    if kind == "length" and not slopes:
        found += _missing_young(optimum, fitted.rows.age.min(), classes.size.max())
    return found


_QUOTA_ADVICE = (
    "Ages taken by size bin overstate the asymptote and the spread, often by several standard "
    "errors. Use --stratified with the bins' width, and rows with no age for the fish that were "
    "only measured."
)


def quota_concerns(size: np.ndarray, fish: np.ndarray) -> Iterator[Concern]:
    """Warn of sampling by quota: many size bins hold the same number of fish, and none more."""
    values, member = np.unique(size, return_inverse=True)
    fish = np.bincount(member, fish)
    span = np.ptp(values)
    for width in _BIN_WIDTHS[(span / 200 < _BIN_WIDTHS) & (span / 5 > _BIN_WIDTHS)]:
        for shift in (1e-6, 0.5 + 1e-6):
            bins = (values / width + shift).astype(int)
            counts = np.bincount(bins - bins[0], fish)
            quota = counts.max()
            full = np.flatnonzero(counts == quota)
            if quota < 3 or len(full) < max(5, 0.3 * np.count_nonzero(counts)):
                continue
            covered = int(full[-1] - full[0] + 1)
            chance = math.comb(covered, len(full)) * 0.5 ** (covered - len(full))
            if len(full) >= 0.7 * covered and chance * (6.3 * quota) ** (-len(full) / 2) < 1e-5:
                yield _equal_bins(len(full), width, quota)
                return


@concern("stratified-sample", "ok")
def _equal_bins(bins: int, width: float, quota: float) -> str:
    return (
        f"The sample looks stratified by size: {bins} bins of width {width:g} hold exactly "
        f"{quota:g} fish each. {_QUOTA_ADVICE}"
    )


def share_aged_concerns(size: np.ndarray, aged: np.ndarray, fish: np.ndarray) -> Iterator[Concern]:
    """Warn if the share of fish that were aged depends on size. The file must hold unaged fish."""
    order = np.argsort(size)
    size, aged, fish = size[order], aged[order], fish[order]
    bin_ = age_bins(size, fish * aged, max(15, fish @ aged / 10))
    measured = np.bincount(bin_, fish)
    shares = np.bincount(bin_, fish * aged) / np.maximum(measured, 1)
    overall = fish @ aged / fish.sum()
    if len(shares) < 2 or not 0 < overall < 0.9 or shares.max() < 2 * shares.min():
        return
    if measured @ (shares - overall) ** 2 / (overall * (1 - overall)) > 15 + 2 * len(shares):
        yield _unequal_shares(shares.min(), shares.max())


@concern("stratified-sample", "ok")
def _unequal_shares(least_aged: float, most_aged: float) -> str:
    return (
        f"The sample looks stratified by size: from {least_aged:.1%} to {most_aged:.1%} of the "
        f"fish measured were aged, depending on their size. {_QUOTA_ADVICE}"
    )


class RowLabels(NamedTuple):
    """What to call each row of a sample."""

    numbers: np.ndarray
    word: str

    @staticmethod
    def of(lines: Any, source: np.ndarray) -> "RowLabels":
        if lines is None:
            return RowLabels(source, "index")
        return RowLabels(np.asarray(lines, int)[source], "line")


def outlier_concerns(
    found: Sequence[SuspectRows],
    places: RowLabels,
    words: tuple[str, str],
    name: str,
    pair: tuple[Optimum, Optimum],
) -> Iterator[Concern]:
    """Warn of suspect rows, if they move an estimate or widen the error.

    `pair` holds the fits of the model `name` with those rows, and without them.
    """
    whole, clean = pair
    sizes = cast(NormalSizes, whole.likelihood)
    shown: list[str] = [key for key in ("Linf", "asymptote", "K") if key in whole.errors]
    shown = [key for key in shown or whole.estimated if whole.errors[key] != 0][:2]
    moved = False
    for key in shown:
        noticed = np.fmax(clean.errors[key] / 2, 0.01 * abs(clean.values[key]))
        moved |= abs(whole.values[key] - clean.values[key]) > noticed
    widened = max(whole.values[key] / clean.values[key] for key in sizes.names if key != "nu")
    student = "nu" in sizes.names
    gross = any(each.cause != "unusual" for each in found)
    if not (moved or (gross if student else widened > 1.05)):
        return
    causes: list[Json] = [
        {"cause": cause, "rows": places.numbers[rows], "value": value}
        for rows, cause, value in found
    ]
    rows = sorted(row for each in causes for row in each["rows"])
    kept, dropped = ({key: fit.values[key] for key in shown} for fit in pair)
    yield _outlying(rows, places.word, causes, words, name, kept, dropped, widened, student)


@concern("outlying-rows", "ok")
def _outlying(
    rows: Sequence[int],
    counted_by: str,
    causes: Sequence[Json],
    columns: tuple[str, str],
    model: str,
    with_rows: Mapping[str, float],
    without_rows: Mapping[str, float],
    spread_ratio: float,
    student: bool,
) -> str:
    why = (
        f"{named(each['rows'], counted_by).capitalize()}: "
        + CAUSES[each["cause"]].format(x=columns[0], y=columns[1], value=each["value"])
        for each in causes
    )
    effects = [
        f"{key} {number(without_rows[key], 3)} (not {number(value, 3)})"
        for key, value in with_rows.items()
        if number(without_rows[key], 3) != number(value, 3)
    ] or ["the same estimates"]
    effects += [f"{1 - 1 / spread_ratio:.0%} less spread"] * bool(spread_ratio > 1.05)
    them = "it" if len(rows) == 1 else "them"
    advice = "" if student else ", or use --error student"
    return (
        f"{len(rows):,} outlying row{'s' * (len(rows) > 1)}, kept in the fit. {' '.join(why)} "
        f"Without {them} the {model} fit has {listed(effects)}. Correct or remove {them}{advice}."
    )
