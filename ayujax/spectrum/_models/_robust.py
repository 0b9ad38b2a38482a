"""The worst that a cohort's mean weight can be if its law is somewhat wrong."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import assemble, is_traced, nan_unless, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._base._module import Module
from ayujax._jax._methods import solved
from ayujax._jax._programs import quick_program
from ayujax._math._numerics import exprel, exprel2, rising_root, safe_sqrt
from ayujax.distributions import Constant, Distribution, Frechet, Gamma, InverseGamma, LogNormal
from ayujax.distributions._base import lacks_mean
from ayujax.distributions._tilted import Distortion, Tilted
from ayujax.spectrum._models._spectrum import Cohort

_OUT_OF_REACH = (
    "No distorted law was found for so large a budget. The mean cannot leave the range of the "
    'law\'s own sizes. Use a smaller budget, or float64: jax.config.update("jax_enable_x64", True).'
)


class _Bound(NamedTuple):
    factor: Array
    epsilon: Array
    eta: Array
    delta: Array
    penalised: Array


class WorstCase(Module):
    """A bound on the mean weight, and the three equivalent sizes of the error behind it.

    Attributes:
        factor: The worst-case mean over the nominal one, at every time.
        epsilon: The relative entropy of the distorted law from the nominal one.
        eta: The aversion, in units of weight: the law is tilted by exp(±K/eta).
        delta: The relative error of the mean, |factor − 1|.
        penalised: The worst mean of K after the penalty eta·epsilon: the paper's (15) and (24).
    """

    nominal: Cohort
    factor: Array
    epsilon: Array
    eta: Array
    delta: Array
    penalised: Array
    _law: Distribution

    def mean(self, t: ArrayLike) -> Array:
        """Return the bound on the mean weight at each time."""
        return _bounded(self.factor, self.nominal.mean(t))

    @property
    def reason(self) -> str | None:
        """The reason that the bound is infinite, or None if it is finite."""
        if np.isfinite(np.asarray(self.factor)).all():
            return None
        if isinstance(self.nominal.asymptote, Gamma):
            return "The upper bound is infinite: eta must exceed the gamma scale beta."
        if 0 < (rate := float(_decay_rate(self.nominal.asymptote))) < np.inf:
            return (
                f"The upper bound is infinite: eta must exceed {1 / rate:.4g}, the scale of this "
                "law's exponential tail."
            )
        return (
            "The upper bound is infinite: the tail of this law is heavier than exponential, so the "
            "smallest budget can move the mean without limit. The gamma law has a finite one."
        )

    @property
    def spectrum(self) -> Cohort:
        """The distorted cohort whose mean is the bound.

        An infinite bound has none. That is refused, or under a trace has no finite moments.
        """
        if not is_traced(self.factor) and self.reason:
            raise InputError(f"{self.reason} No spectrum attains it.")
        return eqx.tree_at(lambda cohort: cohort.asymptote, self.nominal, self._law)


@quick_program
def _decay_rate(law: Distribution) -> Array:
    return jnp.max(law._decay_rate)


@quick_program
def _bounded(factor: Array, mean: Array) -> Array:
    infinite = jnp.isinf(factor)
    return jnp.where(infinite, jnp.inf, jnp.where(infinite, 1, factor) * mean)


def _log_factor(budget: Array, sign: int) -> Array:
    """Solve eʸ − 1 − y = budget for the y of this sign, which is ln of the gamma law's factor.

    Newton's method is applied to the square root of each side, which is nearly linear in y.
    """
    target = sign * safe_sqrt(2 * budget)
    y = jnp.log1p(target + budget) if sign > 0 else target - budget
    for _ in range(7):
        root = jnp.sqrt(2 * exprel2(y))
        y = y - (y * root - target) * root / exprel(y)
    return y


@quick_program
def _gamma_bound(law: Gamma, sign: int, given: str, size: Array) -> tuple[_Bound, Distribution]:
    """Return the bound and the distorted law in closed form, since a tilted gamma law is gamma."""
    possible = jnp.array(True)
    if given == "epsilon":
        y = _log_factor(size / law.alpha, sign)
    elif given == "delta":
        y = jnp.log1p(sign * size)
    else:
        possible = sign * law.beta < size
        y = -jnp.log1p(jnp.where(possible, -sign * law.beta / size, 0))
    factor = jnp.exp(y + 0 * law.alpha)
    eta = jnp.where(y == 0, jnp.inf, -sign * law.beta / jnp.expm1(-jnp.where(y == 0, 1, y)))
    found = _Bound(
        factor=factor,
        epsilon=law.alpha * y * y * exprel2(y),
        eta=eta,
        delta=sign * jnp.expm1(y),
        penalised=law.alpha * law.beta / exprel(-y),
    )
    found = _Bound(*(jnp.where(possible, value, jnp.inf) for value in found))
    return found, assemble(Gamma, alpha=law.alpha, beta=law.beta * found.factor)


@quick_program
def _heavy_upper_bound(law: Distribution, size: Array) -> tuple[_Bound, Distribution]:
    """Return the upper bound of a law that is known to have a tail heavier than exponential."""
    nominal = 1, 0, jnp.inf, 0, law.mean
    found = _Bound(*(jnp.where(size == 0, value, jnp.inf) for value in nominal))
    return found, jax.tree.map(lambda leaf: nan_unless((size == 0).all(), leaf), law)


@quick_program
def _constant_bound(law: Constant, given: str, size: Array) -> tuple[_Bound, Distribution]:
    """Return the nominal mean, since no other law is within a finite entropy of a constant."""
    zero = jnp.where((size > 0) & (given == "delta"), jnp.nan, 0 * size * law.value)
    return _Bound(1 + zero, zero, zero, zero, law.value + zero), law


@quick_program
def _tilted_bound(
    law: Distribution, sign: int, given: str, size: Array
) -> tuple[_Bound, Distribution]:
    """Return the bound and the distorted law, by a search for the θ of the tilt exp(±θ·K)."""
    mean = law.mean
    of_base = law._panels, mean, law.tail_index
    steepest = jax.lax.stop_gradient(law._decay_rate if sign > 0 else jnp.inf)
    size = size.astype(mean.dtype)
    possible = steepest * size > 1 if given == "eta" else (size == 0) | (steepest > 0)

    def distortion(theta: Array) -> Distortion:
        return Tilted(law, -sign * theta).distortion(*of_base)

    def theta_for(size: Array) -> Array:
        if given == "eta":
            return 1 / size

        def excess(log_theta: Array) -> Array:
            found = distortion(jnp.exp(log_theta) / mean)
            reached = found.entropy if given == "epsilon" else -sign * found.shortfall
            return reached - jnp.where(size > 0, size, 0.1)

        reach = jnp.log(jnp.finfo(size.dtype).max) / 8
        highest = jnp.clip(jnp.log(steepest * jax.lax.stop_gradient(mean)), -reach, reach)
        log_theta = rising_root(excess, -3 * reach, highest)
        theta = nan_unless(log_theta < highest, jnp.exp(log_theta) / mean)
        return jnp.where(size > 0, theta, 0 * size)

    def measure(size: Array, possible: Array) -> tuple[Array, ...]:
        theta = jnp.where(possible, theta_for(size), 0)
        *found, is_resolved = distortion(theta)
        return tuple(nan_unless(is_resolved, value) for value in (theta, *found))

    theta, worst, shortfall, epsilon = jnp.vectorize(measure)(size, possible)
    eta = 1 / jnp.where(theta == 0, 1, theta)
    found = _Bound(
        factor=1 + sign * size + 0 * theta
        if given == "delta"
        else jnp.where(theta == 0, 1, worst / mean),
        epsilon=epsilon,
        eta=jnp.where(theta == 0, jnp.inf, eta),
        delta=-sign * shortfall,
        penalised=worst - sign * eta * epsilon,
    )
    found = _Bound(*(jnp.where(possible, value, jnp.inf) for value in found))
    return found, Tilted(law, jnp.where(possible, -sign * theta, jnp.nan))


def worst_case(
    spectrum: Cohort,
    side: Literal["lower", "upper"],
    *,
    epsilon: ArrayLike | None = None,
    eta: ArrayLike | None = None,
    delta: ArrayLike | None = None,
) -> WorstCase:
    """Return the lowest or highest mean weight among the laws of K near the spectrum's own.

    It shows how wrong the mean could be if the law of asymptotes is not quite right. Say how far
    the law may be distorted by exactly one of `epsilon`, `eta` and `delta`.

    Args:
        spectrum: The cohort, such as the model of a fit.
        side: "lower" for the lowest mean, or "upper" for the highest.
        epsilon: The largest relative entropy (Kullback-Leibler divergence) from the cohort's law.
        eta: The aversion to uncertainty, in units of weight. A smaller one distorts the law more.
        delta: The relative error of the mean, as a positive number on either side.

    Returns:
        The bound. Its `mean(t)` is the worst mean on any days, `factor` is that over the cohort's
        own, and `spectrum` is the distorted cohort. It holds all of `epsilon`, `eta` and `delta`.
        If the bound is infinite, its `reason` says why.
    """
    check_choice("side", side, ("lower", "upper"))
    sizes = {
        k: v for k, v in (("epsilon", epsilon), ("eta", eta), ("delta", delta)) if v is not None
    }
    if len(sizes) != 1:
        raise InputError("Give exactly one of epsilon, eta and delta.")
    ((given, value),) = sizes.items()
    law = spectrum.asymptote
    sign = 1 if side == "upper" else -1
    below = 1 if given == "delta" and sign < 0 else None
    size = parameter(given, value, at_least=0, above=0 if given == "eta" else None, below=below)
    if lacks_mean(law):
        raise InputError("This law has no mean to bound: its tail_index must be above 1.")
    if isinstance(law, Gamma):
        found, distorted = _gamma_bound(law, sign, given, size)
    elif isinstance(law, Constant):
        found, distorted = _constant_bound(law, given, size)
    elif sign > 0 and isinstance(law, InverseGamma | LogNormal | Frechet):
        found, distorted = _heavy_upper_bound(law, size)
    else:
        found, distorted = _tilted_bound(law, sign, given, size)
    return WorstCase(spectrum, *solved(found, _OUT_OF_REACH)._replace(**{given: size}), distorted)
