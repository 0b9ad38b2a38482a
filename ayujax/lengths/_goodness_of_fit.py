"""The fitted histograms, and how well they agree with the data."""

from typing import NamedTuple

import numpy as np

from ayujax._jax._programs import program
from ayujax.lengths._histograms import Histograms
from ayujax.lengths._likelihood import MOST_FISH, open_edges
from ayujax.lengths._model import YearClasses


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
    """`weighted` is the log-likelihood in which no date counts for more than `MOST_FISH`."""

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
