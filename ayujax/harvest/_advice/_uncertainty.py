"""The uncertainty of the cohort and of the opening stock, carried through to the results."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ayujax._jax._random_keys import Key, generator
from ayujax._math._linear import covariance_root
from ayujax.fitting import Fit, bootstrap
from ayujax.fitting._inference._draws import Draws
from ayujax.harvest._advice._draws import thinned_tables
from ayujax.harvest._advice._sensitivity import (
    Response,
    WeightTables,
    parameter_names,
    parameter_paths,
    table_derivatives,
)
from ayujax.harvest._grid._mesh import COARSE_LEVELS, MeshLayout
from ayujax.harvest._problem._fishery import Fishery, coarsened, fit_of, stock_of
from ayujax.harvest._scheme._inputs import SchemeInputs
from ayujax.harvest._scheme._policy import Opening
from ayujax.harvest._scheme._run import run_many
from ayujax.harvest._scheme._solve import (
    check_finite,
    inputs_of,
    plan_opening,
)
from ayujax.spectrum import Cohort

_MOST_CELLS = 4e8  # in all the draws together, beyond which they are solved coarsely
_WINSORISED_NORMAL = 0.9556  # the standard deviation of a standard normal clipped at ±1.96


class OpeningDraws(NamedTuple):
    """The opening results by draw: with all that is uncertain, and with one source at a time.

    A source that is taken as exact is None.
    """

    draws: Opening
    of_stock: Opening | None
    of_growth: Opening | None


def covariance_of(fishery: Fishery) -> np.ndarray | None:
    """Return the covariance of the cohort's leaves, or None if its fit has none to use.

    A parameter that is held on an edge of the model has no variance.
    """
    fit = fit_of(fishery)
    if fit is None or not fit.covariance.size:
        return None
    fitted = list(fit.parameters)
    # A fit names the parameters of a nested curve by their paths within it.
    paths = (path.removeprefix(".curve.") for path in parameter_paths(fishery.spectrum))
    pairs = zip(paths, parameter_names(fishery.spectrum), strict=True)
    names = [path if path in fitted else name for path, name in pairs]
    if {"p", "q"} <= set(fitted) - set(names):  # A Pütter curve stores other numbers than these.
        return None

    def is_held(name: str) -> bool:
        on_edge = fit.status == "edge" or fit.parameters[name] == 0
        return on_edge and math.isnan(fit.standard_errors[name])

    moving = [name for name in names if name in fitted and not is_held(name)]
    rows = [names.index(name) for name in moving]
    own = [fitted.index(name) for name in moving]
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(rows, rows)] = fit.covariance[np.ix_(own, own)]
    return covariance if moving and np.isfinite(covariance).all() else None


def _by_delta_method(
    fishery: Fishery,
    inputs: SchemeInputs,
    covariance: np.ndarray,
    rng: np.random.Generator,
    draws: int,
) -> WeightTables:
    """Draw tables of weights by the delta method, on their logarithms.

    Those are nearly linear in the parameters even where the weights are not.
    """
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1)
    root = covariance_root(covariance / np.outer(safe, safe))
    half = rng.normal(size=(-(-draws // 2), len(scale)))
    scales = getattr(fit_of(fishery), "_scales", None)
    if scales and math.isfinite(scales.freedom):
        half *= np.sqrt(scales.freedom / rng.chisquare(scales.freedom, (len(half), 1)))
    shifts = np.vstack([half, -half])[:draws] @ root.T * scale

    def drawn(table: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        change = np.tensordot(shifts, slopes[: len(scale)], 1) / np.where(table > 0, table, 1)
        return table * np.exp(change.clip(-20, 20))

    tables = jax.device_get((inputs.mean_weights, inputs.nodes))
    return jax.tree.map(drawn, tables, table_derivatives(fishery, inputs.utility))


def cohort_tables(
    fishery: Fishery, inputs: SchemeInputs, cohorts: Draws | Cohort | None, draws: int, key: Key
) -> WeightTables | None:
    """Draw tables of weights for an uncertain cohort, or return None if it has no known error.

    The draws come from the first of these that exists: `cohorts`, the draws saved with the fit, its
    covariance, and a new bootstrap.
    """
    fit: Fit | None = fit_of(fishery)
    if cohorts is None and fit is not None:
        cohorts = fit.ensemble
    if cohorts is None and (covariance := covariance_of(fishery)) is not None:
        return _by_delta_method(fishery, inputs, covariance, generator(key, 4), draws)
    if cohorts is None and fit is not None and fit._estimation is not None:
        cohorts = bootstrap(fit, draws=draws, key=key)
    return None if cohorts is None else jax.device_get(thinned_tables(cohorts, inputs, draws))


def _openings(
    fishery: Fishery, inputs: SchemeInputs, tables: WeightTables, stocks: np.ndarray, draws: int
) -> np.ndarray:
    """Return the opening results, in one row for each of the tables and stocks."""
    scheme, schedule = plan_opening(fishery, inputs, stocks.max())
    if draws * fishery.steps * scheme.cells > _MOST_CELLS:
        fishery = coarsened(fishery)
        inputs = inputs_of(fishery, inputs.eta, inputs.utility)
        scheme, schedule = plan_opening(fishery, inputs, stocks.max())
    if scheme.uses_mesh:
        layout = MeshLayout(1, COARSE_LEVELS, bool(fishery.kappa == 1))
        scheme = dataclasses.replace(scheme, layouts=(layout,))
    settings = inputs.settings._replace(stock=cast(Array, stocks))
    inputs = inputs._replace(mean_weights=tables[0], nodes=tables[1], settings=settings)
    varies = inputs.mask("mean_weights", "nodes")
    varies = varies._replace(settings=varies.settings._replace(stock=True))
    _, solution = run_many(scheme, inputs, varies, schedule)
    check_finite(solution)
    return np.array([getattr(solution, name)[:, 0, -1] for name in Opening._fields]).T


def opening_draws(
    fishery: Fishery,
    inputs: SchemeInputs,
    opening: Opening,
    tables: WeightTables | None,
    draws: int,
    key: Key,
) -> OpeningDraws | None:
    """Return the opening results of each draw's own equilibrium, or None if nothing is uncertain.

    The draws may be solved more coarsely than `opening` was. So the estimate is solved with them,
    and all are corrected by what that changes.
    """
    stock = stock_of(fishery)
    if tables is None and not stock.spreads:
        return None
    draws = draws if tables is None else len(tables[0])
    own = jax.device_get((inputs.mean_weights, inputs.nodes))

    def estimate(copies: int) -> tuple[WeightTables, np.ndarray]:
        return jax.tree.map(lambda x: np.stack([x] * copies), (own, stock.opening))

    own_tables, own_stocks = estimate(draws)
    stocks = stock.sample(generator(key, 5), draws)
    sets = [(own_tables if tables is None else tables, stocks)]
    if tables is not None and stock.spreads:
        sets += [(own_tables, stocks), (tables, own_stocks)]
    every = jax.tree.map(lambda *parts: np.concatenate(parts), estimate(1), *sets)
    found = _openings(fishery, inputs, every[0], every[1], draws)
    # An error in proportion for results smaller than the estimate, and a constant one beyond it.
    share = np.minimum(found / np.where(found[0] > 0, found[0], np.inf), 1)
    found += share * (np.array(opening, float) - found[0])
    effort = Opening._fields.index("effort")
    found[:, effort] = found[:, effort].clip(0, inputs.settings.max_effort)
    both, *alone = (Opening(*part.T) for part in np.split(found[1:], len(sets)))
    if alone:
        return OpeningDraws(both, *alone)
    return OpeningDraws(both, both, None) if tables is None else OpeningDraws(both, None, both)


def error_sources(fishery: Fishery, spread: OpeningDraws) -> dict[str, dict[str, float]]:
    """Return the standard deviation that each source of error brings to each result, largest first.

    Each is from draws that were solved anew, since on a ladder of whole catches a derivative or a
    single difference follows the last few fish. The count and the survival act only through the
    opening stock, so they share its variance in proportion to their own. Growth may be drawn from
    a Student's t with no variance, so its outer draws are drawn in (winsorised) first.
    """
    log_errors = stock_of(fishery).spreads
    doubts = {}
    for result in Response._fields[1:]:
        found = {}
        if spread.of_stock is not None:
            per_unit = np.std(getattr(spread.of_stock, result)) / math.hypot(*log_errors.values())
            found = {name: per_unit * error for name, error in log_errors.items()}
        if spread.of_growth is not None:
            values = getattr(spread.of_growth, result)
            inner = np.clip(values, *np.quantile(values, [0.025, 0.975]))
            found["growth"] = np.std(inner) / _WINSORISED_NORMAL
        doubts[result] = {
            name: float(found[name]) for name in sorted(found, key=lambda n: -found[n])
        }
    return doubts
