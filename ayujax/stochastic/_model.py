"""Individual growth towards a random asymptote."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter, whole_number
from ayujax._errors import InputError
from ayujax._numerics import as_float, fast_expm1, fast_log, safe_sqrt
from ayujax._runtime import apart
from ayujax.distributions import Constant, Distribution, LogNormal
from ayujax.distributions._base import lacks_mean
from ayujax.fitting._saving import saved_as
from ayujax.stochastic._asymptote import log_mean, rule_for
from ayujax.stochastic._environments import Brownian, Environment, Steady

_AT_ONCE = 1e30


@saved_as("stochastic.IndividualGrowth")
class IndividualGrowth(eqx.Module):
    """W = E[W∞ | what is known at this age]·(1 − 𝓔)ᵖ, the solution of a backward SDE.

    Without environmental noise 𝓔 = exp(−α·(age − t0)), and the mean is von Bertalanffy's curve.

    Args:
        asymptote: The law of W∞, which must have a mean, or a number for a constant.
        alpha: The growth rate.
        p: 1 for length, and about 3 for weight.
        t0: The age at weight 0.
        reveal: How fast a fish's own asymptote shows: by each age the share
            1 − exp(−reveal·(age − t0)) of its variance on the normal scale is settled. By default
            all of it is from the start, as in a size spectrum.
        environment: `Brownian`, `GammaProcess` or `CompoundPoisson`. By default there is none.
        measurement: The standard deviation of ln(recorded/true weight), for fits and forecasts.
    """

    asymptote: Distribution
    alpha: Array
    p: Array
    t0: Array
    reveal: Array
    environment: Environment
    measurement: Array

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
            raise InputError("environment must be None, Brownian, GammaProcess or CompoundPoisson.")
        jumps = hasattr(self.environment, "rate")
        self.alpha = parameter("alpha", alpha, at_least=0, above=None if jumps else 0)
        self.p = parameter("p", p, at_least=1)
        self.t0 = parameter("t0", t0)
        self.reveal = parameter(
            "reveal",
            _AT_ONCE if isinstance(reveal, float) and reveal == math.inf else reveal,
            above=0,
        )
        self.measurement = parameter("measurement", measurement, at_least=0)

    def _elapsed(self, age: ArrayLike) -> Array:
        elapsed = as_float(age) - self.t0
        return jnp.where(elapsed > 0, elapsed, 0)

    def _known(self, elapsed: Array) -> Array:
        return -jnp.expm1(-jnp.minimum(self.reveal * elapsed, 80))

    def _grown(self, depth: Array, order: int = 1, log_scale: ArrayLike = 0) -> Array:
        """exp(log_scale) times (1 − 𝓔)ᵖ to the power `order`, from D = −ln 𝓔."""
        base = apart(-fast_expm1(-depth))
        log_base = apart(fast_log(jnp.where(base == 0, 1, jnp.abs(base))))
        size = jnp.exp(log_scale + order * self.p * log_base)
        handling = getattr(self.environment, "negative", "zero")
        sign = {"zero": 0, "signed": (-1) ** order, "absolute": 1}[handling]
        return jnp.where(base > 0, size, jnp.where(base < 0, sign * size, 0))

    def negative_chance(self, age: ArrayLike) -> Array:
        """The chance that 1 − 𝓔 is negative at each age. Only a Brownian environment has any."""
        elapsed = self._elapsed(age)
        if not isinstance(self.environment, Brownian):
            return jnp.zeros_like(elapsed)
        sigma = self.environment.sigma
        z = (self.alpha + sigma**2 / 2) * safe_sqrt(elapsed) / jnp.where(sigma > 0, sigma, 1)
        return jnp.where((elapsed > 0) & (sigma > 0), ndtr(-z), 0)

    def moment(self, age: ArrayLike, order: int) -> Array:
        """E[Wⁿ] at each age: in closed form for a whole p, and by quadrature otherwise.

        It is infinite where the asymptote's tail is too heavy.
        """
        order = whole_number("order", order, most=8)
        whole = not is_traced(self.p) and float(self.p).is_integer()
        paper = "absolute" if whole and self.p % 2 == 0 else "signed"
        binomial = whole and getattr(self.environment, "negative", paper) == paper
        return _moment(self, self._elapsed(age), order, order * int(self.p) if binomial else None)

    def mean(self, age: ArrayLike) -> Array:
        return self.moment(age, 1)

    def std(self, age: ArrayLike) -> Array:
        second = self.moment(age, 2)
        spread = safe_sqrt(jnp.where(jnp.isinf(second), 0, second) - self.mean(age) ** 2)
        return jnp.where(jnp.isinf(second), jnp.inf, spread)


def _asymptote_moment(law: Distribution, known: Array, order: int) -> tuple[Array, Any]:
    """E[Mⁿ], and whether it exists."""
    if order == 1 or isinstance(law, Constant):
        return law.mean**order, True
    if isinstance(law, LogNormal):
        return law.mean**order * jnp.exp(order * (order - 1) * law.sigma**2 * known / 2), True
    scores, weights = (v.astype(known.dtype) for v in rule_for(law))
    exists = (order - 1) * known < law.tail_index - 1
    return weights @ jnp.exp(
        order * exists * log_mean(law, known, safe_sqrt(known) * scores)
    ), exists


def _growth_moment(model: IndividualGrowth, elapsed: Array, order: int, power: Any) -> Array:
    """E[(1 − 𝓔)^(np)]. `power` is np if the binomial theorem applies."""
    if isinstance(model.environment, Steady):
        return model._grown(model.alpha * elapsed, order)
    cells = model.environment._cells(jnp.where(elapsed > 0, elapsed, 1), 4096)
    numeric = jax.nn.softmax(cells.log_chance) @ model._grown(
        model.alpha * elapsed + cells.place, order
    )
    numeric = jnp.where(elapsed > 0, numeric, 0)
    if power is None:
        return numeric
    k = np.arange(power + 1.0)
    signed = np.array([(-1) ** n * math.comb(power, n) for n in range(power + 1)], float)
    terms = signed * jnp.exp(-elapsed * (k * model.alpha + model.environment._exponent(k)))
    sound = jnp.abs(terms.sum()) > 1e7 * jnp.finfo(numeric.dtype).eps * jnp.abs(terms).sum()
    return jnp.where(sound, terms.sum(), numeric)  # in a young fish the terms cancel


@eqx.filter_jit
def _moment(model: IndividualGrowth, elapsed: Array, order: int, power: int | None) -> Array:
    def at(elapsed: Array) -> Array:
        size, exists = _asymptote_moment(model.asymptote, model._known(elapsed), order)
        return jnp.where(exists, size * _growth_moment(model, elapsed, order, power), jnp.inf)

    return jnp.vectorize(at)(elapsed)
