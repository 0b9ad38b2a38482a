"""A cohort fit as a smooth problem in five coordinates, finite even if the asymptote is not.

0  ln of the mean weight at a reference date
1  logistic: ln(last mean/first mean); von Bertalanffy: length at time 0 over that at the last date
2  how far growth levels off; 0 is growth without an asymptote
3  logistic: the part of its rate that rises with time; Jacobi: σ²·(last date)/E[L(last date)]
4  ln CV² of the asymptote
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._numerics import exprel, fast_log, gamma_normaliser, logrel, safe_sqrt
from ayujax._runtime import apart
from ayujax.fitting._solver import columnwise
from ayujax.spectrum._jacobi import decay_rates
from ayujax.spectrum._samples import Weighings

LEVEL, GROWTH, LEVELLING, EXTRA, SPREAD = range(5)
SPECTRA = ("gamma", "inverse-gamma", "lognormal")


class Problem(NamedTuple):
    data: Weighings
    logistic: Any
    law: Any  # an index into SPECTRA
    reference: Any  # the date of coordinate 0
    sigma: Any  # a prescribed noise, or NaN
    weight: Any  # of each row in the papers' least squares


def jacobi_moments(start: Array, rates: Array, t: Array) -> Array:
    """E[L⁰] to E[L⁶]: the exponential of (40) by scaling and squaring, faster here than diffrax."""
    step = (jnp.diag(rates[1:], -1) - jnp.diag(rates)) * (t / 2**11)
    change = jax.lax.scan(lambda c, n: (step + step @ c / n, None), step, jnp.arange(7.0, 1, -1))[0]
    change = jax.lax.scan(lambda c, _: (2 * c + c @ c, None), change, length=11)[0]
    powers = jnp.cumprod(jnp.full(7, start).at[0].set(1))
    return powers + change @ powers


def shape_and_scale(mean: Array, c: Array, law: Any) -> dict[str, Array]:
    """Of the law with this mean and CV²."""
    laws = [law == i for i in range(3)]
    return {
        "alpha": jnp.select(laws, [1 / c, 2 + 1 / c, jnp.sqrt(jnp.log1p(c))]),
        "beta": mean * jnp.select(laws, [c, 1 + 1 / c, jax.lax.rsqrt(1 + c)]),
    }


@dataclass(frozen=True)
class Curves:
    """The model at x. With `noisy` the curve is the Jacobi model's."""

    noisy: bool

    @property
    def lanes(self) -> int:
        return 4 if self.noisy else 256

    def _length_at_start(self, x: Array) -> Array:
        k = x[LEVELLING]
        return -x[GROWTH] * jnp.expm1(-k) / (1 - x[GROWTH] * jnp.exp(-k))

    def _variance(self, x: Array, problem: Problem) -> Array:
        """σ², per unit of time."""
        u = self._length_at_start(x)
        free = x[EXTRA] * (u - (1 - u) * jnp.expm1(-x[LEVELLING])) / problem.data.last
        return jnp.where(jnp.isnan(problem.sigma), free, problem.sigma**2)

    def _shape(self, x: Array, problem: Problem, t: Array) -> tuple[Array, Array]:
        """ln of the mean up to a constant, and E[f²]/E[f]²."""
        first, last, k = problem.data.first, problem.data.last, x[LEVELLING]
        if self.noisy:
            rates = decay_rates(6, k / last, self._variance(x, problem))
            moments = jax.vmap(jacobi_moments, (None, None, 0))(self._length_at_start(x), rates, t)
            return jnp.log(moments[:, 3]), moments[:, 6] / moments[:, 3] ** 2
        g, bend = x[GROWTH], x[EXTRA]
        left = (last - t) / (last - first) * (1 - bend + bend * (last + t) / (last + first))
        # One ratio serves both curves: (e^(R·s) − 1)/(e^R − 1), of the way left or the way come.
        rate, s = (
            jnp.where(problem.logistic, g + k, -k),
            jnp.where(problem.logistic, left, t / last),
        )
        ratio = s * exprel(rate * s) / exprel(rate)
        base = jnp.where(problem.logistic, 1 + jnp.expm1(g) * ratio, g + (1 - g) * ratio)
        return jnp.where(problem.logistic, -1, 3) * fast_log(base), jnp.ones_like(t)

    def at(self, x: Array, problem: Problem, t: Array) -> tuple[Array, Array]:
        """ln of the mean weight, and ln CV² of one fish, at each time."""
        shape, excess = self._shape(x, problem, jnp.append(t, problem.reference))
        spread = x[SPREAD]
        if self.noisy:
            spread = jnp.log(jnp.exp(spread) * excess[:-1] + jnp.maximum(excess[:-1] - 1, 0))
        return x[LEVEL] + shape[:-1] - shape[-1], jnp.broadcast_to(spread, t.shape)

    def quantities(self, x: Array, problem: Problem) -> dict[str, Array]:
        """Everything a fit may report, in the units of the data."""
        first, last, unit = problem.data.first, problem.data.last, problem.data.unit
        g, k, bend = x[GROWTH], x[LEVELLING], x[EXTRA]
        log_means, spreads = self.at(x, problem, jnp.stack([first, last, problem.reference]))
        early, late, _ = unit * jnp.exp(log_means)
        u = self._length_at_start(jnp.where(problem.logistic, 0.5, x))
        reached = (u - (1 - u) * jnp.expm1(-k)) ** 3
        if self.noisy:
            reached = jnp.exp(self._shape(x, problem, last[None])[0][0])
        r = (g + k) * (1 - bend) / (last - first)
        r1 = 2 * (g + k) * bend / (last**2 - first**2)
        odds = jnp.expm1(k) / -jnp.expm1(-g)  # f/(1 − f) at the last date
        f0 = jax.nn.sigmoid(jnp.log(odds) - r * last - r1 * last**2 / 2)
        mean = late / jnp.where(problem.logistic, odds / (1 + odds), reached)
        return {
            **shape_and_scale(mean, jnp.exp(x[SPREAD]), problem.law),
            "f0": jnp.where(problem.logistic, f0, u**3),
            "r": jnp.where(problem.logistic, r, 3 * k / last),
            "r1": r1,
            "sigma": safe_sqrt(self._variance(x, problem)),
            "asymptote": mean,
            "cv": jnp.exp(spreads[2] / 2),
            "first_mean": early,
            "last_mean": late,
            "daily_growth": jnp.log(late / early) / (last - first),
        }


def row_losses(log_mean: Array, spread: Array, problem: Problem) -> Array:
    """Each row's negative log-likelihood, in the data's own unit.

    The mean of several fish is given the same family with its variance divided by their number:
    exact for the gamma, and matched in two moments for the others.
    """
    data, inverse = problem.data, problem.law == 1
    c = jnp.exp(spread) / data.fish
    shape = 1 / c + 2 * inverse
    # For the inverse gamma, 1/x is gamma with mean shape/((shape − 1)·mean).
    log_scale = jnp.where(inverse, -fast_log((1 + c) / (1 + 2 * c)) - log_mean, log_mean)
    mean, log = (
        jnp.where(inverse, data.mean_inverse, data.mean),
        jnp.where(inverse, -1, 1) * data.mean_log,
    )
    gamma = shape * (mean * jnp.exp(-log_scale) - 1 - log + log_scale) - gamma_normaliser(shape)
    variance = c * logrel(c)
    squares = data.log_variance + (data.mean_log - log_mean + variance / 2) ** 2
    lognormal = (fast_log(2 * np.pi * variance) + squares / variance) / 2
    return data.k * (jnp.where(problem.law == 2, lognormal, gamma) + data.mean_log)


@dataclass(frozen=True)
class Likelihood:
    """Fisher scoring. The offset keeps the loss positive, for the solver's relative tolerance."""

    curves: Curves

    @property
    def lanes(self) -> int:
        return self.curves.lanes

    def __call__(self, x: Array, problem: Problem) -> tuple[Array, Array, Array]:
        def predict(x: Array) -> tuple[Array, Array]:
            return jax.vmap(self.curves.at)(x, problem, problem.data.time)

        (log_mean, spread), (by_mean, by_spread) = apart(columnwise(predict, x))
        one, zero = jnp.ones_like(spread), jnp.zeros_like(spread)

        def losses(*inputs: Array) -> Array:
            return jax.vmap(row_losses)(*inputs, problem)  # type: ignore[call-arg, arg-type]

        loss, slope = apart(jax.jvp(losses, (log_mean, spread), (one, zero)))
        _, widen = apart(jax.jvp(losses, (log_mean, spread), (zero, one)))
        # The expected information, in the two directions that it keeps apart.
        c, law, k = jnp.exp(spread) / problem.data.fish, problem.law[:, None], problem.data.k
        variance, shape = c * logrel(c), 1 / c + 2 * (law == 1)
        trigamma = 1 / 2 + 1 / (6 * shape + 3 / (1 + 3 * shape))  # shape²·ψ′(shape) − shape, to 1%
        drift = jnp.where(law == 2, c / (1 + c) / 2, (law == 1) * c / (1 + c) / (1 + 2 * c))
        location = jnp.sqrt(k * jnp.where(law == 2, 1 / variance, shape))
        width = jnp.sqrt(
            k * jnp.where(law == 2, (c / (1 + c) / variance) ** 2 / 2, trigamma / (c * shape) ** 2)
        )
        location, width, drift = apart((location, width, drift))
        root = jnp.concatenate(
            [location * (by_mean - drift * by_spread), width * by_spread], axis=-1
        )
        return (
            loss.sum(axis=-1) + 20 * k.sum(axis=-1),
            jnp.sum(slope * by_mean + widen * by_spread, axis=-1).T,
            jnp.einsum("imr,jmr->mij", root, root),
        )


@dataclass(frozen=True)
class Residuals:
    """Of the papers' least squares on the daily means."""

    curves: Curves

    def __call__(self, x: Array, problem: Problem) -> Array:
        log_mean, _ = self.curves.at(x, problem, problem.data.time)
        return jnp.sqrt(problem.weight) * (jnp.exp(log_mean) - problem.data.mean)


@dataclass(frozen=True)
class Description:
    curves: Curves

    def __call__(self, x: Array, problem: Problem) -> tuple[dict[str, Array], Array, Array]:
        """The quantities, the rows' ln mean and ln CV², and the log-likelihood."""
        predicted = self.curves.at(x, problem, problem.data.time)
        loss = row_losses(*jax.lax.stop_gradient(predicted), problem).sum()
        likelihood = -loss - problem.data.k.sum() * jnp.log(problem.data.unit)
        return self.curves.quantities(x, problem), jnp.stack(predicted), likelihood
