"""A cohort fit's resampling, profile and Bayesian model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import assemble
from ayujax._errors import InputError
from ayujax.fitting._inference import (
    Density,
    Inference,
    Surface,
    Values,
    clusters,
    repeated,
    resampled,
    simulated,
    weighted_sums,
)
from ayujax.fitting._solver import Minima, linearise
from ayujax.spectrum._jacobi import decay_rates
from ayujax.spectrum._problem import (
    Curves,
    Likelihood,
    Problem,
    jacobi_moments,
    row_losses,
    shape_and_scale,
)
from ayujax.spectrum._samples import Weighings
from ayujax.spectrum._search import Model, Survey, build, match_total_variance, search
from ayujax.spectrum._shares import BertalanffyShare, LogisticShare


@dataclass(frozen=True)
class _Density:
    curve: str

    def at(self, value: Values, t: Array) -> tuple[Array, Array]:
        """ln of the mean weight, and ln CV², at each time."""
        excess: Any = 1
        if self.curve == "jacobi":
            rates = decay_rates(6, value["r"] / 3, value["sigma"] ** 2)
            moments = jax.vmap(jacobi_moments, (None, None, 0))(jnp.cbrt(value["f0"]), rates, t)
            share, excess = moments[:, 3], moments[:, 6] / moments[:, 3] ** 2
        else:
            kind: Any = BertalanffyShare if self.curve == "von-bertalanffy" else LogisticShare
            share = assemble(kind, f0=value["f0"], r=value["r"], r1=value["r1"])(t)
        spread = jnp.log(value["asymptote_cv"] ** 2 * excess + jnp.maximum(excess - 1, 0))
        return jnp.log(value["asymptote"] * share), jnp.broadcast_to(spread, t.shape)

    def rows(self, value: Values, problem: Problem) -> Array:
        log_mean, spread = self.at(value, problem.data.time)
        unit = jnp.log(problem.data.unit)
        return -row_losses(log_mean - unit, spread, problem) - problem.data.k * unit

    def __call__(self, values: Values, problem: Problem) -> tuple[Array, Values]:
        value, data = (
            {"r1": 0 * values["r"], "sigma": jnp.nan_to_num(problem.sigma), **values},
            problem.data,
        )
        (early, late), spreads = self.at(value, jnp.stack([data.first, data.last]))
        return self.rows(value, problem).sum(), {
            **value,
            **shape_and_scale(value["asymptote"], value["asymptote_cv"] ** 2, problem.law),
            "cv": jnp.exp(spreads[1] / 2),
            "first_mean": jnp.exp(early),
            "last_mean": jnp.exp(late),
            "daily_growth": (late - early) / (data.last - data.first),
        }


@dataclass(frozen=True)
class _Quantities:
    curves: Curves

    def __call__(self, x: Array, problem: Problem) -> Values:
        return self.curves.quantities(x, problem)


@dataclass(frozen=True, eq=False)
class CohortInference(Inference):
    model: Model
    best: Minima
    problem: Problem
    survey: tuple[bool] | None  # for the papers' method, whether it is weighted
    given: np.ndarray  # the time, mean weight and fish of each row
    found: Values
    days_differ: bool

    logged = frozenset({"alpha", "beta", "f0", "r", "asymptote", "cv", "first_mean", "last_mean"})

    @property
    def freedom(self) -> float:  # type: ignore[override]
        return max(self.problem.data.n - len(self.model.parameters), 1)

    @property
    def _curves(self) -> Curves:
        return Curves(self.model.curve == "jacobi")

    def surface(self) -> Surface | None:
        if self.survey:
            return None
        return Surface(
            Likelihood(self._curves), _Quantities(self._curves), self.best.points, self.problem, 0.5
        )

    def bootstrap(
        self, rng: np.random.Generator, draws: int, cluster: Any
    ) -> tuple[Values, np.ndarray, str]:
        (time, mass, fish), data = self.given, self.problem.data
        x, real = mass / data.unit, data.k > 0
        member = np.searchsorted((data.time + 1j * data.fish)[real], time + 1j * fish)
        units, unit = (
            (time, "days") if self.days_differ or (fish > 1).any() else (np.arange(len(x)), "fish")
        )
        if cluster is not None:
            units, unit = clusters(cluster, len(x)), "clusters"
        surveyed = (time == self.problem.reference) & (fish == 1) & bool(self.survey)

        def copies(count: int) -> np.ndarray:
            drawn = resampled(rng, count, units)
            if surveyed.any():  # the method needs its survey, whose own fish are resampled
                drawn[:, surveyed] = resampled(rng, count, np.arange(surveyed.sum()))
            return drawn

        k, *sums = weighted_sums(
            copies, draws, member, len(data.k), (x**0, x, 1 / x, np.log(x), np.log(x) ** 2, x**2)
        )
        mean, inverse, log, log_square, square = (
            np.where(k > 0, s / np.maximum(k, 1), 1) for s in sums
        )
        problem = repeated(self.problem, draws)
        variance = np.maximum(square - mean**2, 1e-12) * k / np.maximum(k - 1, 1)
        new = problem.data._replace(
            k=k,
            mean=mean,
            mean_inverse=inverse,
            mean_log=log,
            log_variance=np.maximum(log_square - log**2, 0),
            variance=variance,
        )
        if surface := self.surface():
            return *surface.refit(problem._replace(data=new)), unit
        survey = Survey(np.full(draws, member[surveyed][0]), bool(self.survey and self.survey[0]))
        best, problem = search(new, [self.model], survey)
        if self._curves.noisy:
            best = match_total_variance(best, problem, survey)
        return (
            linearise(_Quantities(self._curves), best.points, problem, lanes=64)[0],
            best.converged,
            unit,
        )

    def models(self, values: Values) -> Any:
        return build(self.model, values)

    def density(self, peers: Sequence["CohortInference"]) -> Density:
        import numpyro.distributions as dist

        if self.survey:
            raise InputError("The papers' method has no likelihood. Fit by the likelihood method.")
        value, curve = {**self.found["parameters"], **self.found["derived"]}, self.model.curve
        everyone = [peer.problem.data for peer in peers]
        top, last = (
            max(d.unit * d.mean[d.k > 0].max() for d in everyone),
            max(d.last for d in everyone),
        )
        priors = {
            "asymptote": dist.LogNormal(math.log(top), 1),
            "asymptote_cv": dist.LogNormal(math.log(0.35), 0.7),
            "f0": dist.Beta(0.5, 2),
            "r": dist.LogNormal(math.log(5 / last), 1),
        }
        if curve == "logistic-varying":
            priors |= {"r": dist.HalfNormal(10 / last), "r1": dist.HalfNormal(20 / last**2)}
        if curve == "jacobi" and self.model.sigma is None:
            priors["sigma"] = dist.HalfNormal(0.5 / math.sqrt(last))
        limit = min(value["asymptote"], 3 * top)
        start = {
            "asymptote": limit,
            "asymptote_cv": max(math.exp(self.best.points.x[-1] / 2), 0.02),
            "f0": np.clip(value["f0"] * value["asymptote"] / limit, 1e-8, 0.95),
            "r": max(value["r"], 0.2 / last),
            "r1": max(value.get("r1", 0), 0.1 / last**2),
            "sigma": max(value.get("sigma", 0), 0.02 / math.sqrt(last)),
        }
        return Density(
            _Density(curve), self.problem, priors, {name: start[name] for name in priors}
        )

    def pointwise(self, values: Values) -> np.ndarray:
        (time, mass, fish), data = self.given, self.problem.data
        x, one = mass / data.unit, np.ones(len(time))
        single = Weighings(time, one, fish, x, 1 / x, np.log(x), 0 * one, 0 * one, *data[-3:])
        rows = jax.jit(
            lambda v: _Density(self.model.curve).rows(v, self.problem._replace(data=single))
        )
        return np.asarray(jax.lax.map(rows, values))

    def observe(
        self, models: Any, values: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return simulated(lambda m, key: m.sample_paths(at, key=key, paths=8), models, rng)
