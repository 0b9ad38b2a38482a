"""Residuals of any fit."""

from typing import cast

import numpy as np

from ayujax._base._types import Model
from ayujax._jax._precision import in_float64
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result._fit import Fit, estimation_of
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._joint import JointProblem


def _of_rows(
    sample: Sample, rows: np.ndarray, model: Model, own: Values, found: np.ndarray
) -> None:
    scores = sample.likelihood.residuals(model, own, select(sample.rows, rows))
    found[rows] = np.asarray(scores).reshape(len(rows), -1)


@in_float64("computing residuals")
def residuals(fit: Fit) -> np.ndarray:
    """Return, for each row of the data, the standard normal score of its place in the fitted law.

    If the model is right they are independent and standard normal, whatever that law is. A tagged
    fish's weighing is judged given its earlier ones. After `share`, the rows are those of every
    group in turn. Random effects are taken at their fitted values, which makes the residuals a
    little too small.

    Args:
        fit: Any fit by likelihood that still has its data.
    """
    optimum = cast(Optimum, estimation_of(fit).given_effects())
    problem = optimum.problem
    results = []
    for part, sample in enumerate(problem.samples):
        found = np.empty((len(sample), 1 if sample.place is None else sample.place.max() + 1))
        if isinstance(problem, JointProblem):
            x = problem.of_pieces(optimum.point.x[0], part)
            named = problem.pieces.quantities(x)
            for piece in range(len(x)):
                rows = problem.pieces.samples[part].rows_of(piece)
                values = {name: np.asarray(v[piece]) for name, v in named.items()}
                model = problem.spec.as_observed(problem.pieces.spec.build(values))
                _of_rows(sample, rows, model, values, found)
        else:
            model = problem.spec.as_observed(fit.model)
            _of_rows(sample, np.arange(len(sample)), model, optimum.own(), found)
        results.append(found[:, 0] if sample.place is None else found[sample.member, sample.place])
    return np.concatenate(results)
