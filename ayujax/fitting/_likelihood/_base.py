"""How the fish were seen: a log-likelihood for each independent row, and new rows like them."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._errors import InputError
from ayujax._runtime import apart
from ayujax._types import Column, Model, Models
from ayujax.fitting._parameters._form import Form, Parameter, Values

Rows = Any  # a pytree of arrays, with the rows on their first axis
Predictions = Any  # a pytree of arrays with one value for each row
Locate = Callable[[Array], tuple[Model, Values]]  # a point to a model and the observation's values
_MOST_ROWS_IN_REVERSE = 96  # each costs a backward pass


class Table(NamedTuple):
    """Rows as a program sees them. `copies` is how many each stands for, and 0 for padding."""

    rows: Rows
    weights: Column


class Expansion(NamedTuple):
    """Minus the log-likelihood to second order. Without a curvature, differences supply one."""

    loss: Float[Any, "*points"]
    gradient: Float[Any, "*points coordinates"]
    curvature: Float[Any, "*points coordinates coordinates"]


class Pool(NamedTuple):
    """Reduces rows to their classes.

    Attributes:
        first: A column's value in the first row of each class.
        to_rows: Gives each row its class's value.
        add: The sums of several columns by class, in the data or in each of many resamples.
    """

    first: Callable[[np.ndarray], np.ndarray]
    to_rows: Callable[[np.ndarray], np.ndarray]
    add: Callable[..., Sequence[np.ndarray]]


class Likelihood(eqx.Module):
    """Only `log_likelihood` is required."""

    unit = "rows"  # what a bootstrap resamples
    draws = 1000  # and how often
    tolerance = 1e-13  # of the log-likelihood, where a search stops
    by_row = True  # whether the rows are observations that can be left out one by one
    # If so, small samples call for Student's t. With None, the likelihood itself is examined.
    estimates_spread: ClassVar[bool | None] = False
    at_random = True  # whether the rows are a random sample; if not, see `score_variance`

    @abc.abstractmethod
    def log_density(self, model: Model, own: Values, rows: Rows) -> Array:
        """Of each row. `own` holds the values of `parameters`."""

    def parameters(self, form: Form) -> Sequence[Parameter]:
        """Its own, such as the size of an error. Groups do not share them unless asked to."""
        return ()

    def penalties(self, model: Model) -> Array:
        """Return the terms of the loss that belong to no row, such as those of random effects."""
        return jnp.zeros(0)

    def is_like(self, other: "Likelihood") -> bool:
        """Whether the rows of two groups can be put in one table."""
        return bool(eqx.tree_equal(self, other))

    def count(self, rows: Rows) -> np.ndarray | None:
        """The independent numbers behind each row, if not one."""
        return None

    def unbiased(self, own: Values, factor: float) -> Values:
        """`own`, with the spreads among them multiplied by `factor`."""
        return {name: value * factor for name, value in own.items()}

    def score_variance(
        self, scores: Float[np.ndarray, "rows coordinates"], rows: Rows, tally: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Of the sum of one group's scores, and the degrees of freedom of that estimate.

        Unless the rows are `at_random`, standard errors and profiles follow from this.
        """
        return (tally * scores.T) @ scores, math.inf

    def design(self, searched: Any, root: np.ndarray, inflation: np.ndarray) -> Any:
        """A `Design` of its own for a `Solution`, if `score_variance` cannot give one.

        `root` is that of independent rows, whose variances have been raised by `inflation`.
        """
        return None

    def resample(
        self, rows: Rows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray | None:
        """How often each row occurs in each resample, if they are not drawn at random."""
        return None

    def bootstrap_warnings(self, model: Model, rows: Rows) -> Sequence[str]:
        """Return any reasons to doubt a bootstrap that resamples these rows one by one."""
        return ()

    def redrawn(self, table: Table, own: Values, rng: np.random.Generator, draws: int) -> Rows:
        """Tables for a bootstrap, if the rows are summaries that cannot be resampled."""
        return None

    def curve(self, model: Model, at: Array) -> Array:
        """What a band is drawn around."""
        return model.mean(at)

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New observations from stacked models, with shape (models, any number, times)."""
        raise InputError("This fit cannot simulate new observations.")

    def residuals(self, model: Model, own: Values, rows: Rows) -> Any:
        """One for each row of the data, and standard normal if the model is right."""
        raise InputError("This fit has no likelihood for each row, which residuals need.")

    # What follows are hints, which change the speed alone.

    def classes(self, rows: Rows) -> Sequence[np.ndarray] | None:
        """If there are sufficient statistics, the columns that the rows of a class share."""
        return None

    def pooled(self, rows: Rows, pool: Pool) -> Rows:
        """One row for each class, whose log-likelihood is the sum of its members'."""
        raise NotImplementedError

    def width(self, rows: int) -> int:
        """What to pad a table to, so that data sets share a compiled program."""
        return rows

    @property
    def cost(self) -> int:
        """Of a row, roughly, in normal densities."""
        return 1

    def lanes(self, width: int) -> int:
        """The most points to evaluate side by side."""
        return max(1, 2**13 // width)

    def concentrated(self) -> Self | None:
        """The same with no parameters of its own, if their best values are closed forms."""
        return None

    def best(self, loss: np.ndarray, rows: Rows) -> Values:
        """Those values, from the loss of the concentrated observation on each table."""
        raise NotImplementedError

    def loss(self, model: Model, own: Values, table: Table) -> Array:
        terms = self.weighted(self.log_density(model, own, table.rows), table)
        return jnp.sum(self.penalties(model)) - jnp.sum(terms)

    def weighted(self, terms: Array, table: Table) -> Array:
        pooled = self.classes(table.rows) is not None  # a class counts its own members
        return terms if pooled else jnp.where(table.weights > 0, table.weights * terms, 0)

    def expand(self, locate: Locate, x: Array, table: Table) -> Expansion:
        loss, gradient = jax.value_and_grad(lambda x: self.loss(*locate(x), table))(x)
        return Expansion(loss, gradient, None)


class Regression(Likelihood):
    """A row's law is set by a few predictions, such as a mean and a spread.

    Their expected information gives a curvature that is cheap and never indefinite.
    """

    @abc.abstractmethod
    def predict(self, model: Model, own: Values, rows: Rows) -> Predictions: ...

    @abc.abstractmethod
    def density(self, predicted: Predictions, rows: Rows) -> Array:
        """The log-likelihood of each row."""

    @abc.abstractmethod
    def information(
        self, predicted: Predictions, slopes: Predictions, rows: Rows
    ) -> Sequence[Array]:
        """Arrays like the slopes, whose outer products add up to each row's information."""

    def log_density(self, model: Model, own: Values, rows: Rows) -> Array:
        return self.density(self.predict(model, own, rows), rows)

    def expand(self, locate: Locate, x: Array, table: Table) -> Expansion:
        def predict(x: Array) -> Predictions:
            return self.predict(*locate(x), table.rows)

        def along(direction: Array) -> tuple[Predictions, Predictions]:
            return jax.jvp(predict, (x,), (direction,))

        def loss(predicted: Predictions) -> Array:
            return -jnp.sum(self.weighted(self.density(predicted, table.rows), table))

        try:
            predicted, slopes = apart(jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x))))
        except TypeError:  # a model with no forward mode, such as a diffrax solve by default
            if len(table.weights) > _MOST_ROWS_IN_REVERSE:
                return super().expand(locate, x, table)
            by_row, predicted = jax.jacrev(lambda x: (predict(x),) * 2, has_aux=True)(x)
            slopes = jax.tree.map(jnp.transpose, by_row)
        value, pulls = jax.value_and_grad(loss)(predicted)
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(apart(pulls)), strict=True)
        gradient = sum(slope * pull for slope, pull in pairs)
        roots = apart(self.information(predicted, slopes, table.rows))
        curvature: Any = sum(root[:, None] * root[None] for root in roots)
        return Expansion(value, jnp.sum(gradient, -1), self.weighted(curvature, table).sum(-1))
