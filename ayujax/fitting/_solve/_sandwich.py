"""Standard errors for rows that are not a random sample: drawn by quota, or alike in clusters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ayujax._math._expansion import Point
from ayujax._math._linear import inverse_root
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._design import AtOptimum, Design, Root
from ayujax.fitting._solve._objective import Objective


def sandwich(objective: Objective, point: Point, root: Root, inflation: Array) -> Design:
    """Return the covariance H⁻¹·V·H⁻¹, from a root of H⁻¹ and the variance V of the scores."""

    def at_optimum(part: int) -> AtOptimum:
        table, groups = objective.tables[part], getattr(objective, "groups", ())
        flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, table.weights.ndim), table)
        group = jnp.repeat(groups[part], table.weights.shape[-1]) if groups else None
        evaluate = functools.partial(objective.by_row, part=part)
        return AtOptimum(evaluate, flat, group, point, root, inflation)

    def variances() -> list[tuple[Any, ...]]:
        return [each.score_variance(at_optimum(i)) for i, each in enumerate(objective.likelihoods)]

    ratios, freedoms, *effects = map(
        jnp.array, zip(*objective.nan_on_error(variances)(), strict=True)
    )
    design = design_of(ratios.sum(axis=0), freedoms.min(), point, root)
    return design._replace(effect=effects[0].max()) if effects else design


def design_of(variance: Array, freedom: Array, point: Point, root: Root) -> Design:
    """Put a whitened variance of the scores into the sandwich."""
    # A ridge far below rounding in the errors lets Cholesky's method pass a singular variance.
    ratio = variance + 100 * jnp.finfo(root.dtype).eps * jnp.eye(len(root))
    half = dot(ratio, inverse_root(ratio, jnp.ones(len(root), bool)))
    return Design(jnp.where(point.interior[:, None], dot(root, half), 0), freedom)
