"""Standard errors that allow for the fish of one date being alike."""

from typing import NamedTuple

import numpy as np

from ayujax._programs import program
from ayujax.fitting._result._statistics import covariance_root
from ayujax.fitting._solve._sandwich import Design
from ayujax.fitting._solve._search import Minima, Points, SearchResult, scout
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._model import YearClasses
from ayujax.lengths._observation import MOST_FISH, open_edges

FEWEST_DATES = 4  # to measure how dates differ
ASSUMED_FISH = 30  # that a date is worth if there are fewer
_MOST_CLUSTERS = 48


@program
def _catch(model: YearClasses, year: np.ndarray, phase: np.ndarray, edges: np.ndarray) -> object:
    return model._stock.catch(year, phase, edges)  # type: ignore[arg-type]


def catch(model: YearClasses, data: Histograms) -> np.ndarray:
    """(dates, classes, bins): the fitted shares, with the first class next year's."""
    dates, bins = data.counts.shape
    time = np.pad(data.time, (0, -dates % 4), "edge")
    spare = -bins % 16
    edges = np.pad(open_edges(data), (spare, 0), "edge")
    shares = np.asarray(_catch(model, np.floor(time) - model.year, time % 1, edges))
    return shares[:dates, :, spare:]


class Agreement(NamedTuple):
    """Of the fitted histograms with the data. `weighted` counts no date above `MOST_FISH`."""

    log_likelihood: float
    weighted: float
    dispersion: float  # Pearson's χ² a degree of freedom, of the weighted counts
    residuals: np.ndarray


def agreement(shares: np.ndarray, data: Histograms, strays: float) -> Agreement:
    chance = (1 - strays) * shares.sum(axis=1) + strays / len(data.edges)
    fish = data.counts.sum(axis=1, keepdims=True)
    weight = np.minimum(MOST_FISH / fish, 1)
    terms = data.counts * np.log(chance)
    residuals = (data.counts - fish * chance) / np.sqrt(fish * chance)
    usable = weight * fish * chance >= 1
    dispersion = np.sum((weight * residuals**2)[usable]) / max(usable.sum() - len(fish), 1)
    return Agreement(terms.sum(), np.sum(weight * terms), dispersion, residuals)


class Errors(NamedTuple):
    design: Design
    effect: float  # how many fish are worth one independent fish, on average over the parameters


def errors(searched: SearchResult, data: Histograms) -> Errors:
    """The jackknife over dates, each left out by one Newton step, and never below the curvature's.

    Penalised quantities, such as the size of a class that was hardly seen, add their own doubt.
    """
    dates = len(data.time)
    clusters = min(dates, _MOST_CLUSTERS)
    kept = 1.0 * (np.arange(dates) * clusters // dates != np.arange(clusters)[:, None])
    weights = np.vstack([kept, np.zeros(dates)])
    best = searched.best.points
    free = best.interior[0]
    at = Points.within(np.tile(best.x, (len(weights), 1, 1)), best.lower, best.upper)
    _, _, gradient, curvature, _ = scout(searched.problem.resampled([weights]), at)
    inside = np.ix_(free, free)
    root = covariance_root(searched.best.curvature[0][inside])
    full = np.zeros((1, free.size, free.size))
    if np.isnan(root).any():
        return Errors(Design(full + np.nan, np.array([np.inf])), 1.0)
    # In units of the plain errors, in which the curvature is the identity.
    penalty = root.T @ curvature[-1][inside] @ root
    if dates < FEWEST_DATES:
        worth = np.minimum(data.counts.sum(axis=1), MOST_FISH).mean() / ASSUMED_FISH
        ratio = penalty + worth * (np.eye(len(root)) - penalty)
        effect = worth
        freedom = np.inf
    else:
        left = np.linalg.pinv(root.T @ curvature[:-1, free][..., free] @ root, hermitian=True)
        steps = (root @ left @ root.T @ gradient[:-1, free, None])[..., 0]
        # What leaving dates out costs in fit, against what it would for independent fish.
        effect = np.sum(steps * gradient[:-1, free]) / (len(root) - np.trace(penalty))
        steps = np.linalg.solve(root, (steps - steps.mean(axis=0)).T)
        ratio = penalty + steps @ steps.T * (clusters - 1) / clusters
        freedom = clusters - 1
    values, vectors = np.linalg.eigh(np.nan_to_num(ratio))
    widened = root @ (vectors * np.sqrt(values.clip(1)))
    full[0][inside] = widened
    return Errors(Design(full, np.array([freedom])), float(np.fmax(effect, 1)))


def topped_up(refits: Minima, design: Design, rng: np.random.Generator) -> Minima:
    """Refits with normal noise added wherever they spread less than the jackknife does.

    Reweighting a few dates cannot move the fit in every direction, and moves no penalty.
    """
    if refits.converged.sum() < 2:
        return refits
    x, lower, upper, _ = refits.points
    freedom = max(design.freedom[0], 3)
    root = np.nan_to_num(design.root[0]) / np.sqrt(1 - 2 / freedom)  # the spread of Student's t
    values, vectors = np.linalg.eigh(np.cov(np.linalg.pinv(root) @ x[refits.converged].T))
    lacking = root @ (vectors * np.sqrt((1 - values).clip(0)))
    x = np.clip(x + rng.normal(size=x.shape) @ lacking.T, lower, upper)
    return refits._replace(points=refits.points._replace(x=x))
