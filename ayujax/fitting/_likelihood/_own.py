"""A user's own log-likelihood and data."""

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

from ayujax._base._checks import is_traced
from ayujax._base._columns import as_floats, holds_numbers, refuse_times
from ayujax._base._errors import InputError
from ayujax._base._types import Model, Models
from ayujax._jax._programs import for_each
from ayujax._jax._snapshot import Frozen, Snapshot
from ayujax.fitting._likelihood._base import Hints, Likelihood
from ayujax.fitting._likelihood._inversion import ResponseLaw, law_of, rows_are_linked
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._spec import Values

LogLikelihood = Callable[..., Array]
Data = tuple[Any, ...]
_PREDICTING = 100  # models, at most, behind a band of new observations


class UserLikelihood(Likelihood):
    """A log-likelihood that a user wrote as a function.

    Its arguments that have an entry for each term are the rows, and the others are constants.
    """

    function: Frozen | Snapshot
    constants: Data
    extremes: np.ndarray | None  # of the last argument, if it has one number for each row
    log_prior: Frozen | None = None

    unit = "rows that are taken to be independent"
    estimates_spread = None

    @property
    def frozen(self) -> Frozen:
        """The function of a `Fit`. Only a pure solve has a snapshot in its place."""
        assert isinstance(self.function, Frozen)
        return self.function

    def is_like(self, other: Likelihood) -> bool:
        if not (isinstance(other, UserLikelihood) and self.frozen.is_like(other.frozen)):
            return False
        no_prior = self.log_prior is None and other.log_prior is None  # it belongs to no row
        return no_prior and bool(eqx.tree_equal(self.constants, other.constants))

    @property
    def hints(self) -> Hints:
        return Hints(tolerance=1e-10)

    def log_density(self, model: Model, own: Values, rows: Data) -> Array:
        return jnp.asarray(self.function(model, *eqx.combine(rows, self.constants)), float)

    def penalties(self, model: Model) -> Array:
        if self.log_prior is None:
            return super().penalties(model)
        return -jnp.ravel(jnp.asarray(self.log_prior(model), float))

    def _of_response(self, model: Model, rows: Data, response: Array) -> Array:
        return self.log_density(model, {}, (*rows[:-1], response))

    def law(self, model: Model, rows: Data, centre: np.ndarray) -> ResponseLaw:
        """Tabulate the law of the response in each row, near a likely value of it."""
        if self.extremes is None:
            raise InputError("This needs data whose last column is one response for each row.")
        return law_of(
            Partial(UserLikelihood._of_response, self, model, rows), centre, self.extremes
        )

    def bootstrap_warnings(self, model: Model, rows: Data) -> Sequence[str]:
        """Return any reasons to doubt a bootstrap that resamples these rows one by one."""
        density = Partial(UserLikelihood._of_response, self, model, rows)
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
        places = self.law(model, rows, response).places(response, np.random.default_rng(0))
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
            new.append(
                self.law(model, rows, centres[i]).draw(
                    rng.integers(2**32, size=2, dtype=np.uint32), 0, 160
                )
            )
        return np.array(new)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, str) or is_traced(leaf) or not hasattr(leaf, "__array__"):
        return leaf
    array = np.asarray(leaf)
    refuse_times("data", array)
    if not holds_numbers(array):
        raise InputError("data must hold numbers only. Turn labels into whole numbers first.")
    return np.array(as_floats("data", leaf) if array.dtype.kind in "fO" else array)  # a copy


def _is_column(part: Any) -> bool:
    return isinstance(part, list) and all(
        isinstance(item, int | float | dt.date | dt.timedelta) for item in part
    )


def arguments_of(data: Any) -> Data:
    """Return the arguments of one log-likelihood, with each column as an array."""
    data = tuple(data) if isinstance(data, tuple | list) and not _is_column(data) else (data,)
    listed = tuple(np.asarray(part) if _is_column(part) else part for part in data)
    return jax.tree.map(_as_array, listed)


def sample_of(
    function: Frozen | Snapshot, data: Data, shape: tuple[int, ...], where: str
) -> Sample:
    """Sort a user's data into rows and constants, by the `shape` of the function's result."""
    if len(shape) != 1 or not shape[0]:
        raise InputError(
            f"The log-likelihood{where} must give one value for each row, but has shape "
            f"{shape}. Do not sum it."
        )
    rows, constants = eqx.partition(data, lambda a: eqx.is_array(a) and a.shape[:1] == shape)
    extremes = None
    if rows and isinstance(response := rows[-1], np.ndarray) and response.ndim == 1:
        odd = response[np.argmax(response % 1)]  # a fraction says that the response is not a count
        extremes = np.array([response.min(), odd, response.max()])
    return Sample(UserLikelihood(function, constants, extremes), rows, np.zeros(shape, np.intp))
