"""A model and its data as a loss over coordinates, which is all that a solver needs."""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ayujax._base._types import Model
from ayujax._jax._snapshot import without_errors
from ayujax._math._differences import observed_expansion, with_slopes
from ayujax._math._expansion import Expansion, Point
from ayujax._math._linear import made_convex, restricted, times
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._base import Likelihood, Rows, Table
from ayujax.fitting._likelihood._design import ByRow
from ayujax.fitting._parameters._links import LinkFunctions
from ayujax.fitting._parameters._spec import SearchSpace, Values

T = TypeVar("T")
CENTRE = "_centre"  # it ends the name of a quantity where the covariates have their means


class Coordinates(eqx.Module):
    """The coordinates of the model's search space, followed by the likelihoods' parameters."""

    space: SearchSpace
    own: LinkFunctions

    def __call__(self, x: Array) -> tuple[Model, Values]:
        cut = len(x) - len(self.own.names)
        return self.space.evaluate(x[:cut]), self.own.values(x[cut:])

    def quantities(self, x: Array) -> Values:
        cut = len(x) - len(self.own.names)
        return {**self.space.quantities(x[:cut]), **self.own.values(x[cut:])}


class Objective(eqx.Module):
    """Minus the log-likelihood of one group. Its data sets, which add, each have a table.

    If it `has_information`, its curvature is the expected one, and otherwise the observed Hessian.
    """

    coordinates: Coordinates
    likelihoods: tuple[Likelihood, ...]
    tables: tuple[Table, ...]
    has_information: bool = eqx.field(static=True)

    def loss(self, x: Array, part: int | None = None) -> Array:
        parts = range(len(self.tables)) if part is None else [part]
        return jnp.sum(jnp.stack([self._loss_of_part(x, part) for part in parts]))

    @abc.abstractmethod
    def _loss_of_part(self, x: Array, part: int) -> Array: ...

    @abc.abstractmethod
    def quantities(self, x: Array) -> dict[str, Array]:
        """Return the parameters, and all else that a fit may report."""

    @abc.abstractmethod
    def by_row(self, function: ByRow[T], x: Array, part: int) -> T:
        """Evaluate a function at every row of one table, as flat arrays."""

    @abc.abstractmethod
    def _expand_part(self, point: Point, part: int) -> Expansion: ...

    def _expand(self, point: Point) -> Expansion:
        parts = (self._expand_part(point, part) for part in range(len(self.tables)))
        return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)

    @property
    def at_random(self) -> bool:
        """Whether the curvature alone gives the covariance, as it does for a random sample."""
        return all(likelihood.at_random for likelihood in self.likelihoods)

    def effects_at(self, x: Array) -> tuple[Callable[[Model], Model], Array | bool]:
        """Return what gives a model its random effects, if any, and whether they are sound."""
        return lambda model: model, True

    def nan_on_error(self, function: Callable[..., T]) -> Callable[..., T]:
        """Make a function of the model give NaN where a user's model would raise an error."""
        return without_errors(function) if self.coordinates.space.is_users else function

    def expand(self, point: Point) -> Expansion:
        """Expand the loss to second order, with a curvature that is not indefinite."""
        loss, gradient, curvature = self.nan_on_error(self._expand)(point)
        moves = point.lower < point.upper
        gradient, curvature = jnp.where(moves, gradient, 0), restricted(curvature, moves)
        if not self.has_information:
            curvature = made_convex(curvature, point.interior | point.can_descend(gradient))
        return Expansion(loss, gradient, curvature)

    def with_slopes(self, point: Point) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the quantities, and their slopes in the coordinates."""
        exact = not self.coordinates.space.is_users  # whose asymptote is found numerically
        return self.nan_on_error(lambda point: with_slopes(self.quantities, point, exact))(point)

    def _loss_of(self, x: Array, table: Table, part: int) -> Array:
        return self.likelihoods[part].loss(*self.coordinates(x), table)

    def _expansion_of(self, point: Point, table: Table, part: int) -> Expansion:
        if self.likelihoods[part].has_information:
            return self.likelihoods[part].expand(self.coordinates, point, table)
        return observed_expansion(lambda x: self._loss_of(x, table, part), point)


class PlainObjective(Objective):
    """An objective whose rows all have the same parameters."""

    def _loss_of_part(self, x: Array, part: int) -> Array:
        return self._loss_of(x, self.tables[part], part)

    def quantities(self, x: Array) -> dict[str, Array]:
        return {name: jnp.asarray(v, x.dtype) for name, v in self.coordinates.quantities(x).items()}

    def by_row(self, function: ByRow[T], x: Array, part: int) -> T:
        return function(self.likelihoods[part], *self.coordinates(x), self.tables[part].rows)

    def _expand_part(self, point: Point, part: int) -> Expansion:
        return self._expansion_of(point, self.tables[part], part)


class JointObjective(Objective):
    """An objective whose parameters differ by group or with covariates.

    Its tables are in pieces, and each piece has plain coordinates that are linear in the terms.

    Attributes:
        designs: For each table, the matrix that gives each piece's plain coordinates.
        limits: The lower and upper ends of those, beyond which the loss is infinite.
        focus, terms: The matrix of the piece that is reported, and the names of the coordinates.
        centre: The same matrix where each numeric covariate has its mean, if there are any.
        groups: For each table, the group of each piece, if the rows are of several groups.
    """

    designs: tuple[Float[Array, "pieces plain terms"], ...]
    limits: Float[Any, "2 plain"]
    focus: Float[Array, "plain terms"] | None
    terms: LinkFunctions | None
    groups: tuple[Int[Any, " pieces"], ...] = ()
    centre: Float[Array, "plain terms"] | None = None

    def _loss_of_part(self, x: Array, part: int) -> Array:
        of_piece = jax.vmap(functools.partial(self._loss_of, part=part))
        return of_piece(times(self.designs[part], x), self.tables[part]).sum()

    def quantities(self, x: Array) -> dict[str, Array]:
        assert self.focus is not None
        assert self.terms is not None
        found = {**self.terms.values(x), **self.coordinates.quantities(times(self.focus, x))}
        if self.centre is not None:
            typical = self.coordinates.quantities(times(self.centre, x))
            found |= {name + CENTRE: value for name, value in typical.items()}
        return {name: jnp.asarray(value, x.dtype) for name, value in found.items()}

    def by_row(self, function: ByRow[T], x: Array, part: int) -> T:
        def of_piece(x: Array, rows: Rows) -> T:
            return function(self.likelihoods[part], *self.coordinates(x), rows)

        found = jax.vmap(of_piece)(times(self.designs[part], x), self.tables[part].rows)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), found)

    def _expand_part(self, point: Point, part: int) -> Expansion:
        design, (lower, upper) = self.designs[part], self.limits
        plain = times(design, point.x)
        outside = jnp.any((plain < lower - 1e-12) | (plain > upper + 1e-12))
        moves = jnp.any((design != 0) & (point.lower < point.upper), axis=(0, 2))

        def of_piece(x: Array, table: Table) -> Expansion:
            at = Point(x, jnp.where(moves, lower, x), jnp.where(moves, upper, x))
            loss, slope, bend = self._expansion_of(at, table, part)
            return Expansion(loss, jnp.where(moves, slope, 0), restricted(bend, moves))

        loss, slope, bend = jax.vmap(of_piece)(jnp.clip(plain, lower, upper), self.tables[part])
        flat = jax.lax.collapse(design, 0, 2)
        curvature = dot(flat.T, jax.lax.collapse(dot(bend, design), 0, 2))
        return Expansion(
            jnp.where(outside, jnp.inf, loss.sum()), dot(slope.ravel(), flat), curvature
        )


def log_densities(objective: Objective, x: Array, part: int) -> Array:
    """Return the log-likelihood of every row of one table."""
    return objective.by_row(lambda likelihood, *at: likelihood.log_density(*at), x, part)
