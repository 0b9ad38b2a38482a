"""The length-weight relation."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import assemble, observations, parameter
from ayujax._errors import InputError
from ayujax._methods import array_method
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Concern, Fit
from ayujax.fitting._form import Form, Parameter, Prior, Values, positive
from ayujax.fitting._optimum import optima
from ayujax.fitting._sample import Sample
from ayujax.fitting._saving import saved_as
from ayujax.fitting._search import plain_search
from ayujax.fitting._statistics import likelihood_statistics
from ayujax.growth._observation import Sizes, read_rows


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
        return self._mass(parameter("length", length, at_least=0))

    def length_at(self, mass: ArrayLike) -> Array:
        """Length at each mass."""
        return self._length(parameter("mass", mass, at_least=0))

    @array_method
    def _mass(self, length: Array) -> Array:
        return self.a * _power(length, self.b)

    @array_method
    def _length(self, mass: Array) -> Array:
        return _power(mass / self.a, 1 / self.b)

    def _log_formula(self, length: Array) -> Array:
        return jnp.log(self.a) + self.b * jnp.log(length)


class _Allometry(Form):
    isometric: np.ndarray  # the a of these fish if b were 3

    def parameters(self) -> Sequence[Parameter]:
        exponent = Parameter("b", 0, closed=True, typical=3, prior=Prior("Normal", 3, 1))
        return [positive("a", self.isometric, 6), exponent]

    def build(self, quantities: Values) -> LengthWeight:
        return assemble(LengthWeight, a=quantities["a"], b=quantities["b"])


@in_float64
def fit_length_weight(length: ArrayLike, mass: ArrayLike) -> Fit[LengthWeight]:
    """Regress ln mass on ln length.

    The relation gives the median mass at a length. Multiply it by exp(sigma²/2) for the mean,
    with `sigma` from the fit's statistics.
    """
    length = observations("length", length, above=0)
    mass = observations("mass", mass, rows=len(length), above=0)
    if len(length) < 3 or np.ptp(length) == 0:
        raise InputError("A length-weight fit needs at least 3 fish of at least 2 lengths.")
    b, log_a = np.polyfit(np.log(length), np.log(mass), 1)
    if b <= 0:
        raise InputError("Mass does not rise with length in these data. Check the two columns.")
    rows = read_rows(length, mass, None, None, log=True, geometric=False)
    sample = Sample(Sizes(log=True), rows, np.zeros(len(mass), np.intp))
    form = _Allometry(np.exp(np.log(mass / length**3).mean(keepdims=True)))
    (optimum,) = optima(plain_search(form, [sample], {}, {"a": math.exp(log_a), "b": b}, starts=1))
    vague = Concern("unidentified", "The exponent is not identified. Measure a wider size range.")
    statistics = likelihood_statistics(optimum.log_likelihood, optimum.k, optimum.n)
    concerns = [vague] if optimum.errors["b"] > b / 2 else []
    return optimum.fit("length-weight", concerns, statistics={**statistics, **optimum.own()})
