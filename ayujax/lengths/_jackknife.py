"""Standard errors that allow for the fish of one date being alike."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ayujax._math._linear import Matrix, eigen, solve_symmetric
from ayujax._math._numerics import dot
from ayujax.fitting._likelihood._design import Design

FEWEST_DATES = 4  # to measure how dates differ
ASSUMED_FISH = 30  # that a date is worth if there are fewer
_MOST_CLUSTERS = 48


@jax.custom_jvp
def _at_least_identity(matrix: Matrix) -> Matrix:
    values, vectors = eigen(matrix)
    return dot(vectors * jnp.maximum(values, 1), vectors.T)


@_at_least_identity.defjvp
def _at_least_identity_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    """Apply Daleckii and Krein's formula, which unlike `eigh`'s rule allows equal eigenvalues."""
    values, vectors = eigen(primals[0])
    gap, rise = (v[:, None] - v for v in (values, jnp.maximum(values, 1)))
    slopes = jnp.where(gap == 0, values > 1, rise / jnp.where(gap == 0, 1, gap))
    change = slopes * dot(vectors.T, dot(tangents[0], vectors))
    return _at_least_identity(*primals), dot(vectors, dot(change, vectors.T))


def jackknife(
    fish: Float[Array, " dates"],
    gradients: Float[Array, "dates coordinates"],
    curvatures: Float[Array, "dates coordinates coordinates"],
    penalty: tuple[Float[Array, " coordinates"], Matrix],
) -> tuple[Matrix, Array, Array]:
    """Return the variance, its degrees of freedom and the design effect, in whitened coordinates.

    Each date is left out by one Newton step, and the result is never below the variance for
    independent fish. Penalised quantities, such as the size of a class that was hardly seen, add
    their own doubt. `penalty` holds the gradient and curvature of the penalties.
    """
    pull, prior = penalty
    identity, information = jnp.eye(len(prior)), curvatures.sum(axis=0)
    dates = jnp.sum(fish > 0)
    clusters = jnp.minimum(dates, _MOST_CLUSTERS)
    places = jnp.arange(min(len(fish), _MOST_CLUSTERS))[:, None]
    member = 1.0 * ((jnp.cumsum(fish > 0) - 1) * clusters // dates == places)
    used = places < clusters

    # The ridge fills the rows of held coordinates, and of any that a single date determines.
    ridge = 100 * jnp.finfo(prior.dtype).eps * identity
    left = dot(1 - member, jax.lax.collapse(curvatures, 1)).reshape(-1, *prior.shape)
    slopes = jnp.where(used & (dates >= FEWEST_DATES), pull + dot(1 - member, gradients), 0)
    steps = jax.vmap(solve_symmetric)(left + prior + ridge, slopes)
    # What leaving dates out costs in fit, against what it would for independent fish.
    effect = jnp.sum(steps * slopes) / jnp.trace(information)
    steps = jnp.where(used, steps - steps.sum(axis=0) / clusters, 0)
    measured = dot(steps.T, steps) * (clusters - 1) / clusters

    worth = fish.sum() / dates / ASSUMED_FISH
    is_measured = (dates >= FEWEST_DATES) & jnp.isfinite(effect)
    variance = prior + jnp.where(is_measured, measured, worth * information)
    return (
        _at_least_identity(jnp.nan_to_num(variance)),
        jnp.where(is_measured, clusters - 1, jnp.inf),
        jnp.where(is_measured, effect, jnp.where(jnp.isfinite(prior).all(), worth, 1)),
    )


def shortfall(refits: np.ndarray, design: Design) -> np.ndarray:
    """Return a root of the covariance by which refits spread less than the jackknife does."""
    freedom = max(design.freedom, 3)
    root = np.nan_to_num(design.root) / np.sqrt(1 - 2 / freedom)  # the spread of Student's t
    values, vectors = np.linalg.eigh(np.cov(np.linalg.pinv(root) @ refits.T))
    return root @ (vectors * np.sqrt((1 - values).clip(0)))
