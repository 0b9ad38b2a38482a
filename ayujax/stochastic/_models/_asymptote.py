"""A fish's expected asymptote M = E[W∞ | what is known at its age].

The asymptote is W∞ = F⁻¹(Φ(ξ)) for a standard normal ξ, of whose variance the share `known` has
been revealed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from ayujax._jax._tricks._elementary import polynomial
from ayujax._math._numerics import dot, normal_rule, safe_sqrt
from ayujax.distributions import Constant, Distribution, Frechet, InverseGamma, LogNormal

_DEGREE, REACH = 24, 7.0


def rule_for(law: Distribution) -> tuple[np.ndarray, np.ndarray]:
    return normal_rule(64 if isinstance(law, Frechet | InverseGamma) else 24)


def log_mean(law: Distribution, known: Array, xi: Array, nodes: int | None = None) -> Array:
    """Return ln M, where `xi` is the part of ξ that has been revealed so far."""
    known, xi = jnp.broadcast_arrays(known, xi)
    if isinstance(law, Constant):
        return jnp.log(law.value) + 0 * xi
    if isinstance(law, LogNormal):
        return jnp.log(law.median) + law.sigma * xi + law.sigma**2 * (1 - known) / 2
    rule = rule_for(law) if nodes is None else normal_rule(nodes)
    scores, weights = (v.astype(xi.dtype).reshape(-1, *[1] * xi.ndim) for v in rule)
    limit = 25 if xi.dtype == jnp.float64 else 11  # beyond it the normal's tail underflows
    final = law._at_score(jnp.clip(xi[None] + safe_sqrt(1 - known)[None] * scores, -limit, limit))
    return logsumexp(jnp.log(jnp.maximum(final, 1e-30)), axis=0, b=weights)


def tabulate(law: Distribution, known: Array) -> Array | None:
    """Return ln M at each age as a Chebyshev series in ξ/√known, unless it has a closed form."""
    if isinstance(law, Constant | LogNormal):
        return None
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    transform = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _DEGREE)).T
    xi = safe_sqrt(known)[:, None] * (REACH * nodes[None]).astype(known.dtype)
    values = log_mean(law, known[:, None], xi)
    return jnp.matmul(values, transform.astype(known.dtype), precision="highest")


def log_mean_from(row: Array | None, law: Distribution, known: Array, xi: Array) -> Array:
    """Return ln M as `log_mean` does, but from one age's row of `tabulate`."""
    if row is None:
        return log_mean(law, known, xi)
    x = jnp.clip(xi * (1 / (REACH * jnp.sqrt(jnp.maximum(known, 1e-30)))), -1, 1)
    near = far = jnp.zeros_like(x)
    for k in range(_DEGREE, 0, -1):  # Clenshaw
        near, far = row[k] - far + 2 * x * near, near
    return row[0] - far + x * near


class LogMeanLine(NamedTuple):
    """A line for ln M in ξ: its value at ξ's predicted mean, its slope, and the variance left."""

    level: Array
    slope: Array
    unexplained: Array


class LogMeanCurve(NamedTuple):
    """A polynomial for ln M within five standard deviations of ξ's mean, and a line beyond."""

    mean: Array
    reach: Array
    powers: Array
    chord: Array

    @staticmethod
    def about(law: Distribution, known: Array, mean: Array, variance: Array) -> "LogMeanCurve":
        reach = 5 * jnp.sqrt(variance)
        nodes = np.polynomial.chebyshev.chebpts1(9)
        values = log_mean(law, known, mean + reach * nodes, nodes=10)
        powers = dot(np.linalg.inv(np.vander(nodes, increasing=True)), values)
        return LogMeanCurve(mean, reach, powers, (values[-1] - values[0]) / 2)

    def __call__(self, xi: Array) -> Array:
        u = (xi - self.mean) / self.reach
        inside = jnp.clip(u, -1, 1)
        return polynomial(list(self.powers), inside) + self.chord * (u - inside)

    def line(self, centre: Array, variance: Array) -> LogMeanLine:
        """Return the regression line of ln M on a normal ξ with this centre and variance."""
        step = jnp.sqrt(3 * variance)
        low, middle, high = self(jnp.stack([centre - step, centre, centre + step]))
        slope = (high - low) / (2 * step)
        curvature = (low + high - 2 * middle) / 6
        return LogMeanLine(
            middle + curvature + slope * (self.mean - centre), slope, 2 * curvature**2
        )
