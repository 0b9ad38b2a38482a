"""New rows from a fitted model, as a pure function of a key."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from ayujax._base._types import Models
from ayujax._jax._programs import quick_program
from ayujax._jax._random_keys import key_of
from ayujax.fitting._likelihood._base import Hints, Likelihood, Rows
from ayujax.fitting._likelihood._sample import Layout, Sample, select
from ayujax.fitting._parameters._spec import Values


@quick_program
def _simulated(
    words: Array,
    part: int,
    likelihood: Likelihood,
    pieces: tuple[Models, Values],
    rows: Rows,
    layout: Layout,
) -> Rows:
    """Draw one data set, piece by piece."""

    def draw(key: Array, piece: Any, rows: Rows) -> Rows:
        return likelihood.simulate(key, piece[0], piece[1], rows)

    keys = jax.random.split(jax.random.fold_in(key_of(words), part), len(layout.first))
    if len(keys) == 1:
        return draw(keys[0], jax.tree.map(lambda a: a[0] if eqx.is_array(a) else a, pieces), rows)
    found = eqx.filter_vmap(draw)(keys, pieces, select(rows, layout.first))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[layout.slot], found)


class Simulator(NamedTuple):
    """A key, and for each sample the models and the likelihood's values, stacked by piece."""

    words: Array
    pieces: Sequence[tuple[Models, Values]]

    def rows(self, part: int, sample: Sample) -> Rows:
        layout = dataclasses.replace(sample, pools=False).laid_out(Hints())
        return _simulated(
            self.words, part, sample.likelihood, self.pieces[part], sample.rows, layout
        )
