"""A curvature for an observation that gives only a gradient."""

import numpy as np

from ayujax.fitting._likelihood._base import Expansion
from ayujax.fitting._solve._batches import Kernel
from ayujax.fitting._solve._levenberg_marquardt import Points


def by_differences(kernel: Kernel[Expansion], points: Points, sound: np.ndarray) -> np.ndarray:
    """The curvature by differences of the gradient, which asks a model for no second derivative."""
    x, lower, upper, group = points
    curvature = np.zeros((*x.shape, x.shape[1]))
    member, along = np.nonzero((lower < upper) & sound[:, None])
    step = 1e-4
    while member.size and step > 1e-11:
        shift = step * np.eye(x.shape[1])[along]
        ahead, behind = (
            np.clip(x[member] + s, lower[member], upper[member]) for s in (shift, -shift)
        )
        slopes = kernel(np.vstack([ahead, behind]), np.tile(group[member], 2)).gradient
        rise = np.subtract(*np.split(slopes, 2))
        curvature[member, along] = rise / (ahead - behind).sum(axis=1, keepdims=True)
        # A step that changes the loss by much was too long for this coordinate.
        too_long = ~(np.abs(curvature[member, along, along]) * step**2 < 0.1)
        member = member[too_long]
        along = along[too_long]
        step = step / 100
    free = lower < upper
    curvature = np.where(free[:, :, None] & free[:, None], curvature, 0)
    return (curvature + curvature.swapaxes(1, 2)) / 2


def made_convex(curvature: np.ndarray) -> np.ndarray:
    """With its negative eigenvalues reversed, so that a step always goes downhill."""
    sound = np.isfinite(curvature).all(axis=(1, 2))
    scale = np.sqrt(np.abs(np.einsum("mii->mi", curvature[sound]))) + 1e-150
    outer = scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(np.clip(curvature[sound] / outer, -1e8, 1e8))
    curvature[sound] = outer * np.einsum("mik,mk,mjk->mij", vectors, np.abs(values), vectors)
    return curvature
