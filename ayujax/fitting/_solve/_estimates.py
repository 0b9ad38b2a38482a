"""Estimates and their errors by the delta method, for every group of a solution at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ayujax.fitting._parameters._form import Box
from ayujax.fitting._result._dispersion import dispersions
from ayujax.fitting._result._statistics import covariance_root
from ayujax.fitting._solve._levenberg_marquardt import Points
from ayujax.fitting._solve._problem import Named, Quantities
from ayujax.fitting._solve._search import SearchResult
from ayujax.fitting._solve._slopes import linearise, runaway

Root = Float[np.ndarray, "groups coordinates coordinates"]  # of a covariance


class Estimates(NamedTuple):
    """`values` holds every quantity, and the other arrays those that are `reported`."""

    values: Named
    reported: Sequence[str]
    errors: Float[np.ndarray, "groups reported"]
    runaway: Float[np.ndarray, "groups reported"]
    covariance: Float[np.ndarray, "groups estimated estimated"]
    error_ratios: Float[np.ndarray, "groups reported"]  # of the errors that the curvature gives


def with_slopes(quantities: Quantities, points: Points, box: Box) -> tuple[Named, np.ndarray]:
    names: list[tuple[str, ...]] = []

    def table(x: np.ndarray, group: np.ndarray) -> np.ndarray:
        found = quantities(x, group)
        names.append(found.names)
        return found.table

    values, slopes = linearise(table, points, box)
    return Named(names[0], values), slopes


def freedom_of(searched: SearchResult, n: np.ndarray) -> np.ndarray:
    """Of each group's estimated spread, or else infinite."""
    problem = searched.problem
    free = searched.box.lower < searched.box.upper
    if problem.likelihood.estimates_spread is None:
        of_error = dispersions(searched, n.item())
        return np.where(of_error.any(), n - free[:, ~of_error].sum(axis=1), np.inf)
    of_error = problem.of_the_error(free.shape[1])
    fitted = problem.concentrated or free[:, of_error].any() or not problem.own_parameters()
    if fitted and problem.likelihood.estimates_spread:
        return n - free[:, ~of_error].sum(axis=1)
    return np.full(len(n), np.inf)


def root_of(searched: SearchResult, n: np.ndarray, freedom: np.ndarray) -> Root:
    """From the curvature. A coordinate on a limit does not move."""
    interior = searched.best.points.interior
    moves = interior[:, :, None] & interior[:, None]
    information = np.where(moves, searched.best.curvature, np.eye(interior.shape[1]))
    root = covariance_root(information, 1e-8 if searched.differenced else 1e-13)
    inflation = np.where(np.isinf(freedom), 1, n / np.where(freedom > 0, freedom, np.nan))
    return np.where(interior[..., None], root * np.sqrt(inflation)[:, None, None], 0)


@np.errstate(all="ignore")
def estimates(searched: SearchResult, root: Root, plain: Root) -> Estimates:
    """A quantity has no standard error if it is infinite, if an edge holds it still, or if it
    stopped only at a limit of the search. `plain` is the root that the curvature alone gives."""
    problem, box, best = searched.problem, searched.box, searched.best
    groups, size = best.points.x.shape
    named, slopes = with_slopes(problem.quantities(size, 2 * size * groups), best.points, box)
    held = problem.held()
    values = named.table.copy()
    for name in held.keys() & set(named.names):
        values[:, named.names.index(name)] = held[name]
    estimated = problem.estimated()
    reported = list(dict.fromkeys([*estimated, *problem.form.derived()]))
    columns = [named.names.index(name) for name in reported]
    slopes = slopes[..., columns]
    moving = (root != 0).any(axis=2, keepdims=True)
    along = np.where(moving, slopes, 0).swapaxes(1, 2)
    spread = along @ root
    errors = np.linalg.norm(spread, axis=2)
    error_ratios = errors / np.linalg.norm(along @ plain, axis=2)
    fixed = np.isin(reported, list(held))
    scale = np.where(np.isin(reported, list(problem.positive())), 0, errors)
    signs = runaway(best, box, values[:, columns], slopes, scale) * ~fixed
    spread[~(np.isfinite(errors + values[:, columns]) & (errors > 0)) | (signs != 0)] = np.nan
    spread[:, fixed] = 0
    own = spread[:, : len(estimated)]
    errors = np.linalg.norm(spread, axis=2)
    covariance = own @ own.swapaxes(1, 2)
    return Estimates(Named(named.names, values), reported, errors, signs, covariance, error_ratios)
