"""Whether the fish were sampled as a fit assumes. A check warns only of a clear, large fault."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ayujax._base._text import number
from ayujax._base._types import Json
from ayujax.fitting._likelihood._sample import select
from ayujax.fitting._random_effects._mixed import MixedOptimum, concerns_given_effects
from ayujax.fitting._result._advice import Advice, in_words, tried_by_rivals, untried
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._fit import Fit, with_concerns
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._search import SearchResult
from ayujax.growth._likelihood._general import NO_LIMIT
from ayujax.growth._likelihood._normal import NormalSizes, Predicted, SizeRows
from ayujax.growth._prepare._outliers import age_bins

_NEGLIGIBLE_MISS = {"length": 0.015, "mass": 0.045}  # a miss of the mean, as a share of it
_FLEXIBLE = "richards", "schnute"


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


def _only_by_quota(rows: SizeRows) -> bool:
    """Tell whether fish were aged by size bin, with no size limit and no selective gear."""
    if (caught := rows.caught) is None or caught.share is None:
        return False
    unlimited = (caught.lower <= -NO_LIMIT) & (caught.upper >= NO_LIMIT)
    return bool(unlimited.all() and np.allclose(caught.log_kept, np.log(caught.share)))


class _AgeClasses(NamedTuple):
    """The fish summed by age, or by runs of ages, in units of the fitted spread."""

    age: np.ndarray
    size: np.ndarray
    fish: np.ndarray
    miss: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    relative: np.ndarray  # the fitted spread, as a share of the size
    gap: np.ndarray  # how far the fish are above the curve, as a share of the size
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
        kurtosis = scaled**2 @ fish[full] / fish[full].sum() if full.any() else 3.0
        gap = miss * relative
        if _only_by_quota(rows):  # A quota bends the scores, so weigh the fish by it instead.
            stand_for = 1 / rows.caught.share
            gap = average(stand_for * (rows.value - mean)) / average(stand_for)
            gap /= 1 if log else np.abs(size)
        return _AgeClasses(
            average(rows.age), size, counts, miss, squares, freedom, relative, gap, kurtosis
        )


def _spread_ratio(classes: _AgeClasses) -> float | None:
    """Return the scatter of the largest third of the fish over that of the smallest third.

    It is None unless the change is large, and clear by Breusch and Pagan's test.
    """
    size, squares, freedom = classes.size, classes.squares, classes.freedom
    total = freedom.sum()
    if total < 20 or np.count_nonzero(freedom) < 3:
        return None
    centred = size - freedom @ size / total
    slope = centred @ squares / (squares.sum() / total)
    z = slope / np.sqrt(max(2, classes.kurtosis - 1) * freedom @ centred**2)
    before = np.cumsum(freedom) - freedom
    small, large = before < total / 3, before + freedom > 2 * total / 3
    ratio = np.sqrt(squares[large].sum() / freedom[large].sum())
    ratio /= np.sqrt(squares[small].sum() / freedom[small].sum())
    return float(ratio) if abs(z) > 2.55 and 1.3 < ratio ** np.sign(z) < math.inf else None


def _changing_spread(classes: _AgeClasses, sizes: NormalSizes) -> Iterator[Concern]:
    """Warn if the scatter changes with size. A constant CV is tried about the same curve."""
    if sizes.spread == "linear" or (ratio := _spread_ratio(classes)) is None:
        return
    advice = untried("--spread linear")
    if ratio > 1 and sizes.spread == "constant" and not sizes.log:
        as_cv = classes._replace(squares=classes.squares / classes.size**2)
        advice = {"--spread cv": True} if _spread_ratio(as_cv) is None else advice
    yield _spread_changes(ratio, advice)


@concern("changing-spread", "ok")
def _spread_changes(ratio: float, advice: Advice) -> str:
    more, less = ("largest", "smallest") if ratio > 1 else ("smallest", "largest")
    return (
        f"The spread changes with size: the {more} third of the fish scatter "
        f"{max(ratio, 1 / ratio):.1f} times as much as the {less} third, beyond what the fit "
        f"assumes. Intervals and prediction bands are too narrow for the {more} fish. "
        f"{in_words(advice)}"
    )


def _lack_of_fit(
    classes: _AgeClasses, parameters: int, kind: str, selected: bool
) -> Iterator[Concern]:
    """Warn if the curve misses the mean sizes at age by more than their own scatter allows.

    This is the F test of lack of fit against pure error, by Paulson's approximation.
    """
    between, within = len(classes.age) - parameters, classes.freedom.sum()
    if between < 1 or within < 5 or not (variance := classes.squares.sum() / within) > 0:
        return
    root = np.cbrt(classes.fish @ classes.miss**2 / between / variance)
    a, b = 2 / 9 / between, 2 / 9 / within
    z = ((1 - b) * root - (1 - a)) / math.sqrt(a + b * root**2)
    sure = np.abs(classes.gap) - 2 * np.sqrt(variance / classes.fish) * classes.relative
    matters = sure > _NEGLIGIBLE_MISS[kind]
    if z > 2.6 and matters.any():
        worst = np.argmax(matters * classes.fish * classes.miss**2)
        p_below = 0.001 if z > 3.1 else 0.005
        yield _curve_misses(p_below, classes.age[worst], classes.gap[worst], selected, {})


@concern("lack-of-fit", "ok")
def _curve_misses(p_below: float, age: float, miss: float, selected: bool, advice: Advice) -> str:
    expected = "the size that it predicts for fish selected as these were" if selected else "it"
    return (
        "Lack of fit: the curve misses the mean sizes at age by more than the fish's own scatter "
        f"explains (p < {p_below}). At age {number(age, 3)} the fish are about {abs(miss):.0%} "
        f"{'above' if miss > 0 else 'below'} {expected}, and the standard errors do not allow "
        f"for that. {in_words(advice)}"
    )


def with_advice(fit: Fit, rivals: Sequence[Fit]) -> Fit:
    """Complete a warning of lack of fit with what the other curves made of the same fish."""
    if all(each.code != "lack-of-fit" for each in fit.concerns):
        return fit
    others = untried(*(f"--model {name}" for name in _FLEXIBLE if name != fit.name), "--covariate")
    advice: Json = {"advice": {**others, **tried_by_rivals(fit, rivals, "lack-of-fit")}}
    return with_concerns(
        fit,
        (
            _curve_misses(**c.numbers | advice) if c.code == "lack-of-fit" else c
            for c in fit.concerns
        ),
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
        "sample, so the early growth and K are too slow. "
        + in_words(untried("the gear's limit (--smallest or --selection)", "--fix L0=X"))
    )


def _curve_parameters(optimum: Optimum) -> int:
    """Count the estimated parameters, less those of the error and the slopes of covariates."""
    of_error = cast(NormalSizes, optimum.likelihood).names
    free_errors = sum(optimum.errors.get(name) != 0 for name in of_error)
    return optimum.k - free_errors - sum(":" in name for name in optimum.estimated)


def _is_selected(rows: SizeRows) -> bool:
    return rows.caught is not None and not _only_by_quota(rows)


@np.errstate(all="ignore")
def assumption_concerns(optimum: Optimum, fitted: FittedRows, kind: str) -> list[Concern]:
    """Check a fit's spread, its shape and its youngest fish, on rows that hold no outliers."""
    sizes = cast(NormalSizes, optimum.likelihood)
    if not (optimum.converged and np.isfinite(fitted.score).all()):
        return []
    classes = _AgeClasses.of(fitted, sizes.log)
    found = list(_changing_spread(classes, sizes))
    found += _lack_of_fit(classes, _curve_parameters(optimum), kind, _is_selected(fitted.rows))
    if kind == "length" and all(":" not in name for name in optimum.estimated):
        found += _missing_young(optimum, fitted.rows.age.min(), classes.size.max())
    return found


@concerns_given_effects.register
@np.errstate(all="ignore")
def _checks_given_effects(sizes: NormalSizes, optimum: MixedOptimum, fit: Fit) -> list[Concern]:
    """Check the shape of the curve, and its spread, by how the fish miss their own groups'."""
    if not (optimum.converged and "kind" in fit.settings):
        return []
    fitted, problem = FittedRows.of(optimum.searched), optimum.mixed
    classes = _AgeClasses.of(fitted, sizes.log)
    effects = len(problem.labels) * len(problem.varied.names)  # each takes up a degree of freedom
    used = effects / classes.freedom.sum()
    classes = classes._replace(freedom=classes.freedom * (1 - used))
    of_curve = _curve_parameters(optimum) - len(problem.varied.reported)
    found = _lack_of_fit(classes, of_curve, fit.settings["kind"], _is_selected(fitted.rows))
    advice: Json = {"advice": untried("another --model")}
    # The curve of a small group follows its youngest and oldest fish, which hides their spread.
    spread = _changing_spread(classes, sizes) if used < 0.1 else ()
    return [*spread, *(_curve_misses(**c.numbers | advice) for c in found)]
