"""How the pace of growth responds to the temperature of the water."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import nan_unless, nan_with, on_host, parameter
from ayujax._base._module import Module
from ayujax._jax._methods import array_method
from ayujax._math._numerics import exprel, gauss_legendre
from ayujax.fitting._result._model_file import saved_as


class Response(Module):
    """A factor on the pace of growth, as a function of the temperature in °C."""

    _given: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def __call__(self, celsius: ArrayLike) -> Array:
        """Return the factor at each temperature, in an array of the same shape."""

    @property
    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        """The temperatures outside which the factor is 0."""
        return -jnp.inf, jnp.inf


@saved_as("growth.Q10")
class Q10(Response):
    """The response f(T) = Q10^((T − reference)/10), which rises steadily with temperature.

    Args:
        Q10: How many times as fast growth is in water that is 10 °C warmer. 1 is no response.
        reference: The temperature in °C at which f is 1. A fit holds it as it is given.
    """

    Q10: Array
    reference: Array

    _positive = ("Q10",)
    _given = ("reference",)

    def __init__(self, Q10: ArrayLike, reference: ArrayLike = 15.0) -> None:
        self.Q10 = parameter("Q10", Q10, above=0)
        self.reference = parameter("reference", reference)

    @array_method
    def __call__(self, celsius: ArrayLike) -> Array:
        return jnp.exp(jnp.log(self.Q10) * (celsius - self.reference) / 10)


@saved_as("growth.DegreeDays")
class DegreeDays(Response):
    """The response f(T) = max(T − threshold, 0), whose sum over time is the degree-days.

    A curve that it drives has its rates per degree-day, if time is in days.

    Args:
        threshold: The temperature in °C below which fish do not grow.
    """

    threshold: Array

    def __init__(self, threshold: ArrayLike = 0.0) -> None:
        self.threshold = parameter("threshold", threshold)

    @array_method
    def __call__(self, celsius: ArrayLike) -> Array:
        return jnp.maximum(celsius - self.threshold, 0)

    @property
    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.threshold, jnp.inf


@saved_as("growth.Cardinal")
class Cardinal(Response):
    """The response of Rosso et al. (1993), which is 1 at an optimum and 0 outside two limits.

    Between the limits, f(T) = (T − Tmax)·(T − Tmin)²/((Topt − Tmin)·D), where
    D = (Topt − Tmin)·(T − Topt) − (Topt − Tmax)·(Topt + Tmin − 2T).

    Args:
        Tmin, Tmax: The limits in °C. Field data seldom reach them, so a fit holds them as they are
            given, unless its `bounds` name them.
        Topt: The temperature in °C of the fastest growth. It must lie above the middle of the two.
    """

    Tmin: Array
    Topt: Array
    Tmax: Array

    _given = ("Tmin", "Tmax")

    def __init__(self, Tmin: ArrayLike, Topt: ArrayLike, Tmax: ArrayLike) -> None:
        self.Tmin = parameter("Tmin", Tmin)
        self.Topt = parameter("Topt", Topt)
        self.Tmax = parameter("Tmax", Tmax)
        low, best, high = map(on_host, (self.Tmin, self.Topt, self.Tmax))
        margins = parameter("Tmax - Topt", high - best, above=0) + parameter(
            "Topt - (Tmin + Tmax)/2", best - (low + high) / 2, above=0
        )
        self.Topt = nan_with(margins, self.Topt)

    @array_method
    def __call__(self, celsius: ArrayLike) -> Array:
        low, best, high = self.Tmin, self.Topt, self.Tmax
        T = _within(jnp.asarray(celsius), low, high)
        divisor = (best - low) * (T - best) - (best - high) * (best + low - 2 * T)
        factor = (T - high) * (T - low) ** 2 / ((best - low) * divisor)
        return nan_unless((2 * best > low + high) & (best < high), factor)

    @property
    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.Tmin, self.Tmax


AnyResponse = Callable[[Array], Array]


def _within(celsius: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clip temperatures. `jnp.clip` would halve the derivative of one that is on a limit."""
    return jnp.where(celsius < low, low, jnp.where(celsius > high, high, celsius))


def factor_at(response: AnyResponse, celsius: Array) -> Array:
    """Return any response at each temperature. A user's function is given one at a time."""
    if isinstance(response, Response):
        return response(celsius)
    return jnp.vectorize(lambda one: jnp.asarray(response(one), one.dtype))(celsius)


def mean_factor(response: AnyResponse, first: Array, last: Array) -> Array:
    """Return the mean response while the temperature moves steadily from `first` to `last`."""
    if type(response) is Q10:
        return response(first) * exprel(jnp.log(response.Q10) * (last - first) / 10)
    share: ArrayLike = 1.0
    if isinstance(response, Response):  # The quadrature must not cross a kink.
        start, end = (_within(celsius, *response._support) for celsius in (first, last))
        crosses = (start != end) & ((start != first) | (end != last))
        share = jnp.where(crosses, (end - start) / jnp.where(crosses, last - first, 1), 1)
        first, last = start, end
    order = 1 if type(response) is DegreeDays else 5
    nodes, weights = (part.astype(first.dtype) for part in gauss_legendre(1, order))
    celsius = first[..., None] + (last - first)[..., None] * nodes
    return jnp.sum(factor_at(response, celsius) * weights, axis=-1) * share
