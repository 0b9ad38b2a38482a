"""The uncertainty of the cohort and of the opening stock, carried through to the results."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ayujax._jax._random_keys import Key, generator
from ayujax.fitting import Fit, bootstrap
from ayujax.fitting._inference._draws import Draws
from ayujax.harvest._advice._draws import thinned_tables
from ayujax.harvest._advice._sensitivity import (
    Response,
    WeightTables,
    parameter_names,
    table_derivatives,
)
from ayujax.harvest._grid._cells import LadderLayout
from ayujax.harvest._grid._mesh import COARSE_LEVELS, MeshLayout
from ayujax.harvest._problem._fishery import Fishery, fit_of, stock_of
from ayujax.harvest._scheme._policy import Opening
from ayujax.harvest._scheme._solve import check_finite, coarse_steps, plan, run_many
from ayujax.harvest._scheme._sweep import SchemeInputs, TimeSteps
from ayujax.spectrum import Cohort

_MOST_CELLS = 4e8  # in all the draws together, beyond which they are solved coarsely


class OpeningDraws(NamedTuple):
    """The opening results by draw, and one standard deviation either side of each stock error."""

    draws: Opening
    sides: Mapping[str, Opening]


def covariance_of(fishery: Fishery) -> np.ndarray | None:
    """Return the covariance of the cohort's leaves, or None if its fit has none to use.

    A parameter that is held on an edge of the model has no variance.
    """
    fit = fit_of(fishery)
    if fit is None or not fit.covariance.size:
        return None
    names = parameter_names(fishery.spectrum)
    fitted = list(fit.parameters)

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
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    half = rng.normal(size=(-(-draws // 2), len(scale)))
    scales = getattr(fit_of(fishery), "_scales", None)
    if scales and math.isfinite(scales.freedom):
        half *= np.sqrt(scales.freedom / rng.chisquare(scales.freedom, (len(half), 1)))
    shifts = np.vstack([half, -half])[:draws] @ (vectors * np.sqrt(values.clip(0))).T * scale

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


def _openings(fishery: Fishery, inputs: SchemeInputs) -> np.ndarray:
    """Return the opening results, in one row for each of the inputs' tables and stocks."""
    stocks = np.asarray(inputs.settings.stock)
    scheme, _ = plan(
        fishery, inputs._replace(settings=inputs.settings._replace(stock=stocks[0])), 1
    )
    if not scheme.uses_mesh:  # in round numbers of rungs, so that one program serves many data sets
        rungs = 64 * math.ceil(stocks.max() / float(inputs.settings.catch) / 64)
        largest = inputs.settings._replace(stock=rungs * inputs.settings.catch).known()
        layouts = LadderLayout.choices(largest, 1, fishery.steps, bool(fishery.kappa == 1))
        scheme = dataclasses.replace(scheme, layouts=layouts)
    steps = fishery.steps
    if len(stocks) * steps * scheme.cells > _MOST_CELLS:
        steps = coarse_steps(fishery)
    if scheme.uses_mesh:
        scheme = dataclasses.replace(
            scheme, layouts=(MeshLayout(1, COARSE_LEVELS, bool(fishery.kappa == 1)),)
        )
    schedule = TimeSteps.of(np.zeros(1, int), steps, fixed=False, short_pieces=scheme.uses_mesh)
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
    factors = [1, *(math.exp(sign * sd) for sd in stock.spreads.values() for sign in (-1, 1))]
    own = jax.device_get((inputs.mean_weights, inputs.nodes))
    if tables is None:
        tables = jax.tree.map(lambda table: np.stack([table] * draws), own)
    weights, nodes = jax.tree.map(lambda a, b: np.concatenate([[a] * len(factors), b]), own, tables)
    sampled = stock.sample(generator(key, 5), len(weights) - len(factors))
    stocks = cast(Array, np.append(stock.opening * np.array(factors), sampled))
    settings = inputs.settings._replace(stock=stocks)
    found = _openings(
        fishery, inputs._replace(mean_weights=weights, nodes=nodes, settings=settings)
    )
    # An error in proportion for results smaller than the estimate, and a constant one beyond it.
    share = np.minimum(found / np.where(found[0] > 0, found[0], np.inf), 1)
    found += share * (np.array(opening, float) - found[0])
    effort = Opening._fields.index("effort")
    found[:, effort] = found[:, effort].clip(0, fishery.max_effort)
    sides = {name: Opening(*found[2 * i + 1 : 2 * i + 3].T) for i, name in enumerate(stock.spreads)}
    return OpeningDraws(Opening(*found[len(factors) :].T), sides)


def error_sources(
    fishery: Fishery, spread: OpeningDraws, responses: Mapping[str, Response], cohort_varies: bool
) -> dict[str, dict[str, float]]:
    """Return the standard deviation that each source of error brings to each result, largest first.

    That of growth is from the gradient. That of the stock is from a difference, as the gradient on
    a ladder of whole catches follows the last few fish, and not the trend.
    """
    covariance = covariance_of(fishery)
    doubts = {}
    for result in Response._fields[1:]:
        found = {name: np.ptp(getattr(side, result)) / 2 for name, side in spread.sides.items()}
        if cohort_varies and covariance is not None and responses:
            names = parameter_names(fishery.spectrum)
            slopes = np.array([getattr(responses[name], result) for name in names])
            found["growth"] = math.sqrt(max(slopes @ covariance @ slopes, 0))
        elif cohort_varies:
            rest = np.var(getattr(spread.draws, result)) - sum(sd**2 for sd in found.values())
            found["growth"] = math.sqrt(max(rest, 0))
        doubts[result] = {
            name: float(found[name]) for name in sorted(found, key=lambda n: -found[n])
        }
    return doubts
