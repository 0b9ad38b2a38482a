"""The length-weight relation."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import observations, parameter
from ayujax._errors import InputError
from ayujax._numerics import as_float
from ayujax.fitting._fit import Concern, Fit, verdict
from ayujax.fitting._saving import saved_as
from ayujax.fitting._statistics import (
    covariance_root,
    estimates,
    likelihood_statistics,
    normal_log_likelihood,
)


def _power(base: Array, exponent: Array) -> Array:
    """With a finite gradient at a base of 0."""
    return jnp.where(base == 0, 0, jnp.where(base == 0, 1, base) ** exponent)


@saved_as("growth.LengthWeight")
class LengthWeight(eqx.Module):
    """W = a·Lᵇ. The exponent is near 3 for most fish, and a depends on the units."""

    a: Array
    b: Array

    _positive = ("a", "b")

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a = parameter("a", a, above=0)
        self.b = parameter("b", b, above=0)

    def __call__(self, length: ArrayLike) -> Array:
        """Mass at each length."""
        return self.a * _power(as_float(parameter("length", length, at_least=0)), self.b)

    def length_at(self, mass: ArrayLike) -> Array:
        """Length at each mass."""
        return _power(as_float(parameter("mass", mass, at_least=0)) / self.a, 1 / self.b)


def fit_length_weight(length: ArrayLike, mass: ArrayLike) -> Fit[LengthWeight]:
    """Regress ln mass on ln length.

    The relation gives the median mass at a length. Multiply it by exp(sigma²/2) for the mean,
    with `sigma` from the fit's statistics.
    """
    x = np.log(observations("length", length, above=0))
    y = np.log(observations("mass", mass, rows=len(x), above=0))
    n, centre = len(x), x.mean()
    if n < 3 or np.ptp(x) == 0:
        raise InputError("A length-weight fit needs at least 3 fish of at least 2 lengths.")
    design = np.stack([np.ones(n), x - centre], axis=1)
    level, b = np.linalg.lstsq(design, y)[0]
    if b <= 0:
        raise InputError("Mass does not rise with length in these data. Check the two columns.")
    a = math.exp(level - b * centre)
    squares = float(np.sum((y - design @ [level, b]) ** 2))
    sigma = math.sqrt(squares / (n - 2))
    gradients = {"a": np.array([a, -a * centre]), "b": np.array([0.0, 1.0])}
    root = sigma * covariance_root(design.T @ design)
    found = estimates({"a": a, "b": b}, gradients, root, ["a", "b"], [], {})
    vague = Concern("unidentified", "The exponent is not identified. Measure a wider size range.")
    likelihood = normal_log_likelihood(squares, n) - float(y.sum())
    return Fit(
        name="length-weight",
        model=LengthWeight(a, b),
        n=n,
        statistics={**likelihood_statistics(likelihood, 3, n), "sigma": sigma},
        **found,
        **verdict([vague] if found["standard_errors"]["b"] > b / 2 else []),
    )
