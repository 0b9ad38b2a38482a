"""The asymptote, inflection and inverse of any curve, from its values alone.

Each is bracketed on a geometric grid of ages, which suits any unit of time, and then refined.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._math._numerics import rising_root

Curve = Callable[[Array], Array]
_STEPS = 8  # to each factor of ten in age, in the search for an asymptote


def _ages(curve: Curve, steps: int) -> Array:
    """From 0 to 10¹², or in float32 to 10⁹, with this many steps to each factor of ten."""
    dtype = jax.eval_shape(lambda: curve(jnp.full(1, 0.0))).dtype
    oldest = 12 if dtype == np.float64 else 9
    return jnp.asarray(np.append(0, np.logspace(-5, oldest, steps * (oldest + 5) + 1)), dtype)


def _slope(function: Curve) -> Curve:
    return lambda age: jax.jvp(function, (age,), (jnp.ones_like(age),))[1]


def asymptote(curve: Curve) -> Array:
    """Return the size at which a curve settles. It is infinite if the curve rises for ever.

    Otherwise it is NaN, as for a curve that goes on swinging. A formula may overflow in old age,
    and its derivatives do so sooner, so the size is read as early as it has settled.
    """
    ages = _ages(curve, _STEPS)
    place = jnp.arange(len(ages))
    sizes = jax.lax.stop_gradient(curve(ages))
    # A denominator that overflows before its numerator gives 0, and only later NaN.
    sizes = jnp.where((sizes == 0) & jnp.isnan(sizes[-1]), jnp.nan, sizes)
    last = _oldest(sizes)
    overflows = last < place[-1]
    largest = jnp.max(jnp.abs(sizes), where=jnp.isfinite(sizes), initial=0)
    eps = jnp.finfo(sizes.dtype).eps
    noise, gaps, steps = eps**0.6 * largest, jnp.abs(sizes - sizes[last]), jnp.diff(sizes)
    settled = jnp.max(jnp.where((place <= last) & ~(gaps <= noise), place + 1, 0))
    # Ages so old that they are rounded can hide a cycle, so it must not end only among those.
    old = steps[-4 * _STEPS :]
    is_monotone = ~overflows & ((old >= -noise).all() | (old <= noise).all())
    is_level = (settled <= last - 2) & (overflows | is_monotone | (settled < last - 3 * _STEPS))
    exact = jnp.argmax((place >= settled) & (gaps <= 4 * eps * largest))
    early = jnp.maximum(jnp.minimum(exact, last - 3 * overflows), settled)
    read = jnp.where(is_level | ~is_monotone, early, last - _STEPS * jnp.arange(2, -1, -1))
    limit = _limit(curve(ages[read]))
    quickens = overflows & (steps[last - 1] >= steps[last - 2])
    rises = (steps[last - 1] > 0) & ~is_level & (quickens | (is_monotone & (limit == jnp.inf)))
    is_found = is_level | (is_monotone & jnp.isfinite(limit))
    limit = jnp.where(jnp.abs(limit) <= noise, 0, limit) * jnp.where(is_found | rises, 1, jnp.nan)
    return jnp.where(rises, jnp.inf, limit)


def solved_asymptote(curve: Curve, error: float) -> Array:
    """The asymptote of a curve with this relative error. It is NaN if the solver fails too soon.

    An explicit solver crawls along an asymptote, so the curve is read as soon as it is level.
    """
    ages = _ages(curve, 1)
    sizes = jax.lax.stop_gradient(curve(ages))
    settled = _settled(sizes, error)
    last = ages[_oldest(sizes) + jnp.arange(-2, 1)]
    limit = _limit(curve(jnp.where(settled > 0, 2 * ages[settled], last)))
    return jnp.where((settled > 0) | jnp.isfinite(sizes[-1]), limit, jnp.nan)


def solved_age_at(curve: Curve, size: Array, error: float) -> Array:
    """`age_at` for such a curve. It is NaN if the solver failed before the curve was level."""
    ages = _ages(curve, 1)
    ahead, behind = (
        (_settled(sizes, error) > 0) | jnp.isfinite(sizes[-1])
        for sizes in jax.lax.stop_gradient(curve(jnp.stack([ages, -ages])))
    )
    age = age_at(curve, size)
    return jnp.where(jnp.isfinite(age) | jnp.where(age > 0, ahead, behind), age, jnp.nan)


def _settled(sizes: Array, error: float) -> Array:
    """The index from which two or more sizes are level with the last, or 0 if there is none."""
    oldest = _oldest(sizes)
    noise = max(error, jnp.finfo(sizes.dtype).eps ** 0.6) * jnp.abs(sizes[0] + sizes[oldest])
    moving = jnp.abs(sizes - sizes[oldest]) > noise
    settled = jnp.max(jnp.where(moving, jnp.arange(len(sizes)) + 1, 0))
    return jnp.where(settled < oldest, settled, 0)


def _oldest(sizes: Array) -> Array:
    """The index of the last size before any overflow."""
    return jnp.max(jnp.where(jnp.isfinite(sizes), jnp.arange(len(sizes)), 2))


def _limit(sizes: Array) -> Array:
    """Aitken's extrapolation of three sizes, for a curve that nears its limit as a power of age."""
    early, middle, late = sizes
    step, before = late - middle, middle - early
    level = jnp.abs(step) <= jnp.finfo(late.dtype).eps ** 0.6 * jnp.abs(late)  # or rounding
    slowing = ~level & (jnp.abs(step) < 0.7 * jnp.abs(before))
    limit = late + jnp.where(slowing, step**2 / jnp.where(slowing, before - step, 1), 0)
    return jnp.where(level | slowing, limit, jnp.inf)


def inflection(curve: Curve, can_fail: bool = False) -> tuple[Array, Array]:
    """A curve that `can_fail` is NaN where its solver did, and so may its inflection be."""
    ages = _ages(curve, 12)
    rate = _slope(curve)
    rates = jax.lax.stop_gradient(rate(ages[1:]))
    rates = jnp.where(jnp.isfinite(rates), rates, -jnp.inf)
    fastest = jnp.argmax(rates)
    falls = (rates < 0.999 * rates[fastest]) & (rates > -jnp.inf)
    slows = (falls & (jnp.arange(len(rates)) > fastest)).any()
    peaks = slows & (rates[0] < 0.999 * rates[fastest])
    low, high = jnp.where(peaks, ages[fastest + jnp.array([0, 2])], jnp.array([1, 2], ages.dtype))
    peak = rising_root(lambda age: -_slope(rate)(age), low[None], high[None])
    age = jnp.where(peaks, peak, 0)
    never = jnp.where(can_fail & jnp.isinf(rates[-1]), jnp.nan, jnp.inf)
    return jnp.where(slows, age[0], never), jnp.where(slows, curve(age)[0], never)


def age_at(curve: Curve, size: Array) -> Array:
    """Forwards from age 0, or backwards for a size below that at age 0."""
    ages = _ages(curve, 48)
    wanted = size.ravel()
    forwards = wanted >= jax.lax.stop_gradient(curve(ages[:1]))
    ahead, behind = jax.lax.stop_gradient((curve(ages), curve(-ages)))
    # The running extremes are sorted, so a search of them finds the first crossing.
    ahead = jax.lax.cummax(jnp.where(jnp.isnan(ahead), -jnp.inf, ahead))
    behind = jax.lax.cummax(jnp.where(jnp.isnan(behind), -jnp.inf, -behind))
    search = functools.partial(jnp.searchsorted, side="right")
    index = jnp.where(forwards, search(ahead, wanted), jnp.searchsorted(behind, -wanted))
    reached = index < len(ages)
    near, far = (ages[jnp.where(reached, index, 1) - back] for back in (1, 0))
    low, high = jnp.where(forwards, near, -far), jnp.where(forwards, far, -near)
    age = rising_root(lambda age: curve(age) - wanted, low, high)
    return jnp.where(reached, age, jnp.where(forwards, jnp.inf, -jnp.inf)).reshape(size.shape)
