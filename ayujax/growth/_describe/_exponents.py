"""How well the data determine the Pütter exponents."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._jax._precision import in_float64
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import optima, optimum_of
from ayujax.growth._solve._hints import FamilySpace
from ayujax.growth._solve._search import (
    Candidate,
    continued_under,
    extent_of,
    hinted_search,
    starting_sample,
)


class ExponentMap(NamedTuple):
    """The best fit at each pair of exponents, by a (rows) and d = b − a (columns).

    `deviance` is twice the loss of log-likelihood from the best pair, `best`. Pairs below 5.99
    form the 95% confidence region. It is NaN where a fit did not converge.
    """

    a: np.ndarray
    d: np.ndarray
    deviance: np.ndarray
    best: tuple[float, float]


@in_float64("mapping the exponents")
def exponent_map(fit: Fit, a: ArrayLike | None = None, d: ArrayLike | None = None) -> ExponentMap:
    """Profile the data of a growth fit over a grid of exponents, by default 21 by 21.

    Args:
        fit: Any growth fit that still holds its data.
        a, d: The values of the exponent a and of the gap d = b − a, each a row of numbers from 0.

    Returns:
        The grid `a` and `d`, the `deviance` with the shape (len(a), len(d)), and the `best` (a, b).
    """
    if "kind" not in fit.settings:
        raise InputError("An exponent map needs a growth fit.")
    (sample,) = optimum_of(fit).problem.samples
    (free,) = optima(Candidate.of("putter", fit.settings["kind"], {}).solve(sample))

    def axis(name: str, given: ArrayLike | None) -> np.ndarray:
        usual = np.linspace(0, max(2.5, 1.3 * free.values[name]), 21)
        return np.atleast_1d(parameter(name, usual if given is None else given, at_least=0))

    rows, columns = axis("a", a), axis("d", d)
    held = {"a": np.repeat(rows, len(columns)), "d": np.tile(columns, len(rows))}
    plain = starting_sample(sample)
    found = hinted_search(FamilySpace.plan(extent_of(plain), held), free.spec, plain, {})
    best = continued_under(found, sample, {}).best
    deviance = np.where(
        best.converged, np.maximum(2 * (best.loss + free.log_likelihood), 0), np.nan
    )
    return ExponentMap(
        rows, columns, deviance.reshape(len(rows), -1), (free.values["a"], free.values["b"])
    )
