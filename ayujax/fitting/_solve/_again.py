"""Solving a fitted problem again, for other observations, as a pure function of those."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ayujax._jax._programs import quick_program
from ayujax.fitting._likelihood._base import Hints, Likelihood, Rows, Table
from ayujax.fitting._likelihood._sample import Layout, Sample, select
from ayujax.fitting._parameters._spec import Box, ModelSpec
from ayujax.fitting._solve._estimates import Reported
from ayujax.fitting._solve._objective import Objective, PlainObjective
from ayujax.fitting._solve._pure import Method, SampleSize, Solution, solution_of


class DataSet(NamedTuple):
    """One data set, ready to be arranged by a program."""

    likelihood: Likelihood
    rows: Rows
    weights: Array
    layout: Layout
    is_pooled: bool

    @staticmethod
    def of(sample: Sample, weights: Any) -> "DataSet":
        layout = sample.laid_out(Hints())
        return DataSet(sample.likelihood, sample.rows, weights, layout, sample.is_pooled)

    @staticmethod
    def unpooled(sample: Sample, weights: Any) -> "DataSet":
        return DataSet.of(dataclasses.replace(sample, pools=False), weights)

    def table(self) -> Table:
        return self.layout.table(self.likelihood, self.rows, self.weights, self.is_pooled)

    def observations(self) -> Array:
        each = self.likelihood.count(self.rows)
        return jnp.sum(self.weights if each is None else self.weights * each)


def _holding(objective: Objective, data: Sequence[DataSet]) -> Objective:
    tables = tuple(each.table() for each in data)
    tables = select(tables, 0) if isinstance(objective, PlainObjective) else tables
    return dataclasses.replace(objective, tables=tables)


class FrozenFit(eqx.Module):
    """All that a fit decided, which is everything but the numbers in its rows."""

    objective: Objective
    box: Box
    method: Method
    used_df: float
    spec: ModelSpec
    reported: Reported


@quick_program
def solve_again(
    settled: FrozenFit, data: Sequence[DataSet], by_row: Sequence[DataSet] | None
) -> Solution:
    """Solve a frozen fit for new data.

    `by_row` holds the same data unpooled, if the variance of the scores needs that.
    """
    n = jnp.sum(jnp.stack([each.observations() for each in data]))
    unpooled = None if by_row is None else _holding(settled.objective, by_row)
    return solution_of(
        _holding(settled.objective, data),
        settled.box,
        settled.method,
        SampleSize(n, settled.used_df, unpooled),
        settled.spec,
        settled.reported,
    )
