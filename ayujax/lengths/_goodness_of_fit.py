"""The fitted histograms, and how well they agree with the data."""

from typing import NamedTuple

import numpy as np

from ayujax._jax._programs import program
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._likelihood import MOST_FISH, open_edges
from ayujax.lengths._model import SINGLE_CLASSES, YearClasses


@program
def _catch(model: YearClasses, year: np.ndarray, phase: np.ndarray, edges: np.ndarray) -> object:
    return model._mixture.catch(year, phase, edges)  # type: ignore[arg-type]


def fitted_shares(model: YearClasses, data: Histograms) -> np.ndarray:
    """Return the fitted shares of the catch, with the shape (dates, classes, bins).

    The first class is that of the year after the date.
    """
    dates, bins = data.counts.shape
    time = np.pad(data.time, (0, -dates % 4), "edge")
    padding = -bins % 16
    edges = np.pad(open_edges(data), (padding, 0), "edge")
    shares = np.asarray(_catch(model, np.floor(time) - model.year, time % 1, edges))
    return shares[:dates, :, padding:]


def caught_classes(shares: np.ndarray, data: Histograms) -> np.ndarray:
    """Return the years of the classes that were a twentieth of the catch on some date."""
    date, component = np.nonzero(shares[:, :SINGLE_CLASSES].sum(axis=2) > 0.05)
    return np.unique(np.floor(data.time[date]).astype(int) + 1 - component)


class GoodnessOfFit(NamedTuple):
    """How well the fitted histograms agree with the data.

    `weighted` is the log-likelihood in which no date counts for more than `MOST_FISH`.
    """

    log_likelihood: float
    weighted: float
    dispersion: float  # Pearson's χ² a degree of freedom, of the weighted counts
    residuals: np.ndarray


def goodness_of_fit(shares: np.ndarray, data: Histograms, strays: float) -> GoodnessOfFit:
    chance = (1 - strays) * shares.sum(axis=1) + strays / len(data.edges)
    fish = data.counts.sum(axis=1, keepdims=True)
    weight = np.minimum(MOST_FISH / fish, 1)
    terms = data.counts * np.log(chance)
    residuals = (data.counts - fish * chance) / np.sqrt(fish * chance)
    usable = weight * fish * chance >= 1
    dispersion = np.sum((weight * residuals**2)[usable]) / max(usable.sum() - len(fish), 1)
    return GoodnessOfFit(terms.sum(), np.sum(weight * terms), dispersion, residuals)
