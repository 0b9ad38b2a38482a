"""A growth fit's resampling, profile and Bayesian model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import assemble
from ayujax._errors import InputError
from ayujax._numerics import box_cox
from ayujax.fitting._inference import (
    Density,
    Inference,
    Surface,
    Values,
    clusters,
    repeated,
    resampled,
    weighted_sums,
)
from ayujax.fitting._solver import SumOfSquares
from ayujax.growth._classes import Rows, padded_length
from ayujax.growth._family import describe
from ayujax.growth._flow import Flow, runge_kutta
from ayujax.growth._length import sigmoid_fraction
from ayujax.growth._putter import Putter
from ayujax.growth._search import Optimum, Task

_STEPS = 48


class _Constants(NamedTuple):
    age: Any
    mean: Any
    count: Any
    pure_error: Any
    freedom: Any
    age0: Any
    span: Any
    held: Values


@dataclass(frozen=True)
class _Density:
    """Lengths in the field's parameters. Otherwise in the asymptote, m0, and K, the rate at which
    the asymptote is approached; or for unbounded growth in m0 and rate0."""

    form: str  # "bertalanffy", "sigmoid", "bounded" or "unbounded"
    log: bool
    exact: bool

    def curve(self, value: Values, data: _Constants) -> tuple[Array, Values]:
        """The prediction at `data.age` on the scale of the errors, and the quantities."""
        if self.form in ("bertalanffy", "sigmoid"):
            Linf, K = value["Linf"], value["K"]
            if "L0" in value:
                value = {**value, "t0": jnp.log1p(-value["L0"] / Linf) / K}
            if self.form == "sigmoid":
                size = Linf * sigmoid_fraction(K * (data.age - value["ti"]), value["d"])
                extra = {"inflection_size": Linf * sigmoid_fraction(0 * K, value["d"])}
            else:
                size, extra = (
                    -Linf * jnp.expm1(-K * (data.age - value["t0"])),
                    {"L0": -Linf * jnp.expm1(K * value["t0"])},
                )
            return jnp.log(jnp.maximum(size, 1e-9 * Linf)) if self.log else size, {**value, **extra}
        a = value["a"] if "a" in value else value["b"] * value["a_share"]
        if self.form == "unbounded":
            b, P, Q = a, value["rate0"], 0 * a
        else:
            b, climb = (
                value["b"] if "b" in value else a + value["d"],
                jnp.log(value["asymptote"] / value["m0"]),
            )
            Q = value["K"] * jnp.exp((1 - b) * climb)
            P = Q * box_cox(climb, b - a)
        flow = Flow(
            a, jnp.ones_like(b) if self.form == "unbounded" else b, P * data.span, Q * data.span
        )
        times = (data.age - data.age0) / data.span
        y = flow.own_time.log_size(times) if self.exact else runge_kutta(flow, times, _STEPS)
        curve = assemble(Putter, a=a, b=b, m0=value["m0"], rate0=P, damping=Q, age0=data.age0)
        return jnp.log(value["m0"]) + y if self.log else value["m0"] * jnp.exp(y), {
            **describe(curve),
            **value,
        }

    def __call__(self, values: Values, data: _Constants) -> tuple[Array, Values]:
        predicted, quantities = self.curve({**data.held, **values}, data)
        squares, sigma = (
            data.pure_error + data.count @ (predicted - data.mean) ** 2,
            values["sigma"],
        )
        likelihood = -data.freedom * jnp.log(math.sqrt(2 * math.pi) * sigma) - squares / (
            2 * sigma**2
        )
        return likelihood - self.log * data.freedom * (
            data.count @ data.mean
        ) / data.count.sum(), quantities


@dataclass(frozen=True, eq=False)
class GrowthInference(Inference):
    task: Task
    optimum: Optimum
    rows: Rows
    sigma: float

    logged = frozenset({"Linf", "K", "m0", "asymptote", "inflection_size", "q"})
    nuisance = ("sigma",)

    @property
    def freedom(self) -> float:  # type: ignore[override]
        return self.task.classes.freedom - self.optimum.coordinates

    def surface(self) -> Surface:
        (classes, model), space = self.task, self.optimum.space
        _, lower, upper, _ = space.module.heats(classes, model.held)[0].take(0)
        point = self.optimum.point._replace(
            lower=np.minimum(lower, self.optimum.point.x),
            upper=np.maximum(upper, self.optimum.point.x),
        )
        unit = (self.sigma / (1 if classes.log else classes.size.max())) ** 2
        if not unit > 0:
            raise InputError(
                "The curve passes through every observation, which leaves no error to measure."
            )
        return Surface(
            SumOfSquares(space.residuals),
            space.module.quantities,
            point,
            self.optimum.problem,
            unit,
        )

    def unprofiled(self) -> Sequence[str]:
        held = self.task.model.held  # p and q jump, by way of infinity, at the diagonal
        return () if "d" in held or held.get("q") == 0 else ("p", "q")

    def bootstrap(
        self, rng: np.random.Generator, draws: int, cluster: Any
    ) -> tuple[Values, np.ndarray, str]:
        surface, classes, rows = self.surface(), self.task.classes, self.rows
        sample, size = surface.data.sample, len(surface.data.sample.time)
        top = sample.top
        if cluster is None and (rows.count > 1).any():
            noise = rng.normal(0, math.sqrt(surface.unit), (draws, size)) / np.maximum(
                sample.weight, 1
            )
            change, unit = (
                {"target": sample.target + noise},
                "the age-class means from their errors",
            )
        else:
            units = (
                np.arange(len(rows.age)) if cluster is None else clusters(cluster, len(rows.age))
            )
            scaled = rows.value - np.log(top) if classes.log else rows.value / top
            member, columns = (
                np.searchsorted(classes.age, rows.age),
                (rows.count, rows.count * scaled),
            )
            count, total = weighted_sums(
                lambda n: resampled(rng, n, units), draws, member, size, columns
            )
            change = {"target": total / np.maximum(count, 1), "weight": np.sqrt(count)}
            unit = "fish" if cluster is None else "clusters"
        data = repeated(surface.data, draws)
        values, converged = surface.refit(data._replace(sample=data.sample._replace(**change)))
        enough = np.count_nonzero(change.get("weight", data.sample.weight), axis=1) >= min(
            self.optimum.coordinates, len(classes.age)
        )
        return values, converged & enough, unit

    def models(self, values: Values) -> Any:
        return self.task.model.curve(values)

    def density(self, peers: Sequence["GrowthInference"]) -> Density:
        import numpyro.distributions as dist

        (classes, model), found = self.task, self.optimum.values
        held = {name: value for name, value in model.held.items() if name != "q" or value}
        if held.keys() & {"p", "q"}:
            raise InputError(
                "A fit with p or q fixed cannot be sampled. Fix the asymptote or m0 instead."
            )
        everyone = [peer.task.classes for peer in peers]
        age0, top = min(c.age[0] for c in everyone), max(c.size.max() for c in everyone)
        span, smallest = max(c.age[-1] for c in everyone) - age0, min(c.size[0] for c in everyone)
        limit = min(float(found["Linf"]), 3 * top)
        priors = {
            "Linf": dist.LogNormal(math.log(top), 1),
            "K": dist.LogNormal(math.log(3 / span), 1.5),
        }
        start = {
            "Linf": limit,
            "K": found["K"],
            "a": found.get("a", 1),
            "d": found["d"],
            "sigma": self.sigma,
        }
        if model.in_field_terms:
            origin = model.parameters[2]
            form = "bertalanffy" if origin == "t0" else "sigmoid"
            start[origin] = np.clip(np.nan_to_num(found[origin]), age0 - 5 * span, age0 + 5 * span)
            priors |= {} if "L0" in held else {origin: dist.Normal(age0, span)}
        else:
            form, m0 = (
                "unbounded" if model.held.get("q") == 0 else "bounded",
                float(self.models(found)(age0)),
            )
            start |= {
                "m0": max(m0, smallest / 10),
                "asymptote": limit,
                "rate0": max(found["rate0"], 0.01 / span),
            }
            start["K"] = found["damping"] * (limit / found["m0"]) ** (found["b"] - 1)
            priors = {"asymptote": dist.LogNormal(math.log(top), 1.5), "K": priors["K"]}
            if form == "unbounded":
                priors = {"rate0": dist.LogNormal(math.log(3 / span), 2.5)}
            priors["m0"] = dist.LogNormal(math.log(smallest), 1.5)
            if "b" in held and "a" not in held:
                priors["a_share"], start["a_share"] = (
                    dist.Uniform(0, 1),
                    np.clip(start["a"] / held["b"], 0.02, 0.98),
                )
            else:
                priors["a"] = dist.HalfNormal(1.5)
        if form != "unbounded" and "b" not in held:
            priors["d"] = dist.HalfNormal(1.5)
        priors["sigma"] = dist.HalfNormal(1 if classes.log else top / 2)
        priors = {name: prior for name, prior in priors.items() if name not in held}
        floors = {"K": 0.1 / span, "a": 0.02, "d": 0.02}
        start = {name: max(float(start[name]), floors.get(name, -math.inf)) for name in priors}
        padding = 0, padded_length(everyone) - len(classes.age)
        columns = (
            np.pad(classes.age, padding, "edge"),
            np.pad(classes.mean, padding),
            np.pad(classes.count, padding),
        )
        constants = _Constants(*columns, classes.pure_error, classes.freedom, age0, span, held)
        exact = form == "unbounded" or 1 in (held.get("a"), held.get("b"))
        return Density(
            _Density(form, classes.log, exact), jax.tree.map(np.float64, constants), priors, start
        )

    def pointwise(self, values: Values) -> np.ndarray:
        rows, classes = self.rows, self.task.classes
        curves = np.asarray(
            jax.jit(jax.vmap(self.predict, (0, None)))(self.models(values), classes.age)
        )
        predicted = (np.log(np.maximum(curves, 1e-300)) if classes.log else curves)[
            :, np.searchsorted(classes.age, rows.age)
        ]
        squares, sigma = (
            rows.squares + rows.count * (rows.value - predicted) ** 2,
            values["sigma"][:, None],
        )
        return -rows.freedom * (
            np.log(math.sqrt(2 * math.pi) * sigma) + classes.log * rows.value
        ) - squares / (2 * sigma**2)

    @staticmethod
    def predict(model: Any, at: Any) -> Any:
        return model(at)

    def observe(
        self, models: Any, values: Values, at: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        curves = np.asarray(jax.jit(jax.vmap(self.predict, (0, None)))(models, at))[:, None]
        noise = np.reshape(values.get("sigma", self.sigma), (-1, 1, 1)) * rng.normal(
            size=(len(curves), 16, 1)
        )
        return curves * np.exp(noise) if self.task.classes.log else curves + noise
