"""How quantities change with the coordinates, and which of them run off past a search's limit.

Differences stand in for derivatives here, so that one program of values serves every tool, and a
user's model needs no derivative of its asymptote or inflection.
"""

from collections.abc import Callable

import numpy as np

from ayujax.fitting._parameters._form import Box
from ayujax.fitting._solve._levenberg_marquardt import Minima, Points, solve_free

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of points and their owners


def linearise(function: Function, points: Points, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """Values (points, n) and slopes (points, coordinates, n). `box` has a row for each point."""
    x, lower, upper, group = points
    member, along = np.nonzero(lower < upper)
    floor = (lower - box.below)[member, along]
    ceiling = (upper + box.above)[member, along]
    at = x[member, along]
    room = np.minimum(at - floor, ceiling - at)  # a quantity may have a pole on an edge
    step = np.minimum(
        1e-5 * np.maximum(1, np.abs(at)), np.where(room > 0, 1e-4 * room + 1e-13, 1e-7)
    )
    ahead, behind = np.minimum(at + step, ceiling), np.maximum(at - step, floor)
    moved = np.tile(x[member], (2, 1))
    moved[np.arange(len(moved)), np.tile(along, 2)] = np.append(ahead, behind)
    found = function(np.vstack([x, moved]), np.concatenate([group, group[member], group[member]]))
    values, high, low = np.split(found, [len(x), len(x) + len(member)])
    slopes = np.zeros((*x.shape, values.shape[1]))
    with np.errstate(invalid="ignore"):
        slopes[member, along] = (high - low) / (ahead - behind)[:, None]
    return values, slopes


def beyond(points: Points, box: Box) -> np.ndarray:
    """A long step outwards for each coordinate that is on a limit of the search, and else 0."""
    x, lower, upper, _ = points
    return (lower < upper) * ((x >= upper) * box.above - (x <= lower) * box.below)


def runaway(
    found: Minima, box: Box, values: np.ndarray, slopes: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """1 or −1 for each quantity that would go far up or down if the search had no limits.

    Far means a fifth of its size, or of its `scale` if that is larger.
    """
    outward = beyond(found.points, box)
    signs = np.zeros(values.shape)
    interior = found.points.interior
    damped = found.curvature * (1 + 1e-10 * np.eye(outward.shape[1])) + 1e-100 * np.eye(
        outward.shape[1]
    )
    for coordinate in np.flatnonzero(outward.any(axis=0)):
        rows = np.flatnonzero(outward[:, coordinate])
        push = outward[rows, coordinate, None]
        with np.errstate(all="ignore"):  # the other coordinates follow, along the valley
            step = solve_free(damped[rows], -push * damped[rows, coordinate], interior[rows])
            step[:, coordinate] = push[:, 0]
            change = np.where(step[..., None] != 0, step[..., None] * slopes[rows], 0).sum(axis=1)
            far = np.abs(change) > 0.2 * np.fmax(np.abs(values[rows]), scale[rows])
        signs[rows] = np.where(far, np.sign(change), signs[rows])
    return signs
