"""The law of a response, found from its log-likelihood alone.

If that is a whole density in the last column of the data, or a whole probability for counts, then
its values on a grid give the distribution function, and so residuals and new observations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._errors import InputError
from ayujax._jax._programs import program, quick_program
from ayujax._jax._random_keys import key_of

Density = Callable[[Any], Any]  # of one response for each row, as a pytree
_NODES, _MOST_COUNTS = 801, 20_000


class ResponseLaw(NamedTuple):
    """A grid of responses (nodes, rows), and the chance of a response at or below each."""

    grid: np.ndarray
    below: np.ndarray
    whole: bool

    def places(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each response's quantile. A count gets one at random within its step."""

        def at(y: np.ndarray) -> np.ndarray:
            return np.array(
                [np.interp(*row, left=0) for row in zip(y, self.grid.T, self.below.T, strict=True)]
            )

        return at(y) - self.whole * rng.random(len(y)) * (at(y) - at(y - 1))

    def draw(self, words: Array | np.ndarray, part: int, count: int) -> Array:
        """Return `count` new responses for each row."""
        return _draw(self, words, part, count)


@quick_program
def _draw(law: ResponseLaw, words: Any, part: int, count: int) -> Array:
    key = jax.random.fold_in(key_of(words), part)
    places = jax.random.uniform(key, (count, law.grid.shape[1]), minval=1e-7)
    found = jax.vmap(jnp.interp, 1, 1)(places, law.below, law.grid)
    return jnp.ceil(found) if law.whole else found


@program
def _on_grid(density: Density, grid: Any) -> Any:
    return jax.lax.map(density, grid)


def _chances(density: Density, grid: np.ndarray) -> np.ndarray:
    return np.exp(np.nan_to_num(np.asarray(_on_grid(density, grid)), nan=-np.inf).clip(max=700))


def rows_are_linked(density: Density, response: np.ndarray) -> bool:
    """Test whether a row's log-likelihood changes with other rows' responses, as in a filter."""
    changed = np.random.default_rng(0).random(len(response)) < 0.5
    changed[[0, -1]] = False
    other = response.copy()
    other[changed] = response[np.flatnonzero(changed) - 1]  # a sorted column stays sorted
    before, after = np.asarray(_on_grid(density, np.stack([response, other])))[:, ~changed]
    return not np.allclose(before, after, rtol=1e-6, atol=1e-6, equal_nan=True)


def law_of(density: Density, centre: np.ndarray, observed: np.ndarray) -> ResponseLaw:
    """Tabulate the law of each row's response.

    `centre` is a likely response of each row, and `observed` shows their scale and kind.
    """
    if rows_are_linked(density, centre):
        raise InputError(
            "Residuals and predictions need independent rows, but the log-likelihood of a row "
            "depends on the responses of other rows, as in a Kalman filter. Use the filter's own "
            "standardised innovations, or give earlier responses a column of their own."
        )
    reach = 20 * max(np.ptp(observed), np.abs(observed).max(), 1e-300)
    if (
        observed == np.round(observed)
    ).all() and 0 <= observed.min() <= observed.max() < _MOST_COUNTS:
        grid = np.arange(4 * observed.max() + 50)[:, None] + 0 * centre
        below = _chances(density, grid.astype(observed.dtype)).cumsum(axis=0)
        if np.allclose(below[-1], 1, atol=1e-3):
            return ResponseLaw(grid, below / below[-1], True)
    # Spaced ever wider about the centre, to resolve a narrow law and still reach a heavy tail.
    steps = np.sinh(np.linspace(-14, 14, _NODES))[:, None]
    for _ in range(2):
        grid = centre + reach * steps / steps[-1]
        height = _chances(density, grid)
        slices = np.diff(grid, axis=0) * (height[1:] + height[:-1]) / 2
        below = np.vstack([0 * centre, slices.cumsum(axis=0)])
        centre = grid[
            (below < below[-1] / 2).sum(axis=0).clip(max=_NODES - 1), np.arange(len(centre))
        ]
    if not np.allclose(below[-1], 1, atol=0.02):
        raise InputError(
            "Residuals and predictions need a log-likelihood that is a whole density of the last "
            f"column of the data, constants included. This one adds up to {below[-1].mean():.3g}."
        )
    return ResponseLaw(grid, below / below[-1], False)
