"""A fit as a NumPyro model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ayujax._base._checks import group_numbers, labels_of
from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax._jax._promotion import standard_promotion
from ayujax._math._linear import covariance_root
from ayujax.fitting._inference._groups import GroupedFits
from ayujax.fitting._inference._refit import as_joint, check_separable, start_of
from ayujax.fitting._likelihood._base import Likelihood, Table
from ayujax.fitting._likelihood._sample import columns_of, select
from ayujax.fitting._parameters._links import Link, LinkFunctions, inside
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Prior, Values
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import optimum_of
from ayujax.fitting._solve._joint import GROUP, JointProblem, plain_coordinates
from ayujax.fitting._solve._objective import Coordinates

Fits = Fit | Sequence[Fit]


class DataInPieces(eqx.Module):
    """One data set, in pieces.

    `places` says where each observation is in the flattened table. It is None if only their total
    log-likelihood is wanted.
    """

    likelihood: Likelihood
    table: Table
    design: Float[Any, "pieces terms"]
    group: Int[Any, " pieces"]
    places: Int[Any, " observations"] | None = None


class NumPyroModel(eqx.Module):
    """A NumPyro model as a pytree, so that other data or priors need no new compilation."""

    coordinates: Coordinates
    terms: LinkFunctions
    parts: tuple[DataInPieces, ...]
    focus: Float[Any, "1 terms"]  # the row of the design that is reported
    held: Values
    priors: Values
    start: Values
    spread: Values  # the rows of a root of the fit's covariance, for the sites that have one
    acts_on: tuple[int, ...] = eqx.field(static=True)
    vary: tuple[str, ...] = eqx.field(static=True)  # around a common value
    separate: tuple[str, ...] = eqx.field(static=True)  # with a value of its own in each group
    groups: int = eqx.field(static=True)
    centred: bool = eqx.field(static=True)

    def by_group(self, sites: Values) -> Array:
        """The terms' coordinates (groups, terms). The last row is that of a typical group."""
        from numpyro.distributions import biject_to

        columns = []
        for i, name in enumerate(self.terms.names):
            value = sites[name] if name in sites else self.held[name]
            if name in self.vary:
                to_value = biject_to(self.priors[name].support)
                own = sites[f"{name}_by_group"]
                own = own if self.centred else to_value.inv(value) + sites[f"{name}_sd"] * own
                value = jnp.append(to_value(own), value)
            elif name in self.separate:
                value = jnp.broadcast_to(value, self.groups)
                value = jnp.append(value, jnp.sqrt(jnp.mean(value**2)))
            columns.append(jnp.broadcast_to(self.terms[i].coordinate(value, jnp), self.groups + 1))
        return jnp.stack(columns, axis=1)

    def _log_likelihood(self, beta: Array, part: DataInPieces) -> tuple[Array, Array]:
        """Return the terms of one data set's log-likelihood, and any penalties besides."""

        def of_piece(design: Array, group: Array, table: Table) -> tuple[Array, Array]:
            model, own = self.coordinates(
                plain_coordinates(design[None], self.acts_on, beta[group], jnp)[0]
            )
            if part.places is None:
                return -part.likelihood.loss(model, own, table), jnp.zeros(0)
            terms = part.likelihood.log_density(model, own, table.rows)
            return terms, part.likelihood.penalties(model)

        terms, penalties = jax.vmap(of_piece)(part.design, part.group, part.table)
        terms = terms.sum(keepdims=True) if part.places is None else terms.ravel()[part.places]
        return terms, penalties.ravel()

    @standard_promotion()
    def sample(self) -> Array:
        import numpyro
        import numpyro.distributions as dist

        sites = {}
        for name, prior in self.priors.items():
            law = prior.expand([self.groups]).to_event(1) if name in self.separate else prior
            sites[name] = numpyro.sample(name, law)
        for name in self.vary:
            middle = dist.biject_to(self.priors[name].support).inv(sites[name])
            law = dist.Normal(middle, sites[f"{name}_sd"]) if self.centred else dist.Normal()
            own = f"{name}_by_group"
            sites[own] = numpyro.sample(own, law.expand([self.groups]).to_event(1))
        beta = self.by_group(sites)
        by_part = (self._log_likelihood(beta, part) for part in self.parts)
        terms, penalties = map(jnp.concatenate, zip(*by_part, strict=True))
        if penalties.size:
            numpyro.factor("penalty", -penalties.sum())
        with numpyro.plate("observation", len(terms)):
            numpyro.factor("log_likelihood", jnp.where(jnp.isnan(terms), -jnp.inf, terms))
        return beta

    @standard_promotion()
    def __call__(self) -> Values:
        def quantities(beta: Array) -> Values:
            terms = {
                name: self.terms[i].value(beta[i], jnp) for i, name in enumerate(self.terms.names)
            }
            x = plain_coordinates(self.focus, self.acts_on, beta, jnp)[0]
            return terms | dict(self.coordinates.quantities(x))

        beta = self.sample()
        return jax.vmap(quantities)(beta[:-1]) if self.groups else quantities(beta[0])


@dataclass(frozen=True)
class PosteriorProblem:
    """The model and data of a posterior. Without a hierarchy it has no labels, and one start."""

    fit: Fit
    joint: JointProblem
    starts: Sequence[Values]
    labels: Sequence[str] = ()
    specs: Sequence[ModelSpec] = ()

    @staticmethod
    def of(fits: Fits, vary: Sequence[str] | None, by: Labels) -> "PosteriorProblem":
        if not isinstance(fits, Fit):
            if by is not None:
                raise InputError("by splits one fit into groups. Give that, or the groups' fits.")
            groups = GroupedFits.of(fits, vary or ())
            return PosteriorProblem(
                fits[0], groups.joint, groups.starts, groups.labels, groups.specs
            )
        optimum = optimum_of(fits)
        whole = as_joint(optimum, vary or ())
        start = start_of(optimum, whole)
        if by is None:
            if vary:
                raise InputError("vary needs the fits of several groups, or a label for each row.")
            return PosteriorProblem(fits, whole, [start])
        if GROUP in whole.columns[0]:
            raise InputError("This fit has groups already. Give the separate fits instead.")
        labels, _ = group_numbers(by, len(by))
        columns = columns_of(whole.samples, "by", labels_of("by", by))
        joint = as_joint(optimum, vary or (), [{GROUP: column} for column in columns])
        check_separable(whole, joint, start)
        return PosteriorProblem(
            fits, joint, [start], list(map(str, labels)), [joint.spec] * len(labels)
        )

    def group_of_pieces(self, part: int) -> np.ndarray:
        if not self.labels:
            return np.zeros(len(self.joint.designs[part]), np.intp)
        return np.array([self.labels.index(label) for label in self.joint.cells[part][GROUP]])


def _default_prior(parameter: Parameter, estimate: float) -> Any:
    """Return the parameter's own prior, or else one that is wide around the estimate."""
    import numpyro.distributions as dist

    lower, upper, scale = (
        float(np.max(v)) for v in (parameter.lower, parameter.upper, parameter.scale)
    )
    width = 10 * max(abs(estimate), scale)
    if parameter.period:
        prior = Prior("Uniform", estimate - parameter.period / 2, estimate + parameter.period / 2)
    elif parameter.prior:
        prior = parameter.prior
    elif math.isfinite(upper - lower):
        prior = Prior("Uniform", lower, upper)
    elif lower == 0 and not parameter.closed:
        prior = Prior("LogNormal", math.log(estimate), 2.5)
    else:
        prior = Prior("Normal", estimate, width)
    numbers = [float(np.max(number)) for number in prior[1:] if number is not None]
    limits = {"low": lower, "high": upper}
    if prior.law == "Normal" and (limits := {k: v for k, v in limits.items() if math.isfinite(v)}):
        return dist.TruncatedNormal(*numbers, **limits)
    return getattr(dist, prior.law)(*numbers)


def _within(parameter: Parameter, value: float) -> float:
    """Return a value from which a sampler can start, since it is not on a limit."""
    value = float(np.max(Link.of(parameter).value(inside(parameter, value))))
    margin = 0.02 * np.max(parameter.scale) if parameter.closed else 0
    return float(np.clip(value, np.max(parameter.lower) + margin, np.max(parameter.upper) - margin))


def _spread(fit: Fit, sites: Values) -> Values:
    errors = np.sqrt(np.diag(fit.covariance))
    known = np.flatnonzero((errors > 0) & np.isfinite(errors))
    correlation = fit.covariance[np.ix_(known, known)] / np.outer(errors[known], errors[known])
    root = errors[known, None] * covariance_root(correlation)
    rows = zip(np.array(list(fit.parameters))[known].tolist(), root, strict=True)
    return {name: row for name, row in rows if name in sites}


def program(
    target: PosteriorProblem,
    priors: Mapping[str, Any] | None,
    vary: Sequence[str] | None,
    common_spread: bool,
    by_row: bool = False,
) -> NumPyroModel:
    import numpyro.distributions as dist

    joint = target.joint
    groups = len(target.labels)
    held = {name: np.max(value) for name, value in joint.held().items()}
    free = [parameter for parameter in joint.parameters if parameter.name not in held]
    found = {p.name: [_within(p, start[p.name]) for start in target.starts] for p in free}
    start: dict[str, Any] = {name: np.median(values) for name, values in found.items()}
    laws = {p.name: _default_prior(p, start[p.name]) for p in free}
    errors = [p.name for p in joint.own_parameters() if p.name in laws]
    levels = [t.parameter.name for t in joint.terms if not t.is_slope and t.parameter.name in laws]
    varying = [n for n in levels if n not in errors] if vary is None else list(vary)
    varying = [f"{n}_centre" if f"{n}_centre" in laws else n for n in varying] * bool(groups)
    for name in varying:
        check_choice("parameter", name, laws)
        scale = 0.2 * laws[name].scale if isinstance(laws[name], dist.Normal) else 0.3
        laws[f"{name}_sd"] = dist.HalfNormal(scale)
        start[f"{name}_sd"] = scale / 3
    for name, prior in (priors or {}).items():
        check_choice("parameter", name, laws)
        if not isinstance(prior, dist.Distribution):
            raise InputError(f"The prior of {name} must be a numpyro distribution.")
        laws[name] = prior
    for name, prior in laws.items():
        if not prior.support(start[name]):
            start[name] = dist.biject_to(prior.support)(0.0)
    # A group with much data is easier to sample by its value; with little, by its deviation.
    centred = bool(groups) and bool(joint.counts()[0] / groups >= 50)
    for name in varying:
        middle = dist.biject_to(laws[name].support).inv(start[name])
        start[f"{name}_by_group"] = np.full(groups, middle * centred)
    common = [*varying, *(parameter.name for parameter in free if parameter.incidental)]
    separate = [name for name in errors if groups and name not in common and not common_spread]
    start |= {name: np.full(groups, start[name]) for name in separate}
    pieces = joint.pieces
    parts = []
    for i, sample in enumerate(pieces.samples):
        places = None
        if by_row and sample.likelihood.by_row:
            sample = replace(sample, pools=False)
            places = np.repeat(sample.layout.slot, sample.weights.astype(int))
        group = target.group_of_pieces(i)
        parts.append(DataInPieces(sample.likelihood, sample.table, joint.designs[i], group, places))
    held, laws, start = jax.tree.map(lambda value: np.asarray(value, float), (held, laws, start))
    return NumPyroModel(
        select(pieces.coordinates, 0),
        select(LinkFunctions.of(joint.parameters, 1), 0),
        tuple(parts),
        joint.row({}),
        held,
        laws,
        start,
        _spread(target.fit, start),
        joint.acts_on,
        tuple(varying),
        tuple(separate),
        groups,
        centred,
    )


@in_float64("choosing priors")
def default_priors(
    fits: Fits, *, vary: Sequence[str] | None = None, by: Labels = None
) -> dict[str, Any]:
    """Return the NumPyro priors that `posterior` uses, by name.

    They scale with the data's units. `fits`, `vary` and `by` are as in `posterior`.
    """
    return dict(program(PosteriorProblem.of(fits, vary, by), None, vary, False).priors)


@in_float64("building the NumPyro model")
def numpyro_model(
    fits: Fits,
    *,
    priors: Mapping[str, Any] | None = None,
    vary: Sequence[str] | None = None,
    by: Labels = None,
    common_spread: bool = False,
) -> Callable[[], Values]:
    """Return the model behind `posterior`, to sample yourself or to call inside a larger model.

    It takes no arguments, samples the sites of `default_priors`, adds the log-likelihood of each
    observation as a factor, and returns the fit's parameters and derived quantities. Turn on
    float64 to use it. The arguments here are those of `posterior`.
    """
    return program(PosteriorProblem.of(fits, vary, by), priors, vary, common_spread, by_row=True)
