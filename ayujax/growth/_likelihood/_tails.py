"""Student's law, with derivatives in its degrees of freedom, which JAX's `betainc` lacks."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ayujax._jax._tricks._elementary import fast_log
from ayujax._math._numerics import normal_tail

_SHIFTS = 6


def _log_peak(nu: Array) -> Array:
    return gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(math.pi * nu) / 2


def student_log_density(z: Array, nu: Array) -> Array:
    return _log_peak(nu) - (nu + 1) / 2 * fast_log(1 + z**2 / nu)


def student_tail(z: Array, nu: Array) -> Array:
    """Return the probability of the nearer tail of Student's law beyond z.

    The incomplete beta function's recurrence raises ν by 12, with terms that are all positive.
    Hill's (1970) normal deviate then gives the rest.
    """
    t = jnp.where(z > 0, z, -z) / jnp.sqrt(nu)
    square = t**2
    small = square < 1e-4
    rate = jnp.where(  # ln(1 + t²)/t²
        small, 1 - square / 2 + square**2 / 3, fast_log(1 + square) / jnp.where(small, 1, square)
    )
    term = t / jnp.sqrt(nu) * jnp.exp(_log_peak(nu) - (nu + 1) / 2 * rate * square)
    total = jnp.zeros_like(term)
    for shift in range(_SHIFTS):
        total = total + term
        term = term * ((nu + 2 * shift + 1) / (nu + 2 * shift + 2)) / (1 + square)
    a = nu + 2 * _SHIFTS - 0.5
    b = 48 * a**2
    y = a * rate * square
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return total + normal_tail((1 + series / b) * t * jnp.sqrt(a * rate))
