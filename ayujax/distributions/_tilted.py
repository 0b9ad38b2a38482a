"""A law reweighted by exp(−rate·x): the worst case under a budget of relative entropy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax
from jax.scipy.special import ndtr

from ayujax._jax._programs import program
from ayujax._math._numerics import dot, exprel, exprel2, gauss_legendre, rising_root
from ayujax.distributions._base import BuiltIn, Distribution, cv_and_skewness, relative_moments
from ayujax.distributions._quadrature import ORDER, Panels

_FINE_PANELS = 48
_NEGLIGIBLE = 40.0  # below the peak, in log density


class Distortion(NamedTuple):
    """How far a tilted law is from its base.

    Attributes:
        mean: The tilted law's mean.
        shortfall: The share of the base's mean that is lost, which is negative for a gain.
        entropy: The entropy relative to the base.
        is_resolved: Whether the quadrature could follow the law so far.
    """

    mean: Array
    shortfall: Array
    entropy: Array
    is_resolved: Array


class _Quadrature(NamedTuple):
    """Sizes with their log probabilities under both laws, and ln of the base's E[exp(−rate·X)]."""

    panels: Panels
    x: Array
    log_base: Array
    log_mass: Array
    log_total: Array


class Tilted(BuiltIn):
    """The law whose density is proportional to base(x)·exp(−rate·x), normalised by quadrature.

    The base is a single law with a mean. A rate above 0 lowers that mean, and one below 0 raises
    it. For an inverse gamma base this is the generalised inverse Gaussian law.
    """

    base: Distribution
    rate: Array

    def _unnormalised(self, x: Array) -> Array:
        return jnp.maximum(self.base._log_density(x) - self.rate * x, -1e30)

    def _quadrature_on(self, coarse: Panels) -> _Quadrature:
        """Add fine panels across the tilted law's peak to those of the base, and integrate."""
        edges = coarse.edges
        heights = lax.stop_gradient(self._unnormalised(coarse.sizes(edges)) + edges)
        matters = heights > heights.max() - _NEGLIGIBLE
        low = edges[jnp.maximum(jnp.argmax(matters) - 1, 0)]
        high = edges[::-1][jnp.maximum(jnp.argmax(matters[::-1]) - 1, 0)]
        fine = low + (high - low) * (np.arange(1, _FINE_PANELS) / _FINE_PANELS).astype(low.dtype)
        panels = coarse._replace(edges=jnp.sort(jnp.concatenate([edges, fine])))
        x, log_weight = panels.nodes()
        log_base = jnp.maximum(self.base._log_density(x) + log_weight, -1e30)
        log_mass = log_base - self.rate * x
        log_total = logsumexp(log_mass)
        return _Quadrature(panels, x, log_base, log_mass - log_total, log_total)

    @program
    def _quadrature(self) -> _Quadrature:
        return self._quadrature_on(self.base._panels)

    def _log_density(self, x: Array) -> Array:
        return self.base._log_density(x) - self.rate * x - self._quadrature().log_total

    @property
    def _support(self) -> tuple[Array, Array]:
        return self.base._support

    @property
    def _decay_rate(self) -> Array:
        return self.base._decay_rate + self.rate

    def _cumulative(self) -> tuple[Panels, Callable[[Array], Array]]:
        """Return the panels, and the distribution function of u = ln(x/median)."""
        panels, _, _, log_mass, log_total = self._quadrature()
        masses = jnp.exp(log_mass).reshape(-1, ORDER).sum(axis=1)
        before = jnp.cumsum(masses) - masses
        nodes, weights = (v.astype(masses.dtype) for v in gauss_legendre(1, ORDER))

        def below(u: Array) -> Array:
            panel = jnp.clip(jnp.searchsorted(panels.edges, u) - 1, 0, len(masses) - 1)
            rest = (u - panels.edges[panel])[..., None]
            x = panels.sizes(u[..., None] - rest * nodes)
            part = rest * weights * x * jnp.exp(self._unnormalised(x) - log_total)
            return before[panel] + part.sum(axis=-1)

        return panels, below

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        panels, below = self._cumulative()
        u = jnp.clip(jnp.log(x / panels.median), panels.edges[0], panels.edges[-1])
        p = jnp.clip(below(u), 0, 1)
        return p, 1 - p

    @program
    def _at_score(self, z: Array) -> Array:
        panels, below = self._cumulative()
        p = jnp.minimum(ndtr(z), 1 - 64 * jnp.finfo(z.dtype).eps)
        u = rising_root(lambda u: below(u) - p, panels.edges[0] + 0 * p, panels.edges[-1])
        return panels.sizes(u) + 0 * below(u)  # a search would hide a NaN

    def _moment(self, order: Array) -> Array:
        found = self._quadrature()
        log_terms = found.log_mass + jnp.asarray(order)[..., None] * jnp.log(found.x)
        return jnp.exp(logsumexp(log_terms, axis=-1))

    def _cv_and_skewness(self) -> tuple[Array, Array]:
        found = self._quadrature()
        chances = jnp.exp(found.log_mass)
        mean = dot(chances, found.x)
        sizes = jnp.where(chances > 0, found.x, mean)
        return cv_and_skewness(*relative_moments(sizes, chances, mean))

    def distortion(self, panels: Panels, nominal: Array, tail_index: Array) -> Distortion:
        """Measure the tilt. The arguments are the base's, so that a search finds them only once."""
        _, x, log_base, log_mass, log_total = self._quadrature_on(panels)
        mean = dot(jnp.exp(log_mass), x)
        entropy = -self.rate * mean - log_total + logsumexp(log_base)
        # A small tilt leaves that, and the shortfall, a difference of near equals. Under the base
        # they are sums in the ratio φ of the two densities, which do not cancel.
        small = entropy < (1e-3 if x.dtype == jnp.float64 else 0.03)
        mass = softmax(log_base)
        exponent = jnp.minimum(-jnp.where(small, self.rate, 0) * x, 50)
        log_ratio = jnp.maximum(exponent - jnp.log1p(dot(mass, jnp.expm1(exponent))), -50)
        terms = log_ratio**2 * (exprel(log_ratio) - exprel2(log_ratio))  # φ·ln φ − φ + 1
        lost = dot(mass, (nominal - x) * jnp.expm1(log_ratio))
        covered = small & (tail_index > 2)  # or some of the mean lies beyond the panels
        return Distortion(
            mean=mean,
            shortfall=jnp.where(covered, lost, nominal - mean) / nominal,
            entropy=jnp.where(small, dot(mass, terms), entropy),
            is_resolved=log_mass.max() < np.log(0.3),
        )
