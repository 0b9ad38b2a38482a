"""What a likelihood is told, and what it gets back, when its rows are not a random sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ayujax._base._types import Column, Model
from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Point
from ayujax._math._numerics import dot
from ayujax.fitting._parameters._spec import Values

T = TypeVar("T")
Rows = Any  # a pytree of arrays, with the rows on their first axis
ByRow = Callable[[Any, Model, Values, Rows], T]  # such as `Likelihood.log_density`
Root = Float[Any, "*groups coordinates columns"]  # R, where the covariance is R·Rᵀ


class Table(NamedTuple):
    """Rows as a program sees them, with how many each stands for. Padding has no weight."""

    rows: Rows
    weights: Column


class Design(NamedTuple):
    """The covariance of the coordinates that allows for the sampling design.

    Wald intervals follow from it, and a profile is widened as much as its standard error is.

    Attributes:
        freedom: The degrees of freedom with which the covariance is estimated.
        effect: How many observations are worth an independent one, if the likelihood says so.
    """

    root: Root
    freedom: Float[Any, "*groups"]
    effect: Float[Any, "*groups"] | None = None


@dataclass(frozen=True)
class AtOptimum:
    """What a likelihood's `score_variance` may ask about its own data set, in JAX.

    Slopes are in whitened coordinates, in which the curvature of the loss is the identity. The
    variance of the scores is then the identity too for a random sample, and is well conditioned.

    Attributes:
        evaluate: It applies a function to every row, at some coordinates.
        table: The rows and their weights, in that order.
        group: The group of each row, if the data sets of several are fitted as one.
        root: It takes whitened coordinates to the search's. It is 0 for one that is on a limit.
        inflation: The factor by which a random sample's variances would be raised, to undo the
            bias of a fitted spread.
    """

    evaluate: Callable[[ByRow[Any], Array], Any]
    table: Table
    group: Array | None
    point: Point
    root: Root
    inflation: Array

    def with_slopes(self, function: ByRow[T]) -> tuple[T, T]:
        """Return what `by_row` does, but with slopes in the search's own coordinates."""
        return with_slopes(lambda x: self.evaluate(function, x), self.point)

    def by_row(self, function: ByRow[T]) -> tuple[T, T]:
        """Return `function(likelihood, model, own, rows)`, and its slopes on a last axis."""
        values, slopes = self.with_slopes(function)
        return values, jax.tree.map(
            lambda a: dot(jnp.where(self.point.interior, a, 0), self.root), slopes
        )
