"""How the fish were seen: a log-likelihood for each independent row, and new rows like them."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._errors import InputError
from ayujax._base._types import Column, Model, Models
from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._math._differences import central_differences, usual_step
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._likelihood._design import AtOptimum, Design, Rows, Table
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Values

Predictions = Any  # a pytree of arrays with one value for each row
Locate = Callable[[Array], tuple[Model, Values]]  # a point to a model and the likelihood's values


class Pool(NamedTuple):
    """The operations by which a likelihood reduces rows to classes, such as the fish of one age.

    Attributes:
        first: It gives a column's value in the first row of each class.
        to_rows: It gives each row its class's value.
        add: It sums several columns by class, in the data or in each of many resamples.
    """

    first: Callable[[Column], Column]
    to_rows: Callable[[Column], Column]
    add: Callable[..., Sequence[Column]]


class Hints(NamedTuple):
    """What a solver may know of a likelihood. It changes the time that a fit takes, and no result.

    Attributes:
        cost: The relative cost of one row, which is 1 for a normal density.
        tolerance: The error of the log-likelihood itself, within which a search stops.
        block: Tables are padded to multiples of this, so that data sets share a compiled program.
            With 0 they are not, since the rows may depend on one another.
        draws: How many resamples a bootstrap takes by default.
    """

    cost: int = 1
    tolerance: float = 1e-13
    block: int = 0
    draws: int = 1000


class Likelihood(eqx.Module):
    """The law of the observations, given a model.

    Only `log_density` is required. Each other member says what happens without it. Throughout,
    `own` holds the values of the likelihood's own parameters, such as the size of an error.
    """

    unit: ClassVar[str] = "rows"  # what a bootstrap resamples
    by_row: ClassVar[bool] = True  # whether its rows are observations that LOO can leave out
    # If so, small samples call for Student's t. With None, the likelihood itself is examined.
    estimates_spread: ClassVar[bool | None] = False
    scores_each_row: ClassVar[bool] = False  # whether `score_variance` needs the rows unpooled
    has_information: ClassVar[bool] = False  # whether it has `expand`
    # Why it cannot be taken at face value, as posteriors and tests of groups would take it.
    objection: ClassVar[str | None] = None

    @abc.abstractmethod
    def log_density(self, model: Model, own: Values, rows: Rows) -> Array:
        """Return the log-likelihood of each independent row."""

    def parameters(self, spec: ModelSpec) -> Sequence[Parameter]:
        """List its own parameters. Groups do not share them unless they are asked to."""
        return ()

    def penalties(self, model: Model) -> Array:
        """Return the terms of the loss that belong to no row, such as those of random effects."""
        return jnp.zeros(0)

    def regularisation(self, model: Model) -> Any:
        """Return the part of the penalties that a reported log-likelihood leaves out."""
        return 0.0

    def count(self, rows: Rows) -> Column | None:
        """Return the number of independent observations in each row, if it is not one."""
        return None

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        """Expand the loss with the expected information. Otherwise the observed Hessian is used."""
        raise NotImplementedError

    def simulate(self, key: Array, model: Model, own: Values, rows: Rows) -> Rows:
        """Draw new observations for these rows, in JAX. Otherwise there is no self-test."""
        raise InputError(
            "This fit cannot draw new data. Draw them yourself, and give them to fit.solve."
        )

    def resample(
        self, rows: Rows, tally: np.ndarray, rng: np.random.Generator, draws: int
    ) -> np.ndarray | None:
        """Return the rows' weights in each resample. Otherwise the rows have equal chances."""
        return None

    @property
    def at_random(self) -> bool:
        """Whether the rows are a random sample. If not, errors follow from `score_variance`."""
        return True

    def score_variance(self, at: AtOptimum) -> tuple[ArrayLike, ...]:
        """Return the middle of the sandwich, whitened, and the degrees of freedom behind it.

        A design effect may follow as a third value, which the fit's `Design` then keeps.
        """
        raise NotImplementedError

    def pool_by(self, rows: Rows) -> Sequence[Column] | None:
        """Name the columns that the rows of a class share, if there are sufficient statistics."""
        return None

    def pool(self, rows: Rows, pool: Pool) -> Rows:
        """Return one row for each class, whose log density is the sum of its members'."""
        raise NotImplementedError

    def missed_variance(self, refits: np.ndarray, design: Design) -> np.ndarray | None:
        """Return a root of any covariance that these refitted coordinates lack, to be added."""
        return None

    def redrawn(self, table: Table, own: Values, rng: np.random.Generator, draws: int) -> Rows:
        """Draw a bootstrap's tables, if the rows are summaries that cannot be resampled."""
        return None

    def curve(self, model: Model, at: Array) -> Array:
        """Return what a band is drawn around."""
        return model.mean(at)

    def draw(
        self, models: Models, own: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw observations from stacked models, with the shape (models, any number, times)."""
        raise InputError("This fit cannot simulate new observations.")

    def residuals(self, model: Model, own: Values, rows: Rows) -> Any:
        """Return one for each row of the data. They are standard normal if the model is right."""
        raise InputError("This fit has no likelihood for each row, which residuals need.")

    def is_like(self, other: "Likelihood") -> bool:
        """Tell whether the rows of two groups can be put in one table."""
        return bool(eqx.tree_equal(self, other))

    @property
    def hints(self) -> Hints:
        return Hints()

    def loss(self, model: Model, own: Values, table: Table) -> Array:
        """Return minus the log-likelihood of a table, with any penalties."""
        terms = self.weighted(self.log_density(model, own, table.rows), table)
        return jnp.sum(self.penalties(model)) - jnp.sum(terms)

    def weighted(self, terms: Array, table: Table) -> Array:
        if self.pool_by(table.rows) is not None:  # a class counts its own members
            return terms
        return table.weights * jnp.where((table.weights != 0) | jnp.isfinite(terms), terms, 0)


class Regression(Likelihood):
    """A likelihood in which a few predictions, such as a mean and a spread, set each row's law.

    Their expected information gives a curvature that is cheap and never indefinite.
    """

    has_information = True

    @abc.abstractmethod
    def predict(self, model: Model, own: Values, rows: Rows) -> Predictions: ...

    @abc.abstractmethod
    def density(self, predicted: Predictions, rows: Rows) -> Array:
        """Return the log-likelihood of each row."""

    @abc.abstractmethod
    def information(
        self, predicted: Predictions, slopes: Predictions, rows: Rows
    ) -> Sequence[Array]:
        """Return arrays like the slopes, whose outer products add up to each row's information."""

    def log_density(self, model: Model, own: Values, rows: Rows) -> Array:
        return self.density(self.predict(model, own, rows), rows)

    def expand(self, locate: Locate, point: Point, table: Table) -> Expansion:
        x = point.x

        def predict(x: Array) -> Predictions:
            return self.predict(*locate(x), table.rows)

        def along(direction: Array) -> tuple[Predictions, Predictions]:
            return jax.jvp(predict, (x,), (direction,))

        def loss(predicted: Predictions) -> Array:
            return -jnp.sum(self.weighted(self.density(predicted, table.rows), table))

        directions = varying_with(jnp.eye(len(x)), x)
        try:
            predicted, slopes = fusion_barrier(jax.vmap(along, out_axes=(None, 0))(directions))
        except TypeError:  # a model with no forward mode, such as a diffrax solve by default
            predicted, by_row = central_differences(predict, point, usual_step(x))
            slopes = jax.tree.map(jnp.transpose, by_row)
            value, gradient = jax.value_and_grad(lambda x: loss(predict(x)))(x)
        else:
            value, pulls = jax.value_and_grad(loss)(predicted)
            pairs = zip(
                jax.tree.leaves(slopes), jax.tree.leaves(fusion_barrier(pulls)), strict=True
            )
            gradient = jnp.sum(sum(slope * pull for slope, pull in pairs), -1)
        roots = fusion_barrier(self.information(predicted, slopes, table.rows))
        curvature: Any = sum(root[:, None] * root[None] for root in roots)
        return Expansion(value, gradient, self.weighted(curvature, table).sum(-1))


class LeastSquares(Regression):
    """A regression whose spread has a closed form, and so can be left out of the search."""

    @abc.abstractmethod
    def concentrated(self) -> Likelihood | None:
        """Return the same with no parameters of its own, if these settings allow that."""

    @abc.abstractmethod
    def best(self, loss: np.ndarray, rows: Rows) -> Values:
        """Return those parameters, from the concentrated loss of each table."""
