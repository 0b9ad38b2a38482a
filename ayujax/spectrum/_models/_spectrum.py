"""The distribution of a cohort's weights through time."""

import functools
from collections.abc import Callable
from typing import ClassVar, TypeVar, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, known, nan_unless, parameter
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._methods import array_method, solved
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key
from ayujax.distributions import Distribution, Gamma
from ayujax.distributions._scaled import Transformed
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth import Forced, GrowthCurve, LengthWeight
from ayujax.spectrum._models._shares import BertalanffyShare, LogisticShare

Method = TypeVar("Method", bound=Callable[..., Array])

_NO_ASYMPTOTE = (
    "A size spectrum needs a growth curve with a finite asymptote above 0, but this one grows "
    "without limit or falls to nothing. Give your curve an `asymptote` of its own: the size at "
    "which a fish weighs its K, such as `asymptote = 1.0` for a curve that is already a share."
)


def _compiled_for_shares(method: Method) -> Method:
    """Compile a method as one program for the papers' curves, and call any other curve directly.

    So it still sees concrete parameters, from which it may choose a closed form or raise an error.
    """
    whole = array_method(method)

    @functools.wraps(method)
    def call(self: "Cohort", t: ArrayLike) -> Array:
        plain = type(getattr(self, "curve", None)) in (BertalanffyShare, LogisticShare)
        return whole(self, t) if plain else method(self, t)

    return cast(Method, call)


@program
def _nan_unless_usable(asymptote: Array) -> Array:
    """Return the asymptote, or NaN if no share can be taken of it."""
    return nan_unless((asymptote > 0) & (asymptote < jnp.inf), asymptote)


def usable_asymptote(curve: GrowthCurve) -> Array:
    """Return a curve's asymptote. One that is 0 or infinite is refused, or under a trace is NaN.

    For a forced curve it is that of the plain one, so that other water does not change what K is.
    """
    plain = curve.curve if isinstance(curve, Forced) else curve
    return solved(_nan_unless_usable(plain.asymptote), _NO_ASYMPTOTE)


@program
def _ratio(size: Array, asymptote: Array) -> Array:
    return jnp.divide(size, asymptote)


@program
def _product(factor: Array, size: Array) -> Array:
    return factor * size


@program
def _length_scale(share: Array, relation: LengthWeight) -> tuple[Array, Array]:
    return relation.length_at(jnp.maximum(share, 0)), 1 / relation.b


class Cohort(Module):
    """A cohort of weights W = K·(a share that grows with time), where K differs between fish.

    The methods take times `t` in days from day 0, in an array of any shape, and return an array
    of that shape. Weights are in the unit of K. A cohort of your own needs to define only `mean`,
    or only `weight`.

    Args:
        asymptote: The probability law of K, the weight at which a fish's growth would end.
    """

    asymptote: Distribution

    # The first and last day of the data, on a fit's own model. It is no part of the pytree.
    _sampled: ClassVar[tuple[float, float] | None] = None

    def __check_init__(self) -> None:
        if not isinstance(self.asymptote, Distribution):
            raise InputError("asymptote must be a law such as ayujax.distributions.Gamma(8, 6).")
        if not (self._defines("mean") or self._defines("weight")):
            raise InputError("A subclass of Cohort must define mean(t) or weight(t).")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Cohort, method)

    def weight(self, t: ArrayLike) -> Distribution:
        """Return the law of weight at each time, with its density, quantiles and moments.

        By default it is the law of K, scaled to the cohort's `mean`. If the cohort defines its own
        `cv` or `std`, it is the gamma law with that spread.
        """
        mean = jnp.asarray(self.mean(t))
        if not (self._defines("cv") or self._defines("std")):
            return Transformed(self.asymptote, mean / self.asymptote.mean)
        cv = jnp.asarray(self.cv(t) if self._defines("cv") else self.std(t) / mean)
        return assemble(Gamma, alpha=1 / cv**2, beta=mean * cv**2)

    @_compiled_for_shares
    def mean(self, t: ArrayLike) -> Array:
        """Return the mean weight at each time. Like any moment, it is infinite if there is none."""
        return self.weight(t).mean

    @_compiled_for_shares
    def std(self, t: ArrayLike) -> Array:
        """Return the standard deviation of weight at each time."""
        return self.weight(t).std

    @_compiled_for_shares
    def cv(self, t: ArrayLike) -> Array:
        """Return the coefficient of variation of weight at each time."""
        return self.weight(t).cv

    @_compiled_for_shares
    def skewness(self, t: ArrayLike) -> Array:
        """Return the skewness of weight at each time."""
        return self.weight(t).skewness

    def eggs(self, t: ArrayLike, per_gram: ArrayLike = 800.0) -> Array:
        """Return the mean number of eggs of a female that spawns at t, `per_gram`·E[W].

        Args:
            t: The days of spawning.
            per_gram: The eggs for each unit of weight. The default of 800 a gram is for ayu.
        """
        return _product(parameter("per_gram", per_gram, at_least=0), self.mean(t))


@saved_as("spectrum.SizeSpectrum")
class SizeSpectrum(Cohort):
    """A cohort of weights W = K·f(t): all fish follow one curve, each to its own asymptote K.

    Args:
        asymptote: The probability law of K, in any unit of weight.
        curve: Any growth curve that levels off, with its ages in days. The share f is the curve
            divided by its own asymptote, so the curve's unit of size does not matter.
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
        return _ratio(self.curve(t), usable_asymptote(self.curve))

    def weight(self, t: ArrayLike) -> Distribution:
        """Return the law of weight at each time, with its density, quantiles and moments."""
        return Transformed(self.asymptote, self.share(t))

    def length(self, t: ArrayLike, relation: LengthWeight) -> Distribution:
        """Return the law of length on the days `t`, in the unit of the `relation` W = a·Lᵇ."""
        return Transformed(self.asymptote, *_length_scale(self.share(t), relation))

    def sample_paths(self, times: ArrayLike, *, key: Key, paths: int) -> Array:
        """Draw fish from the cohort, and follow each through time.

        Args:
            times: The days on which they are weighed.
            key: A JAX key, or an integer seed.
            paths: The number of fish.

        Returns:
            Their weights, with the shape (paths, *times.shape).
        """
        return self.weight(times).sample(key=key, paths=paths)
