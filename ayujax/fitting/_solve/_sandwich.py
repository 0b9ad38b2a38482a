"""Standard errors for rows that are not a random sample: drawn by quota, or alike in clusters."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ayujax._math._differences import with_slopes
from ayujax._math._expansion import Point
from ayujax._math._linear import inverse_root
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._base import Table
from ayujax.fitting._solve._estimates import Root
from ayujax.fitting._solve._objective import ByRow, Objective

T = TypeVar("T")


class Design(NamedTuple):
    """A root of the coordinates' covariance, and its degrees of freedom.

    Wald intervals follow from these, and a profile is widened as much as its standard error is.
    `effect` is how many observations are worth an independent one, if the likelihood says so.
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
        root: It takes whitened coordinates to the search's. It is 0 for one that is on a limit.
        inflation: The factor by which a random sample's variances would be raised, to undo the
            bias of a fitted spread.
    """

    objective: Objective
    part: int
    point: Point
    root: Root
    inflation: Array

    @property
    def table(self) -> Table:
        """The rows and their weights, in the order of `by_row`."""
        table = self.objective.tables[self.part]
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, table.weights.ndim), table)

    @property
    def group(self) -> Array | None:
        """The group of each row, if the data sets of several are fitted as one."""
        groups = getattr(self.objective, "groups", ())
        width = self.objective.tables[self.part].weights.shape[-1]
        return jnp.repeat(groups[self.part], width) if groups else None

    def with_slopes(self, function: ByRow[T]) -> tuple[T, T]:
        """As `by_row`, but the slopes are in the search's own coordinates."""
        return with_slopes(lambda x: self.objective.by_row(function, x, self.part), self.point)

    def by_row(self, function: ByRow[T]) -> tuple[T, T]:
        """Return `function(likelihood, model, own, rows)`, and its slopes on a last axis."""
        values, slopes = self.with_slopes(function)
        return values, jax.tree.map(
            lambda a: dot(jnp.where(self.point.interior, a, 0), self.root), slopes
        )


def sandwich(objective: Objective, point: Point, root: Root, inflation: Array) -> Design:
    """`root` is that of the inverse of the curvature."""

    def variances() -> list[tuple[Any, ...]]:
        return [
            likelihood.score_variance(AtOptimum(objective, part, point, root, inflation))
            for part, likelihood in enumerate(objective.likelihoods)
        ]

    ratios, freedoms, *effects = map(jnp.array, zip(*objective.surviving(variances)(), strict=True))
    design = design_of(ratios.sum(axis=0), freedoms.min(), point, root)
    return design._replace(effect=effects[0].max()) if effects else design


def design_of(variance: Array, freedom: Array, point: Point, root: Root) -> Design:
    """Put a whitened variance of the scores into the sandwich."""
    # A ridge far below rounding in the errors lets Cholesky's method pass a singular variance.
    ratio = variance + 100 * jnp.finfo(root.dtype).eps * jnp.eye(len(root))
    half = dot(ratio, inverse_root(ratio, jnp.ones(len(root), bool)))
    return Design(jnp.where(point.interior[:, None], dot(root, half), 0), freedom)
