"""A size spectrum in a fluctuating environment."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter, rising_times, whole_number
from ayujax._jax._devices import varying_with
from ayujax._jax._methods import on_any_mesh, solved
from ayujax._jax._programs import program
from ayujax._jax._random_keys import Key, key_words
from ayujax._math._numerics import exprel
from ayujax._math._ode import Stepping
from ayujax.distributions._base import Distribution, normal_draws
from ayujax.distributions._scaled import ScaleMixture, moments_of_product
from ayujax.fitting._result._model_file import saved_as
from ayujax.montecarlo._random._gamma import log_gamma
from ayujax.montecarlo._stream import check_stored, each_path
from ayujax.spectrum._models._jacobi_moments import Jacobi
from ayujax.spectrum._models._shares import cube_root
from ayujax.spectrum._models._spectrum import Cohort

_TOO_STIFF = "The moment equations could not be solved: sigma is too large for so long a time."


@saved_as("spectrum.JacobiSpectrum")
class JacobiSpectrum(Cohort):
    """A cohort of weights W = K·L³, where each fish's relative length L is a Jacobi process.

        dL = (r/3)·(1 − L) dt + σ·√(L·(1 − L)) dB,   L(0) = ∛f0.

    B is a Brownian motion, and each fish has its own. So fish change their rank as they grow.
    Without noise this is a `SizeSpectrum` with a `BertalanffyShare(f0, r)`.

    Args:
        asymptote: The probability law of K, in any unit of weight.
        f0: The share of its asymptotic weight that a fish has on day 0, from 0 to below 1.
        r: The rate of growth, per day.
        sigma: The strength σ of the noise, per √day.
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

    @property
    def _length_process(self) -> Jacobi:
        return Jacobi(cube_root(self.f0), self.r / 3, self.sigma**2)

    def length_moments(self, t: ArrayLike, order: int) -> Array:
        """Return E[L] to E[Lⁿ] on the days `t`, for n = `order`, with the shape (n, *t.shape)."""
        order = whole_number("order", order, most=100)
        return solved(_length_moments(self, parameter("t", t, at_least=0), order), _TOO_STIFF)

    def weight(self, t: ArrayLike) -> Distribution:
        """Return the law of weight at each time, with its density, quantiles and moments.

        It is a mixture of the law of K over 128 relative lengths, which have the exact moments.
        """
        nodes = solved(_shares(self, parameter("t", t, at_least=0)), _TOO_STIFF)
        return ScaleMixture(self.asymptote, *nodes)

    def mean(self, t: ArrayLike) -> Array:
        return solved(_mean(self, parameter("t", t, at_least=0)), _TOO_STIFF)

    def std(self, t: ArrayLike) -> Array:
        return solved(_spread(self, parameter("t", t, at_least=0))[0], _TOO_STIFF)

    def cv(self, t: ArrayLike) -> Array:
        return solved(_spread(self, parameter("t", t, at_least=0))[1], _TOO_STIFF)

    def skewness(self, t: ArrayLike) -> Array:
        return solved(_spread(self, parameter("t", t, at_least=0))[2], _TOO_STIFF)

    def sample_lengths(self, times: ArrayLike, *, key: Key, paths: int, substeps: int = 8) -> Array:
        """Draw the relative lengths L of `paths` fish at increasing times.

        Each of the `substeps` between two times draws from the beta law with the exact
        conditional mean and variance. So L stays in [0, 1] with no clipping, its first two
        moments are exact, and the bias of higher ones falls in proportion to the step.

        Args:
            times: The days on which the fish are seen, in rising order.
            key: A JAX key, or an integer seed.
            paths: The number of fish.
            substeps: The number of steps from each of the times to the next.

        Returns:
            Each length as a share of that fish's asymptotic length, with the shape (fish, times).
        """
        times = rising_times("times", times)
        paths = whole_number("paths", paths)
        check_stored(paths * times.size, "the moments")
        return _sample(self, times, key_words(key), paths, whole_number("substeps", substeps))

    def sample_paths(self, times: ArrayLike, *, key: Key, paths: int, substeps: int = 8) -> Array:
        """Return the weights of the fish that `sample_lengths` draws for the same arguments."""
        lengths = self.sample_lengths(times, key=key, paths=paths, substeps=substeps)
        return _weights(self.asymptote, lengths, key_words(key))


@program
@on_any_mesh
def _length_moments(model: JacobiSpectrum, t: Array, order: int) -> Array:
    return model._length_process.moments(t, order, Stepping())


@program
@on_any_mesh
def _shares(model: JacobiSpectrum, t: Array) -> tuple[Array, Array]:
    """Return values of L³ at each time on a first axis, and their chances."""
    lengths, chances = jnp.vectorize(model._length_process.quadrature, signature="()->(n),(n)")(t)
    return jnp.moveaxis(lengths**3, -1, 0), jnp.moveaxis(chances, -1, 0)


def _where_finite(law: Distribution, order: int, value: Array) -> Array:
    return jnp.where(order < law.tail_index, value, jnp.inf)


def _finite_mean(law: Distribution) -> Array:
    return law._moment(jnp.where(law.tail_index > 1, 1.0, 0.0))


@program
def _mean(model: JacobiSpectrum, t: Array) -> Array:
    law = model.asymptote
    return _where_finite(law, 1, _finite_mean(law) * _length_moments(model, t, 3)[2])


@program
@on_any_mesh
def _spread(model: JacobiSpectrum, t: Array) -> tuple[Array, Array, Array]:
    """Return the standard deviation, CV and skewness of K·L³, from those of its two factors."""
    law = model.asymptote
    cube, cube_second, cube_third = jnp.vectorize(model._length_process.cube)(t)
    cv, skewness = moments_of_product(law, cube_second, cube_third)
    return (
        _where_finite(law, 2, _finite_mean(law) * cube * cv),
        _where_finite(law, 2, cv),
        _where_finite(law, 3, skewness),
    )


@program
def _weights(law: Distribution, lengths: Array, key: Array) -> Array:
    z = normal_draws(key, len(lengths), lengths.dtype)
    return law._at_score(z)[:, None] * lengths**3


@program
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
            L = jnp.where(random, jax.nn.sigmoid(grown - left), mean + 0 * variance)
            return L, L

        start = varying_with(jnp.full(len(path), cube_root(model.f0), dtype), model, key, widths)
        steps = jnp.arange(len(widths), dtype=np.uint32), widths
        by_time = jax.tree.map(lambda v: v.reshape(-1, substeps), steps)

        def to_next_time(L: Array, steps: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jax.lax.scan(advance, L, steps)[0],) * 2

        return jax.lax.scan(to_next_time, start, by_time)[1].T

    return each_path(block, paths)
