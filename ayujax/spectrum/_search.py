"""The global search of a cohort fit, for all groups and models in one batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import assemble
from ayujax._errors import InputError
from ayujax.distributions import Gamma, InverseGamma, LogNormal
from ayujax.fitting._solver import (
    Candidates,
    Minima,
    SumOfSquares,
    linearise,
    minimise,
    multistart,
    select,
)
from ayujax.spectrum._jacobi import JacobiSpectrum
from ayujax.spectrum._problem import (
    EXTRA,
    GROWTH,
    LEVEL,
    LEVELLING,
    SPECTRA,
    SPREAD,
    Curves,
    Description,
    Likelihood,
    Problem,
    Residuals,
)
from ayujax.spectrum._samples import Weighings
from ayujax.spectrum._shares import BertalanffyShare, LogisticShare
from ayujax.spectrum._spectrum import Cohort, SizeSpectrum

CURVES = ("logistic", "von-bertalanffy", "logistic-varying", "jacobi")
LEAST_LEVELLING = 1e-4  # stands for none, and leaves a usable model with a vast asymptote


class Model(NamedTuple):
    curve: str
    spectrum: str
    sigma: float | None

    @property
    def name(self) -> str:
        return f"{self.curve}/{self.spectrum}"

    @property
    def parameters(self) -> tuple[str, ...]:
        extra = {"logistic-varying": ("r1",), "jacobi": ("sigma",)}.get(self.curve, ())
        return ("alpha", "beta", "f0", "r", *extra)


class Survey(NamedTuple):
    """The papers' intensive survey: a row of each group's weighings, and the others' weights."""

    row: np.ndarray
    weighted: bool

    @staticmethod
    def of(data: Weighings, date: Any, weighted: bool) -> "Survey":
        single = data.k * (data.fish == 1) * (data.variance > 0)
        if date is not None:
            single = single * (data.time == np.reshape(date, (-1, 1)))
        if (single.max(axis=1) < 3).any():
            when = "on one date" if date is None else "on the survey date"
            raise InputError(
                f"The papers' method needs at least 3 fish of differing weights, weighed singly "
                f"{when}. Name another survey date, or use the likelihood method."
            )
        return Survey(single.argmax(axis=1), weighted)

    def pick(self, table: np.ndarray) -> np.ndarray:
        return table[np.arange(len(table)), self.row]


def problems(data: Weighings, model: Model, survey: Survey | None) -> Problem:
    groups, fish = len(data.unit), data.k * data.fish
    weight = fish
    if survey and not survey.weighted:  # each date counts once, however many rows it has
        same = data.time[:, :, None] == data.time[:, None, :]
        weight = fish / np.einsum("gij,gj->gi", same, fish)
    return Problem(
        data,
        np.full(groups, model.curve.startswith("logistic")),
        np.full(groups, SPECTRA.index(model.spectrum)),
        survey.pick(data.time) if survey else data.last,
        np.full(groups, np.nan if model.sigma is None else model.sigma),
        weight / weight.sum(axis=1, keepdims=True),
    )


def _starts(data: Weighings, model: Model, survey: Survey | None) -> tuple[np.ndarray, ...]:
    """Points with shape (groups, starts, 5), and their bounds."""
    logistic, fish = model.curve.startswith("logistic"), data.k * data.fish
    lower = np.array([-30, 1e-6 if logistic else 1e-9, LEAST_LEVELLING, 0, np.log(1e-8)])
    upper = np.array([30, 30 if logistic else 1 - 1e-6, 60, 0, np.log(1e4)])
    shapes: list[tuple[float, float]] = [(0.5, 0), (3, 0), (10, 0)]
    if model.curve == "logistic-varying":
        upper[EXTRA], shapes = 1, [*shapes, (1, 0.8), (8, 0.8)]
    elif model.curve == "jacobi" and model.sigma is None:
        upper[EXTRA], shapes = 10, [*shapes, (0.5, 0.1), (3, 0.1)]

    # A weighted line through the log means gives the level, the growth and the spread.
    share, log = fish / fish.sum(axis=1, keepdims=True), np.log(data.mean)
    s = (data.time - data.last[:, None]) / (data.last - data.first)[:, None]
    centre, level = ((share * v).sum(axis=1, keepdims=True) for v in (s, log))
    slope = (share * (s - centre) * log).sum(axis=1) / (share * (s - centre) ** 2).sum(axis=1)
    off_line = log - level - slope[:, None] * (s - centre)
    spread = (data.k * data.fish * (data.log_variance + off_line**2)).sum(axis=1) / data.k.sum(
        axis=1
    )
    x = np.empty((len(slope), len(shapes), 5))
    x[..., LEVEL] = np.minimum(level - slope[:, None] * centre, log.max(axis=1, keepdims=True))
    growth = np.maximum(slope, 0.05)[:, None]
    x[..., GROWTH] = (
        growth
        if logistic
        else np.exp(-growth * (data.last / (data.last - data.first))[:, None] / 3)
    )
    x[..., [LEVELLING, EXTRA]] = shapes
    x[..., SPREAD] = np.log(np.clip(spread, 1e-6, 0.3))[:, None]  # a line's misfit can swamp it
    lower, upper = (np.broadcast_to(bound, x.shape).copy() for bound in (lower, upper))
    if survey:
        mean, variance = survey.pick(data.mean), survey.pick(data.variance)
        for coordinate, value in ((LEVEL, mean), (SPREAD, variance / mean**2)):
            lower[..., coordinate] = upper[..., coordinate] = np.log(value)[:, None]
    return x, lower, upper


def objective(curves: Curves, survey: Survey | None) -> Any:
    return SumOfSquares(Residuals(curves), curves.lanes) if survey else Likelihood(curves)


def search(data: Weighings, models: list[Model], survey: Survey | None) -> tuple[Minima, Problem]:
    """The best point of each model and group, model by model. The models share `Curves`."""
    groups, parts = len(data.unit), []
    for number, model in enumerate(models):
        x, lower, upper = _starts(data, model, survey)
        owner = np.repeat(np.arange(groups) + number * groups, x.shape[1])
        x, lower, upper = (v.reshape(-1, 5) for v in (x, lower, upper))
        parts.append(Candidates.within(x, lower, upper, owner))
    each = [problems(data, model, survey) for model in models]
    together = Problem(
        select(data, np.tile(np.arange(groups), len(models))),
        *(np.concatenate(field) for field in list(zip(*each, strict=True))[1:]),
    )
    starts = Candidates.join(parts)
    loss = objective(Curves(models[0].curve == "jacobi"), survey)
    if not survey:  # the curve first, or a heavy tail can explain away a poor start's misfit
        held = np.arange(5) == SPREAD
        lower, upper = (np.where(held, starts.x, bound) for bound in starts[1:3])
        settled = minimise(
            loss, Candidates(starts.x, lower, upper, starts.owner), together, iterations=6
        )
        starts = starts._replace(x=settled.points.x)
    return multistart(loss, starts, together, starts.owner, keep=1), together


def build(model: Model, value: Mapping[str, Any]) -> Cohort:
    """The module with these values, which the search has kept within their limits."""
    alpha, beta, f0, r, r1, sigma = (value[n] for n in ("alpha", "beta", "f0", "r", "r1", "sigma"))
    law: Any = assemble(LogNormal, median=beta, sigma=alpha)
    if model.spectrum != "lognormal":
        law = assemble(Gamma if model.spectrum == "gamma" else InverseGamma, alpha=alpha, beta=beta)
    if model.curve == "jacobi":
        return assemble(JacobiSpectrum, asymptote=law, f0=f0, r=r, sigma=sigma)
    curve: Any = assemble(BertalanffyShare, f0=f0, r=r)
    if model.curve != "von-bertalanffy":
        curve = assemble(LogisticShare, f0=f0, r=r, r1=r1)
    return assemble(SizeSpectrum, asymptote=law, curve=curve)


def match_total_variance(best: Minima, problem: Problem, survey: Survey) -> Minima:
    """Give K only the part of the survey's variance that the Jacobi noise does not explain."""
    (_, predicted, _), _ = linearise(Description(Curves(True)), best.points, problem, lanes=4)
    row = np.resize(survey.row, len(predicted))
    observed, both = (
        np.exp(best.points.x[:, SPREAD]),
        np.exp(predicted[np.arange(len(row)), 1, row]),
    )
    rest = (1 + observed) ** 2 / (1 + both) - 1
    if (rest <= 0).any():
        raise InputError(
            "The noise alone gives more spread than the survey shows. Prescribe a smaller sigma, "
            "or use the likelihood method."
        )
    for array in best.points[:3]:
        array[:, SPREAD] = np.log(rest)
    return best
