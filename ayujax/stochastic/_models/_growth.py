"""Individual growth towards a random asymptote."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, known, nan_unless, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._methods import array_method, numbers, on_any_mesh
from ayujax._jax._programs import quick_program
from ayujax._jax._promotion import as_float
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import dot, safe_sqrt
from ayujax.distributions import Constant, Distribution, LogNormal
from ayujax.distributions._base import lacks_mean, relative_moments
from ayujax.fitting._result._model_file import saved_as
from ayujax.stochastic._models._asymptote import log_mean, rule_for
from ayujax.stochastic._models._environments import Brownian, Environment, Steady, Subordinator

_AT_ONCE = 1e30


@saved_as("stochastic.Shared")
class Shared(eqx.Module):
    """Effects on ln weight that all fish share at each time. They are normal with this spread."""

    spread: Array
    times: Array
    effects: Array

    _given = ("spread", "times")

    def at(self, time: Array) -> tuple[Array, Array]:
        """Return the effect's mean and variance. The variance is 0 at a time that was fitted."""
        fitted = time[..., None] == self.times
        effect = jnp.where(fitted, self.effects, 0).sum(axis=-1)
        return effect, jnp.where(fitted.any(axis=-1), 0, self.spread**2)


@saved_as("stochastic.IndividualGrowth")
class IndividualGrowth(Module):
    """A fish's weight W = E[W∞ | what is known at its age]·(1 − 𝓔)ᵖ, from a backward SDE.

    Without environmental noise 𝓔 = exp(−α·(age − t0)), and the mean is von Bertalanffy's curve.

    Args:
        asymptote: The law of W∞, which must have a mean, or a number for a constant.
        alpha: The rate of growth, per unit of age. It is von Bertalanffy's K.
        p: 1 for length, and about 3 for weight.
        t0: The age at weight 0.
        reveal: How fast a fish's own asymptote shows: by each age the share
            1 − exp(−reveal·(age − t0)) of its variance on the normal scale is settled. By default
            all of it is from the start, as in a size spectrum.
        environment: `Brownian`, `GammaProcess`, `CompoundPoisson` or `Subordinator`, or none.
        measurement: The standard deviation of ln(recorded/true weight), for fits and forecasts.

    Attributes:
        entry: After a fit to fish of unknown ages, the law of the age at the first weighing.
        shared: After a fit with shared effects, their `spread`, `times` and `effects`. Forecasts
            use both of these. Moments and paths are by age, and use neither.
    """

    asymptote: Distribution
    alpha: Array
    p: Array
    t0: Array
    reveal: Array
    environment: Environment
    measurement: Array
    entry: LogNormal | None = None
    shared: Shared | None = None

    _positive = ("alpha", "p", "reveal", "measurement")

    def __init__(
        self,
        asymptote: Distribution | ArrayLike,
        *,
        alpha: ArrayLike,
        p: ArrayLike = 3.0,
        t0: ArrayLike = 0.0,
        reveal: ArrayLike = math.inf,
        environment: Environment | None = None,
        measurement: ArrayLike = 0.0,
    ) -> None:
        self.asymptote = asymptote if isinstance(asymptote, Distribution) else Constant(asymptote)
        if lacks_mean(self.asymptote):
            raise InputError("The asymptote must have a mean: this law needs alpha above 1.")
        self.environment = Steady() if environment is None else environment
        if not isinstance(self.environment, Environment):
            raise InputError(
                "environment must be None, Brownian, GammaProcess, CompoundPoisson or Subordinator."
            )
        if is_traced(self.asymptote):
            has_mean = self.asymptote.tail_index > 1
            self.asymptote = jax.tree.map(lambda leaf: nan_unless(has_mean, leaf), self.asymptote)
        jumps = hasattr(self.environment, "rate") or isinstance(self.environment, Subordinator)
        self.alpha = parameter("alpha", alpha, at_least=0, above=None if jumps else 0)
        self.p = parameter("p", p, at_least=1)
        self.t0 = parameter("t0", t0)
        self.reveal = parameter(
            "reveal",
            _AT_ONCE if isinstance(reveal, float) and reveal == math.inf else reveal,
            above=0,
        )
        self.measurement = parameter("measurement", measurement, at_least=0)
        self.entry = None
        self.shared = None

    def _elapsed(self, age: ArrayLike) -> Array:
        elapsed = as_float(age) - self.t0
        return jnp.where(elapsed <= 0, 0, elapsed)

    def _revealed(self, elapsed: Array) -> Array:
        """Return the share of the asymptote's variance, on the normal scale, revealed by then."""
        return -jnp.expm1(-jnp.minimum(self.reveal * elapsed, 80))

    def _growth_factor(self, exponent: Array, order: int = 1, log_scale: ArrayLike = 0) -> Array:
        """Return exp(log_scale)·(1 − 𝓔)^(p·order), given the exponent D = −ln 𝓔."""
        base = fusion_barrier(-jnp.expm1(-exponent))
        log_base = fusion_barrier(fast_log(jnp.where(base == 0, 1, jnp.abs(base))))
        size = jnp.exp(log_scale + order * self.p * log_base)
        handling = getattr(self.environment, "negative", "zero")
        sign = {"zero": 0, "signed": (-1) ** order, "absolute": 1}[handling]
        return jnp.where(base < 0, sign * size, jnp.where(base == 0, 0, size + 0 * base))

    @array_method
    def negative_chance(self, age: ArrayLike) -> Array:
        """Return the chance that 1 − 𝓔 is negative at each age, which needs Brownian noise."""
        elapsed = self._elapsed(age)
        if not isinstance(self.environment, Brownian):
            return jnp.zeros_like(elapsed)
        sigma = self.environment.sigma
        z = (self.alpha + sigma**2 / 2) * safe_sqrt(elapsed) / jnp.where(sigma > 0, sigma, 1)
        return jnp.where((elapsed > 0) & (sigma > 0), ndtr(-z), 0)

    def moment(self, age: ArrayLike, order: int) -> Array:
        """Return E[Wⁿ] at each `age`, for a whole `order` n.

        It is a closed form for a whole p, and a quadrature otherwise. It is infinite where the
        asymptote's tail is too heavy.
        """
        order = whole_number("order", order, most=8)
        return _moment(self, numbers(age), order, self._whole_power)

    def mean(self, age: ArrayLike) -> Array:
        """Return the mean weight at each age."""
        return self.moment(age, 1)

    def std(self, age: ArrayLike) -> Array:
        """Return the standard deviation of the true weight at each age."""
        return _std(self, numbers(age), self._whole_power)

    @property
    def _whole_power(self) -> int | None:
        """The exponent p as an integer if the binomial theorem applies, and otherwise None."""
        if not known(lambda p: p == np.round(p), self.p):
            return None
        power = int(np.asarray(self.p))
        paper = "signed" if power % 2 else "absolute"
        return power if getattr(self.environment, "negative", paper) == paper else None


def _expected_asymptotes(law: Distribution, share: Array) -> tuple[Array, Array]:
    """Return nodes ln M and their chances, when this share of the asymptote is revealed."""
    scores, weights = (v.astype(share.dtype) for v in rule_for(law))
    return log_mean(law, share, safe_sqrt(share) * scores), jnp.asarray(weights)


def _asymptote_moment(law: Distribution, share: Array, order: int) -> tuple[Array, Array | bool]:
    """Return E[Mⁿ], and whether it exists."""
    if order == 1 or isinstance(law, Constant):
        return law.mean**order, True
    if isinstance(law, LogNormal):
        return law.mean**order * jnp.exp(order * (order - 1) * law.sigma**2 * share / 2), True
    exists = (order - 1) * share < law.tail_index - 1
    log_sizes, chances = _expected_asymptotes(law, share)
    summed = jnp.exp(logsumexp(order * exists * log_sizes + jnp.log(chances)))
    return jnp.where(share < 1, summed, law._moment(jnp.asarray(order * 1.0 * exists))), exists


def _asymptote_spread(law: Distribution, share: Array) -> tuple[Array, Array | bool]:
    """Return the squared CV of M, and whether it exists."""
    if isinstance(law, Constant):
        return jnp.zeros_like(share), True
    if isinstance(law, LogNormal):
        return jnp.expm1(law.sigma**2 * share), True
    exists = share < law.tail_index - 1
    log_sizes, chances = _expected_asymptotes(law, share)
    summed, _ = relative_moments(jnp.exp(exists * log_sizes), chances, law.mean)
    return jnp.where(share < 1, summed, law._cv_and_skewness()[0] ** 2), exists


def _by_cells(model: IndividualGrowth, elapsed: Array, order: int) -> tuple[Array, Array]:
    """Return the values of (1 − 𝓔)^(p·order) in cells of the noise, and their chances."""
    cells = model.environment._cells(jnp.where(elapsed > 0, elapsed, 1), 4096)
    grown = model._growth_factor(model.alpha * elapsed + cells.place, order)
    return jnp.where(elapsed > 0, grown, 0), jax.nn.softmax(cells.log_chance)


def _binomial_terms(model: IndividualGrowth, elapsed: Array, power: int) -> Array:
    """Return the terms of the binomial expansion of E[(1 − 𝓔)^power]."""
    k = np.arange(power + 1, dtype=elapsed.dtype)
    signed = np.array([(-1) ** n * float(math.comb(power, n)) for n in range(power + 1)], k.dtype)
    return signed * jnp.exp(-elapsed * (k * model.alpha + model.environment._laplace_exponent(k)))


def _unless_cancelled(exact: Array, terms: Array, otherwise: Array) -> Array:
    """Return the `exact` sum, unless its terms cancel, as they do for a young fish."""
    sound = jnp.abs(exact) > 1e7 * jnp.finfo(exact.dtype).eps * jnp.abs(terms).sum()
    return jnp.where(sound, exact, otherwise)


def _growth_moment(model: IndividualGrowth, elapsed: Array, order: int, p: int | None) -> Array:
    """Return E[(1 − 𝓔)^(p·order)]."""
    if isinstance(model.environment, Steady):
        return model._growth_factor(model.alpha * elapsed, order)
    summed = dot(*_by_cells(model, elapsed, order))
    if p is None or elapsed.dtype != jnp.float64:
        return summed
    terms = _binomial_terms(model, elapsed, order * p)
    return _unless_cancelled(terms.sum(), terms, summed)


def _growth_variance(model: IndividualGrowth, elapsed: Array, p: int | None) -> Array:
    if isinstance(model.environment, Steady):
        return jnp.zeros_like(elapsed)
    grown, chances = _by_cells(model, elapsed, 1)
    offset = grown - jax.lax.stop_gradient(dot(grown, chances))
    summed = dot((offset - dot(offset, chances)) ** 2, chances)
    if p is None or elapsed.dtype != jnp.float64:
        return summed
    terms = _binomial_terms(model, elapsed, 2 * p)
    exact = terms.sum() - _binomial_terms(model, elapsed, p).sum() ** 2
    return _unless_cancelled(exact, terms, summed)


@quick_program
@on_any_mesh
def _moment(model: IndividualGrowth, age: Array, order: int, p: int | None) -> Array:
    def at(elapsed: Array) -> Array:
        size, exists = _asymptote_moment(model.asymptote, model._revealed(elapsed), order)
        return jnp.where(exists, size * _growth_moment(model, elapsed, order, p), jnp.inf)

    return jnp.vectorize(at)(model._elapsed(age))


@quick_program
@on_any_mesh
def _std(model: IndividualGrowth, age: Array, p: int | None) -> Array:
    def at(elapsed: Array) -> Array:  # from the two factors' own variances, so nothing cancels
        spread, exists = _asymptote_spread(model.asymptote, model._revealed(elapsed))
        grown = _growth_moment(model, elapsed, 1, p)
        variance = (1 + spread) * _growth_variance(model, elapsed, p) + spread * grown**2
        return jnp.where(exists, model.asymptote.mean * safe_sqrt(variance), jnp.inf)

    return jnp.vectorize(at)(model._elapsed(age))
