"""A law reweighted by exp(−rate·x): the worst case under a budget of relative entropy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softmax
from jax.scipy.special import logsumexp, ndtr
from jax.typing import ArrayLike

from ayujax._jax._programs import program
from ayujax._math._numerics import dot, exprel, exprel2, gauss_legendre, rising_root
from ayujax.distributions._base import Distribution, cv_and_skewness, relative_moments

_PANELS, _ORDER, _REACH = 256, 6, 5.0


class _Grid(NamedTuple):
    """The grid ln x = centre + width·sinh(τ), which resolves the peak and reaches a heavy tail."""

    centre: Array
    width: Array

    def at(self, share: ArrayLike) -> tuple[Array, Array]:
        """Return x and ln(dx/dshare) at a share of the way along the grid."""
        tau = (_REACH * (2 * jnp.asarray(share) - 1)).astype(self.centre.dtype)
        reach = jnp.log(jnp.finfo(tau.dtype).max) / 4
        log_x = self.centre + jnp.clip(self.width * jnp.sinh(tau), -reach, reach)
        return jnp.exp(log_x), log_x + jnp.log(2 * _REACH * self.width * jnp.cosh(tau))


class Distortion(NamedTuple):
    """How far a tilted law is from its base."""

    mean: Array
    shortfall: Array  # the share of the base's mean that is lost
    entropy: Array  # relative to the base


class Tilted(Distribution):
    """The law whose density is proportional to base(x)·exp(−rate·x), normalised by quadrature.

    For an inverse gamma base this is the generalised inverse Gaussian law.
    """

    base: Distribution
    rate: Array

    def _unnormalised(self, x: Array) -> Array:
        return jnp.maximum(self.base._log_density(x) - self.rate * x, -1e30)

    @property
    def _grid(self) -> _Grid:
        constant = jax.lax.stop_gradient(self)
        slope = jax.grad(lambda u: constant._unnormalised(jnp.exp(u)) + u)
        middle = jnp.log(constant.base.mean)
        guess = jnp.minimum(middle, -jnp.log(constant.rate + 1e-30))
        reach = np.log(jnp.finfo(guess.dtype).max) / 4  # a wide law's mode is far below its mean
        centre = rising_root(lambda u: -jnp.nan_to_num(slope(u), nan=1), guess - reach, middle + 3)
        return _Grid(centre, jax.lax.rsqrt(-jax.grad(slope)(centre)))

    def _nodes(self, grid: _Grid) -> tuple[Array, Array]:
        """Return the sizes at the nodes, and the logarithms of their quadrature weights."""
        nodes, weights = gauss_legendre(_PANELS, _ORDER)
        x, stretch = grid.at(nodes)
        return x, stretch + jnp.log(weights).astype(x.dtype)

    @program
    def _quadrature(self) -> tuple[_Grid, Array, Array, Array]:
        """Return the grid, its sizes, their log probabilities, and ln of the normaliser."""
        grid = self._grid
        x, log_weight = self._nodes(grid)
        log_mass = self._unnormalised(x) + log_weight
        log_total = logsumexp(log_mass)
        return grid, x, log_mass - log_total, log_total

    def _log_density(self, x: Array) -> Array:
        return self._unnormalised(x) - self._quadrature()[3]

    def _cumulative(self) -> tuple[_Grid, Callable[[Array], Array]]:
        """Return the grid, and the distribution function in terms of the share along it."""
        grid, _, log_mass, log_total = self._quadrature()
        panels = jnp.exp(log_mass).reshape(_PANELS, _ORDER).sum(axis=1)
        before = jnp.cumsum(panels) - panels
        nodes, weights = (v.astype(panels.dtype) for v in gauss_legendre(1, _ORDER))

        def below(share: Array) -> Array:
            panel = jnp.clip((share * _PANELS).astype(jnp.int32), 0, _PANELS - 1)
            rest = (share - panel / _PANELS)[..., None]
            x, stretch = grid.at(share[..., None] - rest * nodes)
            part = rest * weights * jnp.exp(self._unnormalised(x) + stretch - log_total)
            return before[panel] + part.sum(axis=-1)

        return grid, below

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        grid, below = self._cumulative()
        share = (jnp.arcsinh((jnp.log(x) - grid.centre) / grid.width) / _REACH + 1) / 2
        p = jnp.clip(below(jnp.clip(share, 0, 1)), 0, 1)
        return p, 1 - p

    @program
    def _at_score(self, z: Array) -> Array:
        grid, below = self._cumulative()
        p = jnp.minimum(ndtr(z), 1 - 64 * jnp.finfo(z.dtype).eps)
        return grid.at(rising_root(lambda share: below(share) - p, jnp.zeros_like(p), 1.0))[0]

    def _moment(self, order: Array) -> Array:
        _, x, log_mass, _ = self._quadrature()
        return jnp.exp(logsumexp(log_mass + jnp.asarray(order)[..., None] * jnp.log(x), axis=-1))

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        grid, x, log_mass, _ = self._quadrature()
        return cv_and_skewness(*relative_moments(x, jnp.exp(log_mass), jnp.exp(grid.centre)))

    @program
    def distortion(self) -> Distortion:
        """Return the tilted mean, the share of the base's mean lost, and the relative entropy."""
        grid, x, log_mass, log_total = self._quadrature()
        mean = dot(jnp.exp(log_mass), x)
        nominal = self.base.mean
        entropy = -self.rate * mean - log_total
        # A small tilt leaves that, and the shortfall, a difference of near equals. The grid then
        # covers the base too, under which they are sums in the ratio φ of the two densities.
        small = entropy < (1e-3 if x.dtype == jnp.float64 else 0.03)
        mass = softmax(jnp.maximum(self.base._log_density(x), -1e30) + self._nodes(grid)[1])
        exponent = jnp.where(small, self.rate, 0) * x
        log_ratio = jnp.maximum(-exponent - jnp.log1p(dot(mass, jnp.expm1(-exponent))), -50)
        terms = log_ratio**2 * (exprel(log_ratio) - exprel2(log_ratio))  # φ·ln φ − φ + 1
        lost = dot(mass, (nominal - x) * jnp.expm1(log_ratio))
        covered = small & (self.base.tail_index > 2)  # or some of the mean lies beyond the grid
        return Distortion(
            mean=mean,
            shortfall=jnp.where(covered, lost, nominal - mean) / nominal,
            entropy=jnp.where(small, dot(mass, terms), entropy),
        )
