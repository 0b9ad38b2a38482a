"""How well the data determine the Pütter exponents."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._checks import parameter
from ayujax._errors import InputError
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Fit
from ayujax.fitting._inference import inference_of
from ayujax.growth._inference import GrowthInference
from ayujax.growth._model import Model
from ayujax.growth._search import Task, search


class ExponentMap(NamedTuple):
    """The best fit at each pair of exponents, by a (rows) and d = b − a (columns).

    `deviance` is twice the loss of log-likelihood from the best pair, `best`. Pairs below 5.99
    form the 95% confidence region. It is NaN where a fit did not converge.
    """

    a: np.ndarray
    d: np.ndarray
    deviance: np.ndarray
    best: tuple[float, float]


@in_float64
def exponent_map(fit: Fit, a: ArrayLike | None = None, d: ArrayLike | None = None) -> ExponentMap:
    """Profile the data of a growth fit over a grid of exponents, by default 21 by 21."""
    inference = inference_of(fit)
    if not isinstance(inference, GrowthInference):
        raise InputError("An exponent map needs a growth fit.")
    classes, kind = inference.task.classes, inference.task.model.kind
    (free,) = search([Task(classes, Model.of("putter", kind, {}))])
    best = float(free.values["a"]), float(free.values["b"])
    rows = np.atleast_1d(
        parameter("a", np.linspace(0, max(2.5, 1.3 * best[0]), 21) if a is None else a, at_least=0)
    )
    columns = np.atleast_1d(
        parameter(
            "d",
            np.linspace(0, max(2.5, 1.3 * (best[1] - best[0])), 21) if d is None else d,
            at_least=0,
        )
    )
    found = search(
        [Task(classes, Model.of("putter", kind, {"a": x, "d": y})) for x in rows for y in columns]
    )
    loss = np.reshape([o.loss if o.converged else np.nan for o in found], (len(rows), len(columns)))
    pure = classes.pure_error / (1 if classes.log else classes.size.max() ** 2)
    deviance = classes.freedom * np.log((loss + pure) / (free.loss + pure))
    return ExponentMap(rows, columns, np.maximum(deviance, 0), best)
