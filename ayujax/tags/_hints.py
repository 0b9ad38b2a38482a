"""Hints for the search: where it starts."""

from collections.abc import Collection

import numpy as np

from ayujax.fitting._parameters._spec import Extent, Values
from ayujax.tags._likelihood import Otoliths, Returns


def _without_extremes(rows: Returns) -> Returns:
    """Drop the rare increments that could be errors, and would mislead a regression."""
    low, high = np.quantile(rows.growth, [0.1, 0.9])
    near = np.abs(rows.growth - (low + high) / 2) <= 2.5 * (high - low)
    return Returns._make(column[near] for column in rows)


def _rate(rows: Returns) -> float:
    """Return the mean rate of growth, in length per unit of time."""
    largest = np.quantile(rows.recaptured, 0.95)
    return max(rows.growth.sum(), 1e-3 * largest) / (rows.liberty.sum() or 1)


def extent_of(rows: Returns) -> Extent:
    rows = _without_extremes(rows)
    largest = np.quantile(rows.recaptured, 0.95)
    ends = 0, largest / _rate(rows) / 2, rows.released.min(), largest
    return Extent(*np.reshape(ends, (4, 1)))


def rounding_of(rows: Returns) -> np.ndarray:
    """Return the standard deviation that rounding to the finest recorded step gives a length."""
    lengths = np.unique(np.append(rows.released, rows.recaptured))
    gaps = np.diff(lengths)
    step = gaps[gaps > 1e-9 * lengths[-1]].min(initial=np.inf)
    return np.clip([step / 12**0.5], 1e-4 * np.median(lengths), 1e-2 * np.median(lengths))


def curve(rows: Returns) -> Values:
    """Guess Linf, K and sigma by Fabens' least squares on a grid of K.

    Only curves that level off not far from the fish are tried.
    """
    rows = _without_extremes(rows)
    rows = Returns._make(column[:: 1 + len(column) // 2000] for column in rows)
    size = np.quantile(rows.recaptured, 0.95)
    K = _rate(rows) / size * np.geomspace(0.5, 30, 40)[:, None]
    share = -np.expm1(-K * rows.liberty)
    wanted = rows.growth + rows.released * share
    Linf = np.sum(wanted * share, axis=1) / np.maximum(np.sum(share**2, axis=1), 1e-300)
    Linf = np.maximum(Linf, size / 2)
    errors = np.sqrt(np.mean((wanted - Linf[:, None] * share) ** 2, axis=1))
    best = errors.argmin()
    return {"Linf": Linf[best], "K": K[best, 0], "sigma": max(errors[best], 1e-4 * size)}


def for_francis(guess: Values, reference: np.ndarray, terms: Collection[str]) -> list[Values]:
    g_alpha, g_beta = (guess["Linf"] - reference) * -np.expm1(-min(guess["K"], 3))
    start = {"g_alpha": g_alpha, "g_beta": g_beta, "s": guess["sigma"] / 2, "nu": 0.3}
    start |= {"Linf": guess["Linf"], "K": guess["K"], "m": 0.0, "p": 0.01, "u": 0.3}
    return [{**start, "w": w} for w in ((0.1, 0.43, 0.77) if "season" in terms else (0.0,))]


def for_random_asymptote(guess: Values, rows: Returns, otoliths: Otoliths | None) -> list[Values]:
    Linf = max(guess["Linf"], np.quantile(rows.recaptured, 0.9))
    K = guess["K"] * guess["Linf"] / Linf

    def since_t0(length: np.ndarray) -> np.ndarray:
        return -np.log1p(-np.minimum(length / Linf, 0.95)) / K

    log_age = np.log(since_t0(rows.released))
    start = {"Linf": Linf, "K": K, "Linf_sd": 0.05 * Linf, "measurement": guess["sigma"] / 1.5}
    start |= {"age_median": np.exp(log_age.mean()), "age_spread": max(log_age.std(), 0.05)}
    if otoliths is not None:
        start["t0"] = np.median(otoliths.age - since_t0(otoliths.length))
    return [start]
