"""Finding which of a user's random effects touch which, and an order in which they factor quickly.

The Hessian is never formed. Its product with the sum of some columns is exactly 0 in every row that
touches none of them, so each product rules out many entries at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ayujax._base._errors import InputError
from ayujax.fitting._random_effects._hessian import Structure

DIRECTIONS = 16  # that a `Probe` takes at once
# For each direction, it marks the rows in which the Hessian's product with that is not 0.
Probe = Callable[[Float[np.ndarray, "directions effects"]], Bool[np.ndarray, "directions effects"]]
_SPLIT = 4
_MOST_WORK = 130_000_000  # to factor a Hessian: its effects, times the square of its width
_MOST_ENTRIES = 30_000_000
_MOST_BORDERS_TRIED = 8


class Arrangement(NamedTuple):
    """A structure, and the place in it of each effect. Any other places are padding."""

    structure: Structure
    places: Int[np.ndarray, " effects"]

    @property
    def work(self) -> int:
        structure = self.structure
        return structure.size * (structure.bandwidth + structure.border + 1) ** 2


def _too_dense(size: int) -> InputError:
    return InputError(
        f"The {size:,} random effects depend on one another so widely that their Hessian is too "
        "large to factor. About 500 can all touch one another. Write the model so that each "
        "touches few others: let the effects be the states themselves, not steps that are added "
        "up, and do not subtract their mean."
    )


def _pattern(probe: Probe, size: int) -> Any:
    """Return a sparse matrix that marks every entry of the Hessian that is not 0.

    Each row keeps the blocks of columns that it may touch. The blocks are split again and again,
    and each time they are dealt at random into classes, with one product for each class.
    """
    from scipy import sparse

    rng, every = np.random.default_rng(0), np.arange(size)

    def touched(member: np.ndarray, classes: int) -> np.ndarray:
        weights = rng.uniform(1, 2, size)  # so that entries do not cancel
        batches = np.arange(classes).reshape(-1, DIRECTIONS, 1)
        return np.concatenate([probe((member == batch) * weights) for batch in batches])

    def survivors(rows: np.ndarray, blocks: np.ndarray, width: int) -> np.ndarray:
        member = rng.permutation(-(-size // width)) % classes
        return touched(member[every // width], classes)[member[blocks], rows]

    classes = DIRECTIONS
    while classes < size:  # there must be so many that nearly all rows miss most of them
        crowded = touched(rng.permutation(size) % classes, classes).sum(axis=0) > 0.4 * classes
        if crowded.sum() <= classes:
            break
        if size * (classes / 5) ** 2 > _MOST_WORK:
            raise _too_dense(size)
        classes *= 2
    width = 1
    while width * classes < size:
        width *= _SPLIT
    blocks, rows = np.nonzero(touched(every // width, classes))
    while width > 1:
        width //= _SPLIT
        if len(rows) * _SPLIT > _MOST_ENTRIES:
            raise _too_dense(size)
        rows, blocks = np.repeat(rows, _SPLIT), (_SPLIT * blocks[:, None] + range(_SPLIT)).ravel()
        rows, blocks = rows[blocks * width < size], blocks[blocks * width < size]
        for _ in range(2):
            kept = survivors(rows, blocks, width)
            rows, blocks = rows[kept], blocks[kept]
    while True:
        found = sparse.csr_array((np.ones(len(rows), bool), (rows, blocks)), (size, size))
        found = found.multiply(found.T).tocsr()  # a Hessian is symmetric
        rows, blocks = found.nonzero()
        if classes >= size or (kept := survivors(rows, blocks, 1)).all():
            return found
        rows, blocks = rows[kept], blocks[kept]


def _with_border(pattern: Any, in_border: np.ndarray) -> Arrangement:
    """Put each connected set of the other effects in a lane, in an order that keeps bands few."""
    from scipy.sparse import csgraph

    others = np.flatnonzero(~in_border)
    graph = pattern[others][:, others]
    _, component = csgraph.connected_components(graph, directed=False)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank = np.argsort(order[np.argsort(component[order], kind="stable")])
    counts = np.bincount(component)
    lane = ((np.cumsum(counts) - counts) // counts.max())[component]  # small sets share a lane
    lengths = np.bincount(lane)
    rows, columns = graph.nonzero()
    bandwidth = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
    structure = Structure(int(lengths.max()), len(lengths), bandwidth, int(in_border.sum()))
    places = np.empty(len(in_border), np.intp)
    places[others] = (rank - (np.cumsum(lengths) - lengths)[lane]) * len(lengths) + lane
    places[in_border] = np.arange(structure.size - structure.border, structure.size)
    return Arrangement(structure, places)


def arrange(probe: Probe, size: int) -> Arrangement:
    """Find the cheapest structure that holds the Hessian of `size` effects.

    The effects that touch the most others are tried as a border, down to each wide gap in that
    count.
    """
    pattern = _pattern(probe, size)
    degree = np.diff(pattern.indptr)
    levels = np.unique(degree)
    gaps = np.argsort((levels[:-1] + 1) / (levels[1:] + 1))
    borders = (degree > level for level in (levels[-1], *levels[gaps]))
    affordable = [border for border in borders if size * int(border.sum()) ** 2 <= _MOST_WORK]
    tried = (_with_border(pattern, border) for border in affordable[:_MOST_BORDERS_TRIED])
    if (best := min(tried, key=lambda each: each.work)).work > _MOST_WORK:
        raise _too_dense(size)
    return best
