"""The distribution of a cohort's weights through time."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import known, parameter
from ayujax._base._errors import InputError
from ayujax._jax._methods import array_method
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key
from ayujax.distributions._base import Distribution, Transformed
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth import GrowthCurve, LengthWeight
from ayujax.spectrum._models._shares import BertalanffyShare, LogisticShare

Method = TypeVar("Method", bound=Callable[..., Any])


def _compiled_for_shares(method: Method) -> Method:
    """Compile a method as one program for the papers' curves, and call any other curve directly.

    So it still sees concrete parameters, from which it may choose a closed form or raise an error.
    """
    whole = array_method(method)

    @functools.wraps(method)
    def call(self: "SizeSpectrum", t: ArrayLike) -> Any:
        plain = type(self.curve) in (BertalanffyShare, LogisticShare)
        return whole(self, t) if plain else method(self, t)

    return cast(Method, call)


@program
def _ratio(size: Array, asymptote: Array) -> Array:
    return jnp.divide(size, asymptote)


@program
def _product(factor: Array, size: Array) -> Array:
    return factor * size


@program
def _length_scale(share: Array, relation: LengthWeight) -> tuple[Array, Array]:
    return relation.length_at(share), 1 / relation.b


class Cohort(eqx.Module):
    """A cohort of weights W = K·(a share that grows with time), where K differs between fish."""

    asymptote: Distribution

    # The first and last day of the data, on a fit's own model. It is no part of the pytree.
    _sampled: ClassVar[tuple[float, float] | None] = None

    def __check_init__(self) -> None:
        if not isinstance(self.asymptote, Distribution):
            raise InputError("asymptote must be a law such as ayujax.distributions.Gamma(8, 6).")

    @abc.abstractmethod
    def mean(self, t: ArrayLike) -> Array:
        """Return the mean weight at each time. Like any moment, it is infinite if there is none."""

    def eggs(self, t: ArrayLike, per_gram: ArrayLike = 800.0) -> Array:
        """Return the mean number of eggs of a female that spawns at t, `per_gram`·E[W].

        The default of 800 eggs a gram is for ayu.
        """
        return _product(parameter("per_gram", per_gram, at_least=0), self.mean(t))


@saved_as("spectrum.SizeSpectrum")
class SizeSpectrum(Cohort):
    """A cohort of weights W = K·f(t): all fish follow one curve, each to its own asymptote K.

    Args:
        asymptote: The law of K.
        curve: Any bounded growth curve. f is the curve divided by its asymptote.
    """

    curve: GrowthCurve

    def __check_init__(self) -> None:
        if not isinstance(self.curve, GrowthCurve):
            raise InputError("curve must be a growth curve such as LogisticShare(f0, r).")
        if known(lambda damping: (damping == 0).any(), getattr(self.curve, "damping", 1)):
            raise InputError("A size spectrum needs a growth curve with a finite asymptote.")

    @_compiled_for_shares
    def share(self, t: ArrayLike) -> Array:
        """Return f(t), the share of its asymptotic weight that a fish has reached at each time."""
        return _ratio(self.curve(t), self.curve.asymptote)

    def weight(self, t: ArrayLike) -> Distribution:
        """Return the law of weight at each time, with its density, quantiles and moments."""
        return Transformed(self.asymptote, self.share(t))

    def length(self, t: ArrayLike, relation: LengthWeight) -> Distribution:
        """Return the law of length at each time, given the relation W = a·Lᵇ."""
        return Transformed(self.asymptote, *_length_scale(self.share(t), relation))

    @_compiled_for_shares
    def mean(self, t: ArrayLike) -> Array:
        return self.weight(t).mean

    @_compiled_for_shares
    def std(self, t: ArrayLike) -> Array:
        return self.weight(t).std

    @_compiled_for_shares
    def cv(self, t: ArrayLike) -> Array:
        return self.weight(t).cv

    @_compiled_for_shares
    def skewness(self, t: ArrayLike) -> Array:
        return self.weight(t).skewness

    def sample_paths(self, times: ArrayLike, *, key: Key, paths: int) -> Array:
        """Draw the weights of `paths` fish at each time, with the fish on the first axis."""
        return self.weight(times).sample(key=key, paths=paths)
