"""Environments, as the noise that they add to D = −ln 𝓔 = α·(age − t0) + noise."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ayujax._base._checks import nan_unless, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._base._module import Module
from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._elementary import fast_log
from ayujax._jax._tricks._pathwise import differentiable_to
from ayujax._math._numerics import dot, exprel, safe_sqrt
from ayujax.fitting._result._model_file import saved_as
from ayujax.montecarlo._random._gamma import _poisson, compound_poisson, log_gamma
from ayujax.montecarlo._random._variates import uniform, words


class NoiseCells(NamedTuple):
    """The noise over a span of time, cut into cells: each one's place, log chance and width."""

    place: Array
    log_chance: Array
    width: Array


def _midpoints(cells: int, like: Array) -> Array:
    return ((jnp.arange(cells) + 0.5) / cells).astype(jnp.result_type(like))


class Environment(Module):
    """A process with independent increments, which is added to D = −ln 𝓔 as a fish ages."""

    _positive = ("sigma", "rate", "scale")

    @abc.abstractmethod
    def _laplace_exponent(self, k: np.ndarray) -> Array:
        """Return −ln E[exp(−k·noise)] per unit of time."""

    @abc.abstractmethod
    def _cumulants(self) -> tuple[Array, Array]:
        """Return the noise's mean and variance per unit of time."""

    @abc.abstractmethod
    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        """Draw the noise over `span`. It may use `z`, a standard normal that nothing else does."""

    @abc.abstractmethod
    def _cells(self, span: Array, cells: int) -> NoiseCells:
        """Cut the noise over one span > 0 into cells, whose chances need not add up to 1."""


@saved_as("stochastic.Steady")
class Steady(Environment):
    """An environment with no noise, as in the paper's (16)."""

    def _laplace_exponent(self, k: np.ndarray) -> Array:
        return jnp.zeros(jnp.shape(k))

    def _cumulants(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(())

    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        return jnp.zeros_like(z)

    def _cells(self, span: Array, cells: int) -> NoiseCells:
        return NoiseCells(*[jnp.zeros(cells, span.dtype)] * 3)


@saved_as("stochastic.Brownian")
class Brownian(Environment):
    """Brownian noise, under which fish can shrink: 𝓔 = exp(−(α + σ²/2)·t + σ·B̃), as in Theorem 1.

    1 − 𝓔 is negative on some paths, nearly half of them just after t0, and a fractional power of
    it is undefined. `IndividualGrowth.negative_chance` says how often. You must choose:

    Args:
        sigma: The volatility σ, per square root of the unit of age.
        negative: "zero" gives such a fish no weight until it recovers. "signed" gives it the
            negative weight −M·|1 − 𝓔|ᵖ, which is the paper's formula for an odd p. "absolute"
            gives it +M·|1 − 𝓔|ᵖ, the paper's for an even p.
    """

    sigma: Array
    negative: str = eqx.field(static=True)

    def __init__(
        self, sigma: ArrayLike, *, negative: Literal["zero", "signed", "absolute"]
    ) -> None:
        check_choice("handling of negative paths", negative, ("zero", "signed", "absolute"))
        self.sigma = parameter("sigma", sigma, at_least=0)
        self.negative = negative

    def _laplace_exponent(self, k: np.ndarray) -> Array:
        return -k * (k - 1) * self.sigma**2 / 2

    def _cumulants(self) -> tuple[Array, Array]:
        return self.sigma**2 / 2, self.sigma**2

    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        return self.sigma**2 / 2 * span - self.sigma * safe_sqrt(span) * z

    def _cells(self, span: Array, cells: int) -> NoiseCells:
        reach = 5.0 if cells < 200 else 14.0  # a fine rule is for high moments, deep in the tail
        z, spread = reach * (2 * _midpoints(cells, span) - 1), self.sigma * jnp.sqrt(span)
        return NoiseCells(
            spread * (spread / 2 + z), -z * z / 2, jnp.full_like(z, 2 * reach / cells) * spread
        )


class _Jumps(Environment):
    rate: Array
    scale: Array

    def __init__(self, rate: ArrayLike, scale: ArrayLike) -> None:
        self.rate = parameter("rate", rate, above=0)
        self.scale = parameter("scale", scale, above=0)


@saved_as("stochastic.GammaProcess")
class GammaProcess(_Jumps):
    """Growth in very many small spurts: 𝓔 = exp(−α·t − Γ), with Γ ~ Gamma(rate·t, scale).

    This is a case of the paper's Theorem 2. A jump y of Γ is a jump 1 − exp(−y) of its X, which is
    therefore always below 1. The rate is per unit of age.
    """

    __init__ = _Jumps.__init__  # or type checkers infer one from the fields

    def _laplace_exponent(self, k: np.ndarray) -> Array:
        return self.rate * jnp.log1p(k * self.scale)

    def _cumulants(self) -> tuple[Array, Array]:
        return self.rate * self.scale, self.rate * self.scale**2

    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        shape = jnp.maximum(self.rate * span, 1e-15).astype(z.dtype)
        return self.scale * jnp.exp(log_gamma(key, path, step, 1, shape))

    def _cells(self, span: Array, cells: int) -> NoiseCells:
        # Equal cells in the cube root v, whose density is v^(3a−1)·exp(−v³).
        a = self.rate * span
        reach = 5.0 if cells < 200 else 9.0
        centre = jnp.exp(fast_log(a + 1) / 3)
        spread = reach / (3 * jnp.sqrt(centre))
        low = jnp.maximum(centre - spread, 0)
        width = (centre + spread - low) / cells
        v = low + (centre + spread - low) * _midpoints(cells, span)
        ratio = fast_log(v / centre)
        log_chance = (3 * a - 1) * ratio - (v**3 - centre**3)
        # Below a = 1/3 that has a pole at 0, so its power is integrated over each cell exactly.
        power = jnp.minimum(3 * a, 1)
        n = np.arange(cells)
        gap = np.log((n + 1) / np.maximum(n, 1))
        mass = jnp.where(n > 0, gap * exprel(-power * gap), 1 / power)
        exact = fast_log(mass) + power * np.log(n + 1) - (power - 1) * np.log(n + 0.5)
        return NoiseCells(self.scale * v**3, log_chance + exact, 3 * self.scale * v**2 * width)


@saved_as("stochastic.CompoundPoisson")
class CompoundPoisson(_Jumps):
    """Growth in a few large spurts: 𝓔 = exp(−α·t − Γ), where Γ is a compound Poisson process.

    Γ jumps `rate` times per unit of age, by exponential amounts whose mean is `scale`.
    """

    __init__ = _Jumps.__init__  # or type checkers infer one from the fields

    def _laplace_exponent(self, k: np.ndarray) -> Array:
        return self.rate * k * self.scale / (1 + k * self.scale)

    def _cumulants(self) -> tuple[Array, Array]:
        return self.rate * self.scale, 2 * self.rate * self.scale**2

    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        mean = (self.rate * span).astype(z.dtype)
        return nan_unless(mean >= 0, self.scale) * compound_poisson(key, path, step, 1, mean)

    def _cells(self, span: Array, cells: int) -> NoiseCells:
        # No jump at all, then equal cells in the square root.
        mean = self.rate * span
        reach = 4.0 if cells < 200 else 7.0
        centre = jnp.sqrt(mean)
        low = jnp.maximum(centre - reach, 0)
        width = (centre + reach - low) / (cells - 1)
        v = low + (centre + reach - low) * _midpoints(cells - 1, span)
        log_chance = (
            fast_log(2 * centre * width * lax.bessel_i1e(2 * centre * v)) - (v - centre) ** 2
        )
        parts = (0, self.scale * v**2), (-mean, log_chance), (0, 2 * self.scale * v * width)
        return NoiseCells(*(jnp.append(jnp.asarray(atom, v.dtype), rest) for atom, rest in parts))


@saved_as("stochastic.Subordinator")
class Subordinator(Environment):
    """Growth by jumps of your own: the X of Theorem 2 jumps by each of `sizes`, at its rate.

    A jump x closes that share of what is left to grow. For a Lévy density ν, give sizes on a grid
    with the rates ν(x)·dx, and add the mean of any smaller jumps to alpha. Draws are exact, and
    have no derivative in the rates or in time; the model's moments have.

    Args:
        sizes: The sizes of the jumps, each between 0 and 1.
        rates: The mean number of jumps of each size, per unit of age.
    """

    sizes: Array
    rates: Array

    _positive = ("sizes", "rates")  # type: ignore[assignment]

    def __init__(self, sizes: ArrayLike, rates: ArrayLike) -> None:
        self.sizes = parameter("sizes", sizes, above=0, below=1)
        self.rates = parameter("rates", rates, above=0)
        if np.ndim(self.sizes) != 1 or np.shape(self.rates) != np.shape(self.sizes):
            raise InputError("sizes and rates must be two rows of numbers, of one length.")

    @property
    def _log_jumps(self) -> Array:
        return -jnp.log1p(-self.sizes)

    def _laplace_exponent(self, k: np.ndarray) -> Array:
        return dot(-jnp.expm1(-jnp.asarray(k)[..., None] * self._log_jumps), self.rates)

    def _cumulants(self) -> tuple[Array, Array]:
        return dot(self.rates, self._log_jumps), dot(self.rates, self._log_jumps**2)

    def _draw(self, span: Array, z: Array, key: Array, path: Array, step: Array) -> Array:
        def add(total: Array, jump: tuple[Array, ...]) -> tuple[Array, None]:
            stream, log_jump, mean = jump
            count = _poisson(uniform(words(key, path, step, stream)[0], z.dtype), mean)
            return total + log_jump * count, None

        refusal = (
            "Counts of jumps have no derivative in their rates or in time. Differentiate the "
            "model's moments instead."
        )
        means = differentiable_to(0, (self.rates * span).astype(z.dtype), refusal)
        streams = 1 + jnp.arange(len(means), dtype=np.uint32)
        start = varying_with(jnp.zeros_like(z), self, key, path)
        return lax.scan(add, start, (streams, self._log_jumps.astype(z.dtype), means))[0]

    def _cells(self, span: Array, cells: int) -> NoiseCells:
        # The characteristic function, blurred by two cells so that its inverse does not ring.
        mean, variance = (span * rate for rate in self._cumulants())
        reach = lax.stop_gradient(mean + 8 * jnp.sqrt(variance) + 3 * self._log_jumps.max())
        width = reach / (cells - 12)
        turn = (2 * np.pi / cells * np.arange(cells // 2 + 1)).astype(width.dtype)
        jumps = dot(jnp.exp(-1j * turn[:, None] * self._log_jumps / width) - 1, span * self.rates)
        chance = jnp.fft.irfft(jnp.exp(jumps - 12j * turn - 2 * turn**2), cells)
        place = width * (jnp.arange(cells) - 12)
        return NoiseCells(place, jnp.log(jnp.maximum(chance, 1e-30)), jnp.full_like(place, width))
