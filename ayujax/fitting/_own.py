"""A user's own module and log-likelihood, by the same door as the built-in models."""

import dataclasses
import datetime as dt
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ayujax._checks import is_traced
from ayujax._columns import as_floats, holds_numbers, refuse_times
from ayujax._errors import InputError
from ayujax._runtime import in_float64
from ayujax._snapshot import Frozen
from ayujax._types import Model, Models
from ayujax.fitting._inference._draws import for_each
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._likelihood._inversion import law_of, rows_are_linked
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._form import Values
from ayujax.fitting._parameters._modules import Bounds, Fixed, ModuleForm
from ayujax.fitting._result import _status
from ayujax.fitting._result._fit import Fit, M
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._solve._batches import may_raise
from ayujax.fitting._solve._search import plain_search

LogLikelihood = Callable[..., Array]
Data = tuple[Any, ...]
_STARTS = 24
_PREDICTING = 100  # models, at most, behind a band of new observations


class Own(Likelihood):
    """Its rows are the arguments that have one entry for each term. The rest are `constants`."""

    function: Frozen = eqx.field(static=True)
    constants: Data
    extremes: np.ndarray | None  # of the last argument, if it has one number for each row

    unit = "rows that are taken to be independent"
    tolerance = 1e-10
    estimates_spread = None

    def is_like(self, other: Likelihood) -> bool:
        if not (isinstance(other, Own) and self.function.is_like(other.function)):
            return False
        return bool(eqx.tree_equal(self.constants, other.constants))

    def lanes(self, width: int) -> int:
        return min(16, super().lanes(width))

    def log_density(self, model: Model, own: Values, rows: Data) -> Array:
        return jnp.asarray(self.function(model, *eqx.combine(rows, self.constants)), float)

    def _of_response(self, model: Model, rows: Data, response: Array) -> Array:
        return self.log_density(model, {}, (*rows[:-1], response))

    def _law(self, model: Model, rows: Data, centre: np.ndarray) -> Any:
        if self.extremes is None:
            raise InputError("This needs data whose last column is one response for each row.")
        return law_of(Partial(Own._of_response, self, model, rows), centre, self.extremes)

    def bootstrap_warnings(self, model: Model, rows: Data) -> Sequence[str]:
        density = Partial(Own._of_response, self, model, rows)
        if (
            not rows
            or not isinstance(rows[-1], np.ndarray)
            or not rows_are_linked(density, rows[-1])
        ):
            return ()
        return (
            "The log-likelihood of a row depends on other rows, as in a time series. The bootstrap "
            "keeps the series as it is and reweights its terms, which assumes that they are "
            "uncorrelated, as the innovations of a correct filter are. If they may not be, give "
            "blocks of consecutive rows as cluster.",
        )

    def curve(self, model: Model, at: Array | np.ndarray) -> Array:
        if not callable(model):
            raise InputError("A band needs a model that can be called. Use interval_of instead.")
        return model(at)

    def residuals(self, model: Model, own: Values, rows: Data) -> np.ndarray:
        response = rows[-1]
        places = self._law(model, rows, response).places(response, np.random.default_rng(0))
        return np.array([NormalDist().inv_cdf(p) for p in places.clip(1e-12, 1 - 1e-12)])

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        columns = [i for i, constant in enumerate(self.constants) if constant is None]
        if columns != [0, len(self.constants) - 1]:
            raise InputError(
                "A prediction band needs data with two columns: a time and a response."
            )
        centres = np.asarray(for_each(lambda model: self.curve(model, at), models))
        rows = (at, *[None] * (len(self.constants) - 1))
        new = []
        for i in np.unique(np.linspace(0, len(centres) - 1, _PREDICTING).astype(int)):
            model = jax.tree.map(lambda leaf, i=i: leaf[i] if eqx.is_array(leaf) else leaf, models)
            new.append(self._law(model, rows, centres[i]).quantiles(rng.random((160, len(at)))))
        return np.array(new)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, str) or not hasattr(leaf, "__array__"):
        return leaf
    array = np.asarray(leaf)
    refuse_times("data", array)
    if not holds_numbers(array):
        raise InputError("data must hold numbers only. Turn labels into whole numbers first.")
    return np.array(as_floats("data", leaf) if array.dtype.kind in "fO" else array)  # a copy


def _sample(model: Model, function: LogLikelihood, data: Any, where: str) -> Sample:
    data = tuple(data) if isinstance(data, tuple | list) and not _is_column(data) else (data,)
    if is_traced(model, data):
        raise InputError("The model or the data is being traced. Fit outside jit, vmap and grad.")
    listed = tuple(np.asarray(part) if _is_column(part) else part for part in data)
    data = jax.tree.map(_as_array, listed)
    terms = np.asarray(function(model, *data))
    if terms.ndim != 1 or not terms.size:
        raise InputError(
            f"The log-likelihood{where} must give one value for each row, but has shape "
            f"{terms.shape}. Do not sum it."
        )
    if not (sound := np.isfinite(terms)).all():
        raise InputError(
            f"At the starting model the log-likelihood{where} is not finite in {(~sound).sum():,} "
            f"of {len(terms):,} rows, first at index {sound.argmin()}. Check those rows for "
            "missing values, or change the start."
        )
    rows, constants = eqx.partition(data, lambda a: eqx.is_array(a) and a.shape[:1] == terms.shape)
    extremes = None
    if rows and isinstance(response := rows[-1], np.ndarray) and response.ndim == 1:
        odd = response[np.argmax(response % 1)]  # a fraction says that the response is not a count
        extremes = np.array([response.min(), odd, response.max()])
    return Sample(Own(Frozen(function), constants, extremes), rows, np.zeros(len(terms), np.intp))


def _is_column(part: Any) -> bool:
    return isinstance(part, list) and all(
        isinstance(item, int | float | dt.date | dt.timedelta) for item in part
    )


@in_float64
def fit(
    model: M,
    log_likelihood: LogLikelihood | Sequence[LogLikelihood],
    data: Data | Sequence[Data] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Fixed = (),
) -> Fit[M]:
    """Fit any Equinox module by maximum likelihood. The result has every tool.

    Parameters are the module's floating-point leaves, named by their paths ("clock.eps"). The
    search starts from `model`, and from points scattered around it.

    Args:
        log_likelihood: `log_likelihood(model, *data)` gives one value for each independent row.
            For several data sets, give a list of these and a list of their data: they add.
        data: Its arguments. For residuals and predictions the response must come last.
        bounds: (lower, upper) by name, with None for no limit. A parameter with one limit moves on
            a log scale. ayujax's own models keep their positive parameters positive.
        fixed: Names of parameters, entries ("z[0]") or whole submodules to leave as they are, or
            values by name.
    """
    form = ModuleForm.of(model, bounds or {}, fixed)
    start = form.build({p.name: np.asarray(p.typical) for p in form.parameters()})
    if callable(log_likelihood):
        samples = [_sample(start, log_likelihood, data, "")]
    elif not log_likelihood or len(log_likelihood) != len(data):
        raise InputError("Give one tuple of data for each log-likelihood.")
    else:
        pairs = enumerate(zip(log_likelihood, data, strict=True), 1)
        samples = [_sample(start, *pair, f" of data set {number}") for number, pair in pairs]
    raises = may_raise(lambda: [s.likelihood.log_density(start, {}, s.rows) for s in samples])
    form = dataclasses.replace(form, raises=raises)
    (optimum,) = optima(plain_search(form, samples, {}, {}, _STARTS))
    if not np.isfinite(optimum.log_likelihood):
        raise InputError(
            "The log-likelihood has no finite gradient at the starting model, or near it. Look "
            "for a root, power or logarithm of 0, or change the start."
        )
    return optimum.fit(type(model).__name__, _status.concerns(optimum))
