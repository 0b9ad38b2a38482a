"""Small positive definite systems, of which only some coordinates are free."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ayujax._jax._devices import on_cpu

R = TypeVar("R")

Vector = Float[Array, " coordinates"]
Matrix = Float[Array, "coordinates coordinates"]
Mask = Bool[Array, " coordinates"]

_MOST_WRITTEN_OUT = 8


def diagonal_of(matrix: Matrix) -> Vector:
    """Return the diagonal. `jnp.diagonal` would put a gather and a conditional into a loop."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=-1)


def diagonal_matrix(vector: Vector) -> Matrix:
    return jnp.where(np.eye(len(vector), dtype=bool), vector, 0)


def restricted(matrix: Matrix, free: Mask) -> Matrix:
    """Replace the rows and columns that are not free by those of the identity."""
    return jnp.where(free[:, None] & free, matrix, jnp.eye(len(free), dtype=matrix.dtype))


def inverse_root(matrix: Matrix, free: Mask) -> Matrix:
    """Return R, where R·Rᵀ inverts the free part of the matrix, and is 0 elsewhere.

    It is not finite unless that part is positive definite. Cholesky's elimination is written in
    JAX, and unrolled for a small matrix. It then runs across a batch, on which LAPACK can hang.
    """
    size = len(free)
    matrix, identity = restricted(matrix, free), jnp.eye(size, dtype=matrix.dtype)
    if size > _MOST_WRITTEN_OUT:

        def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
            pivot = rest[k] / jnp.sqrt(rest[k, k])
            return rest - pivot[:size, None] * pivot, pivot[size:]

        root = jax.lax.scan(eliminate, jnp.hstack([matrix, identity]), jnp.arange(size))[1].T
    else:
        rest, columns = jnp.hstack([matrix, identity]), []
        for _ in range(size):
            pivot = rest[0] / jnp.sqrt(rest[0, 0])
            columns.append(pivot[-size:])
            rest = rest[1:, 1:] - pivot[1:-size, None] * pivot[1:]
        root = jnp.stack(columns, axis=1)
    return jnp.where(free[:, None], root, 0)


def times(matrix: Array, vector: Array) -> Array:
    """Return matrix·vector, in a form that fuses across a batch and that a GPU does not round."""
    return jnp.sum(matrix * vector, axis=-1)


def solve_free(matrix: Matrix, right: Vector, free: Mask) -> Vector:
    """Solve the system in its free coordinates. The others get 0."""
    root = inverse_root(matrix, free)
    return times(root, times(root.T, jnp.where(free, right, 0)))


def _one_by_one(function: Callable[..., R]) -> Callable[..., R]:
    """Take a batch one by one on a CPU, where two batched calls of LAPACK at once can hang."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def eigen(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Return the eigenvalues and the eigenvectors of a symmetric matrix."""

    def decompose(matrix: Matrix) -> tuple[Vector, Matrix]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return _one_by_one(decompose)(matrix)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R, on the host, where R·Rᵀ is the covariance. It may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def solve_symmetric(matrix: Matrix, right: Vector) -> Vector:
    """Solve a symmetric system, with derivatives in both modes."""
    solve, held = _one_by_one(jnp.linalg.solve), jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda x: times(matrix, x), right, lambda _, b: solve(held, b), symmetric=True
    )


def made_convex(curvature: Matrix, free: Mask) -> Matrix:
    """Reverse the negative eigenvalues of the free part, so that a step always goes downhill."""
    part = restricted(curvature, free)
    scale = jnp.sqrt(jnp.abs(diagonal_of(part))) + jnp.finfo(part.dtype).tiny ** 0.4
    outer = scale[:, None] * scale
    sound = jnp.isfinite(part).all()
    scaled = jnp.where(sound, jnp.clip(part / outer, -1e8, 1e8), 0)
    values, vectors = eigen(jax.lax.stop_gradient(scaled))
    lift = jnp.matmul(vectors * (jnp.abs(values) - values), vectors.T, precision="highest")
    return curvature + jnp.where(free[:, None] & free, outer * lift, 0)
