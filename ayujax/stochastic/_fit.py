"""Fitting repeated weighings of tagged fish."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import group_rows, observations, parameter
from ayujax._errors import InputError, check_choice
from ayujax._progress import progress_bar
from ayujax._runtime import in_float64, on_cores
from ayujax.fitting._fit import NOT_CONVERGED, Concern, Fit, verdict
from ayujax.fitting._solver import Candidates, Minima, linearise, multistart, select, stack
from ayujax.fitting._statistics import (
    alone,
    covariance_root,
    estimates,
    likelihood_statistics,
    weighed,
)
from ayujax.stochastic import _problem
from ayujax.stochastic._inference import IndividualInference
from ayujax.stochastic._model import IndividualGrowth
from ayujax.stochastic._problem import (
    ENVIRONMENTS,
    ERROR,
    HEAD_START,
    JUMPS,
    NOISE,
    POWER,
    RATE,
    REVEAL,
    SPREAD,
    Fish,
    Likelihood,
    Quantities,
)

_EDGES = {  # what each end of a coordinate means
    RATE: ("growth does not level off", "growth is over at once"),
    HEAD_START: ("t0 is the youngest age", "t0 is far before the youngest age"),
    SPREAD: ("the fish do not differ in their asymptotes", "the asymptotes differ without limit"),
    REVEAL: (
        "the asymptotes keep drifting, as in a random walk",
        "the asymptotes are settled from the start",
    ),
    ERROR: ("no measurement error is seen", "the measurement error is the largest searched"),
    NOISE: ("no environmental noise is seen", "the environmental noise is the largest searched"),
    JUMPS: ("the jumps are rare and large", "all growth comes in jumps (alpha = 0)"),
    POWER: ("p = 1", "p = 30, which is in effect the Gompertz curve"),
}


def _starts(fish: Fish, environment: str, p: float | None, measurement: float | None) -> Candidates:
    lower, upper = _problem.LOWER.copy(), _problem.UPPER.copy()
    held = {
        POWER: p and np.log(p),
        ERROR: measurement and 100 * measurement**2,
        NOISE: 1.0 if environment == "none" else None,
        JUMPS: 0.5 if environment in ("none", "brownian") else None,
    }
    for coordinate, value in held.items():
        if value is not None:
            lower[coordinate] = upper[coordinate] = value

    # The mean curve by a grid search, from which the likelihood takes over.
    power, span = p or 3.0, fish.oldest - fish.youngest
    age, y = ((v[fish.seen])[:: 1 + fish.seen.sum() // 2000] for v in (fish.ages, fish.log_weights))
    rate, head = (
        v.reshape(-1, 1) for v in np.meshgrid(np.geomspace(0.1, 20, 25), np.geomspace(0.005, 5, 25))
    )
    share = ((age - fish.youngest) / span + head) / (1 + head)
    misses = y - np.log(fish.top) - power * np.log(np.expm1(-rate * share) / np.expm1(-rate))
    best = misses.var(axis=1).argmin()
    curve, scatter = (
        (misses[best].mean(), *np.log([rate[best, 0], head[best, 0]])),
        100 * misses[best].var(),
    )
    noises = [(0.8, 0.5, 0.05, 0.02), (0.4, 3.0, 0.05, 0.5)]  # from drift, or from the environment
    x = [
        (
            *curve,
            own * scatter,
            reveal,
            error * scatter,
            noise * scatter / power**2,
            0.7,
            np.log(power),
        )
        for own, reveal, error, noise in noises
    ]
    return Candidates.within(x, lower, upper)


def _shared_miss(fish: Fish, value: Mapping[str, float]) -> float:
    """The largest miss of the mean that an age's sample shows beyond chance, in log weight."""
    ages, member, count = np.unique(fish.ages[fish.seen], return_inverse=True, return_counts=True)
    rate = value["alpha"] + value.get("jump_rate", 0) * value.get("jump_scale", 0)
    curve = value["asymptote"] * (-np.expm1(-rate * (ages - value["t0"]))) ** value["p"]
    ratio = np.exp(fish.log_weights[fish.seen]) / curve[member]
    mean, square = (np.bincount(member, ratio**n) / count for n in (1, 2))
    beyond = (count >= 20) & ((mean - 1) ** 2 > 25 * (square - mean**2) / count)
    return float(np.abs(mean - 1)[beyond].max(initial=0))


def _concerns(best: Minima, fish: Fish, found: Mapping[str, Any]) -> Iterator[Concern]:
    x, lower, upper, _ = best.points
    if not best.converged:
        yield NOT_CONVERGED
    ages = len(np.unique(fish.ages))
    if ages < 4 or (fish.seen.sum(axis=1) > 2).sum() < 10:
        yield Concern(
            "too-few-data",
            "Too few weighings: these models need at least 4 ages, and 10 fish weighed 3 times.",
        )
    value, error = found["parameters"], found["standard_errors"]
    scale = {**value, "t0": fish.oldest - value["t0"]}
    vague = [name for name in value if error[name] > abs(scale[name]) / 2]
    vague += ["asymptote", "alpha"] * bool(x[RATE] <= lower[RATE]) + ["spread", "reveal"] * bool(
        x[REVEAL] <= lower[REVEAL]
    )
    vague += ["reveal"] * bool(x[SPREAD] <= lower[SPREAD]) + [
        n for n in value if n.startswith("jump") and x[NOISE] <= lower[NOISE]
    ]
    if not any(e > 0 for e in error.values()):
        vague = list(value)
    if vague:
        yield Concern(
            "unidentified",
            f"These data cannot identify {', '.join(dict.fromkeys(vague))}. Forecasts within the "
            "ages sampled do not depend much on them. Older fish would settle the asymptote, and "
            "more frequent weighings the sources of noise.",
        )
    if (shared := _shared_miss(fish, value)) > 0.05:
        yield Concern(
            "ok",
            f"At some ages the fish miss the mean curve together, by up to {shared:.0%}. No model "
            "here has effects that all fish share, such as a season, so they inflate the noise "
            "terms and bias forecasts.",
        )
    ends = [
        (i, int(x[i] >= upper[i]))
        for i in _EDGES
        if lower[i] < upper[i] and not lower[i] < x[i] < upper[i]
    ]
    if ends:
        listed = "; ".join(_EDGES[i][end] for i, end in ends)
        yield Concern("edge", f"The best fit is on an edge of the model: {listed}.")


def _fit(
    fish: Fish, environment: str, p: float | None, measurement: float | None
) -> Fit[IndividualGrowth]:
    starts, data = _starts(fish, environment, p, measurement), stack([fish])
    minima = multistart(Likelihood(environment), starts, data, starts.owner, keep=1)
    best = minima.take(0)
    if not np.isfinite(best.loss):
        raise InputError(
            "The likelihood is not finite for these weighings. Check their ages and units."
        )
    values, gradients = select(linearise(Quantities(environment), minima.points, data), 0)
    x, lower, upper, _ = best.points
    moves = (lower < x) & (x < upper)
    root = np.zeros((len(x), moves.sum()))
    root[moves] = covariance_root(best.curvature[moves][:, moves])
    fixed = {name: value for name, value in (("p", p), ("measurement", measurement)) if value}
    order = (
        "asymptote",
        "spread",
        "reveal",
        "alpha",
        "t0",
        "p",
        "measurement",
        "sigma",
        "jump_rate",
        "jump_scale",
    )
    found = estimates(
        values, gradients, root, [name for name in order if name in values], [], fixed
    )
    if not moves[REVEAL]:  # it stands for 0 or infinity, and only seems to move with t0
        found["standard_errors"]["reveal"] = np.nan
    n, likelihood = int(fish.seen.sum()), float(_problem.log_likelihood(best.loss, fish))
    return Fit(
        name=environment,
        model=_problem.build(
            {name: np.asarray(v) for name, v in found["parameters"].items()}, environment
        ),
        n=n,
        statistics={
            **likelihood_statistics(likelihood, int((lower < upper).sum()), n),
            "fish": int(fish.copies.sum()),
        },
        settings={"fixed": fixed},
        _inference=IndividualInference(environment, best.points, fish, found["parameters"], fixed),
        **found,
        **verdict(_concerns(best, fish, found)),
    )


@in_float64
def compare(
    fish: Any,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    models: Sequence[str] = ENVIRONMENTS[:3],
    by: Any = None,
    p: float | None = 3.0,
    measurement: float | None = None,
) -> list[Fit[IndividualGrowth]]:
    """Fit several environments, to each group of `by`. The other arguments are `fit`'s.

    Fits come group by group. Their statistics gain "weight", from AICc within the group.
    """
    if isinstance(models, str) or not models:
        raise InputError("models must be a list of one or more environments.")
    for name in models:
        check_choice("environment", name, ENVIRONMENTS)
    age = observations("age", age)
    mass, ids = observations("mass", mass, rows=len(age), above=0), np.asarray(fish, dtype=object)
    group_rows(ids, len(age), "fish")
    p = p if p is None else float(parameter("p", p, at_least=1))
    if measurement is not None:
        measurement = float(parameter("measurement", measurement, at_least=1e-4))
    groups = {
        label: Fish.of(ids[rows], age[rows], mass[rows])
        for label, rows in group_rows(by, len(age)).items()
    }
    names = list(dict.fromkeys(models))
    jobs, fits = [(data, name) for data in groups.values() for name in names], []
    with progress_bar("Fitting", len(jobs), None) as show:
        for found in on_cores(lambda job: _fit(*job, p, measurement), jobs):
            fits.append(found)
            show(len(fits))
    rivals = (fits[i : i + len(names)] for i in range(0, len(fits), len(names)))
    return [fit for label, each in zip(groups, rivals, strict=True) for fit in weighed(each, label)]


def fit(
    fish: Any,
    age: ArrayLike,
    mass: ArrayLike,
    *,
    model: str = "none",
    p: float | None = 3.0,
    measurement: float | None = None,
) -> Fit[IndividualGrowth]:
    """Fit individual growth with a lognormal asymptote, by maximum likelihood.

    Each fish may have its own ages, and any number of weighings. The parameters are those of
    `IndividualGrowth`, with "asymptote" its mean and "spread" the standard deviation of its log.

    Args:
        fish: The tag of the fish in each row.
        model: The environment: "none", "brownian", "gamma-process" or "compound-poisson".
        p: The exponent, or None to fit it.
        measurement: The standard deviation of ln(recorded/true weight), or None to fit it.
    """
    return alone(compare(fish, age, mass, models=[model], p=p, measurement=measurement)[0])
