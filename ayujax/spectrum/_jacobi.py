"""A size spectrum in a fluctuating environment."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import parameter, rising_times, whole_number
from ayujax._numerics import as_float, exprel
from ayujax._ode import solve
from ayujax._random_keys import Key, key_words
from ayujax.distributions._base import Distribution, scores, shape_from_moments
from ayujax.fitting._saving import saved_as
from ayujax.montecarlo._gamma import log_gamma
from ayujax.montecarlo._stream import check_stored, each_path
from ayujax.spectrum._shares import cube_root
from ayujax.spectrum._spectrum import Cohort


@saved_as("spectrum.JacobiSpectrum")
class JacobiSpectrum(Cohort):
    """W = K·L³, where each fish's relative length is a Jacobi process of its own:

        dL = (r/3)·(1 − L) dt + σ·√(L·(1 − L)) dB,   L(0) = ∛f0.

    With σ = 0 it is `SizeSpectrum` with `BertalanffyShare(f0, r)`.
    """

    f0: Array
    r: Array
    sigma: Array

    _positive = ("f0", "r", "sigma")

    def __init__(
        self, asymptote: Distribution, *, f0: ArrayLike, r: ArrayLike, sigma: ArrayLike
    ) -> None:
        self.asymptote = asymptote
        self.f0 = parameter("f0", f0, at_least=0, below=1)
        self.r = parameter("r", r, above=0)
        self.sigma = parameter("sigma", sigma, at_least=0)

    def length_moments(self, t: ArrayLike, order: int) -> Array:
        """E[L] to E[Lⁿ] on a new first axis, by diffrax."""
        t = as_float(parameter("t", t, at_least=0))
        return _moments(self, t, whole_number("order", order, most=100))

    def _weight_moments(self, t: ArrayLike) -> tuple[Array, ...]:
        """Of orders 1 to 3, with 1 in place of one that does not exist."""
        law = self.asymptote
        return tuple(
            jnp.where(n < law.tail_index, law._moment(jnp.where(n < law.tail_index, n, 0.0)) * m, 1)
            for n, m in enumerate(self.length_moments(t, 9)[2::3], 1)
        )

    def _existing(self, order: int, value: Array) -> Array:
        return jnp.where(order < self.asymptote.tail_index, value, jnp.inf)

    def mean(self, t: ArrayLike) -> Array:
        return self._existing(1, self._weight_moments(t)[0])

    def std(self, t: ArrayLike) -> Array:
        moments = self._weight_moments(t)
        return self._existing(2, moments[0] * shape_from_moments(*moments)[0])

    def cv(self, t: ArrayLike) -> Array:
        return self._existing(2, shape_from_moments(*self._weight_moments(t))[0])

    def skewness(self, t: ArrayLike) -> Array:
        return self._existing(3, shape_from_moments(*self._weight_moments(t))[1])

    def sample_lengths(self, times: ArrayLike, *, key: Key, paths: int, substeps: int = 8) -> Array:
        """L of `paths` fish at increasing times, with the fish on the first axis.

        Each of the `substeps` between two times draws from the beta law with the exact
        conditional mean and variance. So L stays in [0, 1] with no clipping, its first two
        moments are exact, and the bias of higher ones falls in proportion to the step.
        """
        times, paths = rising_times("times", times), whole_number("paths", paths)
        check_stored(paths * times.size, "the moments")
        return _sample(self, times, key_words(key), paths, whole_number("substeps", substeps))

    def sample_paths(self, times: ArrayLike, *, key: Key, paths: int, substeps: int = 8) -> Array:
        """The weights of the fish of `sample_lengths`."""
        lengths = self.sample_lengths(times, key=key, paths=paths, substeps=substeps)
        z = scores(key_words(key), jnp.arange(len(lengths), dtype=np.uint32), lengths.dtype)
        return self.asymptote._at_score(z)[:, None] * lengths**3


def decay_rates(order: int, drift: Any, variance: Any) -> Array:
    """Of (40): dMₙ/dt = rateₙ·(Mₙ₋₁ − Mₙ), for n = 0 to `order`."""
    n = jnp.arange(order + 1, dtype=jnp.result_type(drift, variance))
    return n * drift + n * (n - 1) / 2 * variance


def _moment_field(_: Array, moments: Array, args: tuple[Array, Array]) -> Array:
    rates, unit = args
    return rates * (jnp.roll(moments, 1) / unit - moments)


@eqx.filter_jit
def _moments(model: JacobiSpectrum, t: Array, order: int) -> Array:
    u, n = cube_root(model.f0), np.arange(order + 1)

    def at(t: Array) -> Array:
        # In units of E[L], so that the tolerance means the same for a tiny fish. By 40 e-foldings
        # of the slowest rate every moment is 1.
        t = jnp.minimum(t, 120 / model.r)
        unit = jax.lax.stop_gradient(jnp.maximum(u - (1 - u) * jnp.expm1(-model.r * t / 3), 1e-4))
        rates = decay_rates(order, model.r / 3, model.sigma**2) * t
        start = jnp.cumprod(jnp.where(n > 0, u / unit, 1))
        moments, arrived = solve(_moment_field, start, (rates, unit))
        too_stiff = "sigma is too large for moments of this order at this time."
        return (
            eqx.error_if(moments, ~arrived, too_stiff) * jnp.cumprod(jnp.where(n > 0, unit, 1))
        )[1:]

    return jax.vmap(at, out_axes=1)(t.ravel()).reshape(order, *t.shape)


@eqx.filter_jit
def _sample(model: JacobiSpectrum, times: Array, key: Array, paths: int, substeps: int) -> Array:
    dtype = jnp.result_type(model.f0, model.r, model.sigma)
    drift, variance = model.r / 3, model.sigma**2
    widths = jnp.repeat(jnp.diff(times, prepend=0) / substeps, substeps).astype(dtype)

    def block(path: Array) -> Array:
        def advance(L: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            number, h = step
            gap = (1 - L) * jnp.exp(-drift * h)
            mean = L - (1 - L) * jnp.expm1(-drift * h)
            spread = exprel(-(drift + variance) * h) - gap * exprel(-variance * h)
            share = (
                variance * h * spread / jnp.where(mean > 0, mean, 1)
            )  # of the most variance possible
            random = (share > 1e-15) & (gap > 1e-15)
            size = jnp.maximum(1 / jnp.where(random, share, 0.5) - 1, 1e-6)
            shapes = (jnp.maximum(jnp.where(random, part, 1) * size, 1e-15) for part in (mean, gap))
            grown, left = (log_gamma(key, path, number, i, a) for i, a in enumerate(shapes))
            L = jnp.where(random, jax.nn.sigmoid(grown - left), mean)
            return L, L

        start = jnp.full(len(path), cube_root(model.f0), dtype)
        steps = jnp.arange(len(widths), dtype=np.uint32), widths
        by_time = jax.tree.map(lambda v: v.reshape(-1, substeps), steps)

        def to_next_time(L: Array, steps: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jax.lax.scan(advance, L, steps)[0],) * 2

        return jax.lax.scan(to_next_time, start, by_time)[1].T

    return each_path(block, paths)
