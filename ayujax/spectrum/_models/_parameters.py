"""A size spectrum as a model to be fitted."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import assemble, is_traced
from ayujax._math._ode import Stepping
from ayujax.distributions import Distribution, Gamma, InverseGamma, LogNormal
from ayujax.fitting._parameters._spec import (
    Extent,
    ModelSpec,
    Parameter,
    Prior,
    Values,
    not_negative,
    positive,
)
from ayujax.growth import GrowthCurve, VonBertalanffy
from ayujax.spectrum._models._jacobi import JacobiSpectrum
from ayujax.spectrum._models._jacobi_moments import Jacobi
from ayujax.spectrum._models._shares import BertalanffyShare, LogisticShare
from ayujax.spectrum._models._spectrum import Cohort, SizeSpectrum

CURVES = ("logistic", "von-bertalanffy", "logistic-varying", "jacobi")
SPECTRA = ("gamma", "inverse-gamma", "lognormal")
SUMMARIES = ("asymptote", "cv", "first_mean", "last_mean", "daily_growth")
COSTS = (3, 1000)  # of a row, without Jacobi noise and with it
_STEPPING = Stepping(rtol=1e-8, max_steps=2000)


class LogMoments(NamedTuple):
    """The logarithms of the mean and of the squared CV of one fish's weight, at each time."""

    log_mean: Array
    log_cv2: Array


def jacobi_share(start: Array, drift: Array, variance: Array, t: Array) -> tuple[Array, Array]:
    """Return E[L³] and E[L⁶]/E[L³]² at each time. They are NaN where the solver fails."""
    moments = Jacobi(start, drift, variance).moments(t, 6, _STEPPING)
    return moments[2], moments[5] / moments[2] ** 2


def log_cv2_of_product(cv2: Array, excess: Array) -> Array:
    """Return ln CV² of K·f, where K has the squared CV `cv2` and `excess` is E[f²]/E[f]²."""
    return jnp.log(cv2 * excess + jnp.maximum(excess - 1, 0))


class MomentModel(NamedTuple):
    """A cohort whose law of K is reduced to its mean, `asymptote`, and its squared CV."""

    asymptote: Array
    cv2: Array
    cohort: Cohort

    def moments(self, t: Array) -> LogMoments:
        cohort = self.cohort
        if isinstance(cohort, JacobiSpectrum):
            share, excess = jacobi_share(jnp.cbrt(cohort.f0), cohort.r / 3, cohort.sigma**2, t)
        else:
            share = cast(SizeSpectrum, cohort).share(t)
            excess = jnp.ones_like(t)
        return LogMoments(jnp.log(self.asymptote * share), log_cv2_of_product(self.cv2, excess))


def moment_model(cohort: Cohort) -> MomentModel:
    return MomentModel(cohort.asymptote.mean, cohort.asymptote.cv**2, cohort)


def season_summaries(log_means: Array, times: Sequence[Array] | Array) -> Values:
    """Return the mean sizes at the first two times, and the relative growth a day between them."""
    return {
        "first_mean": jnp.exp(log_means[0]),
        "last_mean": jnp.exp(log_means[1]),
        "daily_growth": (log_means[1] - log_means[0]) / (times[1] - times[0]),
    }


def derived_quantities(
    moments: LogMoments, law: Array, times: Sequence[Array], asymptote: Array, cv2: Array
) -> Values:
    """Return the law's alpha and beta, and the summaries of the season that a fit reports.

    `moments` are at three `times`: the first date, the last date, and the date of the reported CV.
    `law` is an index into SPECTRA.
    """
    log_means, log_cv2 = moments
    laws = [law == i for i in range(len(SPECTRA))]
    return {
        "alpha": jnp.select(laws, [1 / cv2, 2 + 1 / cv2, jnp.sqrt(jnp.log1p(cv2))]),
        "beta": asymptote * jnp.select(laws, [cv2, 1 + 1 / cv2, jax.lax.rsqrt(1 + cv2)]),
        "asymptote": asymptote,
        "asymptote_cv": jnp.sqrt(cv2),
        "cv": jnp.exp(log_cv2[2] / 2),
        **season_summaries(log_means, times),
    }


class CohortSpec(ModelSpec):
    """The parameters of a cohort with one of the papers' curves.

    The law of K is written in its mean and CV, unless its beta or alpha is `named` in their place.
    """

    curve: str = eqx.field(static=True)
    law: str = eqx.field(static=True)
    extent: Extent
    kind: str = eqx.field(static=True, default="mass")
    named: frozenset[str] = eqx.field(static=True, default=frozenset())

    def parameters(self) -> Sequence[Parameter]:
        last = self.extent.last
        varying = self.curve == "logistic-varying"
        size = positive("asymptote", self.extent.largest, 1)
        spread = positive("asymptote_cv", 0.35, 0.7)
        alpha = Parameter("alpha", 2.0 * (self.law == "inverse-gamma"), typical=8)
        more = {"logistic-varying": ("r1", 20 / last**2), "jacobi": ("sigma", 0.5 / np.sqrt(last))}
        return [
            Parameter("beta", 0, typical=size.typical) if "beta" in self.named else size,
            alpha if "alpha" in self.named else spread,
            Parameter("f0", 0, 1, typical=0.1, prior=Prior("Beta", 0.5, 2)),
            not_negative("r", 10 / last) if varying else positive("r", 5 / last, 1),
            *([not_negative(*more[self.curve])] if self.curve in more else []),
        ]

    @property
    def power(self) -> int:
        """The power of length to which the measured size is proportional."""
        return 1 if self.kind == "length" else 3

    @property
    def cost(self) -> int:
        return COSTS[self.curve == "jacobi"]

    def estimated(self) -> Sequence[str]:
        extra = {"logistic-varying": ["r1"], "jacobi": ["sigma"]}.get(self.curve, [])
        return ["alpha", "beta", "f0", "r", *extra]

    def derived(self) -> Sequence[str]:
        return SUMMARIES

    def positive(self) -> frozenset[str]:
        return _POSITIVE

    def using(self, names: Collection[str]) -> Self:
        return dataclasses.replace(self, named=self.named | {"alpha", "beta"}.intersection(names))

    def start(self, quantities: Values) -> Values:
        asymptote = np.minimum(quantities["asymptote"], 3 * self.extent.largest)
        shrunk = asymptote / quantities["asymptote"]
        return {
            "asymptote": asymptote,
            "beta": quantities["beta"] * shrunk,
            "asymptote_cv": max(quantities["asymptote_cv"], 0.02),
            "f0": np.clip(quantities["f0"] / shrunk, 1e-8, 0.95),
            "r": np.maximum(quantities["r"], 0.2 / self.extent.last),
        }

    def evaluate(self, values: Values) -> MomentModel:
        cohort = self.build({"r1": 0 * values["r"], "alpha": 3.0, "beta": 1.0, **values})
        cv2 = (cohort.asymptote.cv if "alpha" in values else values["asymptote_cv"]) ** 2
        if "asymptote" in values:
            return MomentModel(values["asymptote"], cv2, cohort)
        per_beta = {
            "gamma": 1 / cv2,
            "inverse-gamma": cv2 / (1 + cv2),
            "lognormal": jnp.sqrt(1 + cv2),
        }
        return MomentModel(values["beta"] * per_beta[self.law], cv2, cohort)

    def quantities(self, values: Values) -> Values:
        season = self.evaluate(values)
        (first, last, *_) = self.extent
        law = SPECTRA.index(self.law)
        times = [first, last, last]
        moments = season.moments(jnp.stack(times))
        found = derived_quantities(moments, jnp.asarray(law), times, season.asymptote, season.cv2)
        return {"r1": 0.0, **found, **values}

    def build(self, quantities: Values) -> Cohort:
        curve, family = self.curve, self.law
        alpha, beta = quantities["alpha"], quantities["beta"]
        f0, r = quantities["f0"], quantities["r"]
        if family == "lognormal":
            law: Distribution = assemble(LogNormal, median=beta, sigma=alpha)
        else:
            law = assemble(Gamma if family == "gamma" else InverseGamma, alpha=alpha, beta=beta)
        if curve == "jacobi":
            return assemble(JacobiSpectrum, asymptote=law, f0=f0, r=r, sigma=quantities["sigma"])
        if curve == "von-bertalanffy" and self.kind == "length":
            born = (jnp if is_traced(f0) else np).log1p(-f0) / r
            share: GrowthCurve = assemble(VonBertalanffy, Linf=0 * r + 1, K=r, t0=born)
        elif curve == "von-bertalanffy":
            share = assemble(BertalanffyShare, f0=f0, r=r)
        else:
            share = assemble(LogisticShare, f0=f0, r=r, r1=quantities["r1"])
        return assemble(SizeSpectrum, asymptote=law, curve=share)


_POSITIVE = frozenset(
    {"alpha", "beta", "f0", "r", "asymptote", "asymptote_cv", "cv", "first_mean", "last_mean"}
)
