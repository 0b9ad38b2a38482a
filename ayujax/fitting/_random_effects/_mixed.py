"""Any fit as a mixed one, in which some parameters vary at random between groups of rows.

A group's coordinates are the population's plus Λ·z, where z is standard normal and Λ is a lower
triangle. Its entries are free, so a variance of 0 or a correlation of ±1 is a smooth point of the
loss.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ayujax._base._checks import fields_of, group_numbers
from ayujax._base._errors import InputError, choices
from ayujax._base._text import listed
from ayujax._base._types import Labels, Model
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import quick_program
from ayujax._jax._random_keys import Key, key_of, key_words, standard_normals
from ayujax._math._linear import times
from ayujax._math._numerics import LOG_ROOT_TWO_PI, dot, safe_sqrt
from ayujax.fitting._inference._refit import as_joint, check_separable, start_of
from ayujax.fitting._likelihood._arguments import Arrays
from ayujax.fitting._likelihood._base import Hints, Likelihood
from ayujax.fitting._likelihood._sample import columns_of, select
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.fitting._parameters._spec import ModelSpec, Parameter, Ranges, Values
from ayujax.fitting._random_effects._check import Examination
from ayujax.fitting._random_effects._fit import (
    NEAR_ZERO,
    MarginalOptimum,
    marginal_search,
    own_errors,
    settled,
)
from ayujax.fitting._random_effects._hessian import Effects, Hessian, Structure
from ayujax.fitting._random_effects._objective import MarginalObjective, MarginalProblem
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._fit import Fit, M, carried_over, kept_settings
from ayujax.fitting._result._optimum import Optimum, optimum_of
from ayujax.fitting._solve._batches import Stack
from ayujax.fitting._solve._estimates import Reported
from ayujax.fitting._solve._joint import JointProblem, plain_coordinates
from ayujax.fitting._solve._objective import CENTRE, JointObjective
from ayujax.fitting._solve._pure import Solution
from ayujax.fitting._solve._resampling import Clusters, Refits

_LEVEL = " level"  # the name of the column of group numbers, which no covariate has
_START, _UNIT = 0.1, 0.25  # of an entry of Λ: its first value, and the size of its coordinate
_FEWEST_GROUPS = 5


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Varied:
    """The parameters that vary, and their places among the `plain` coordinates of one group."""

    names: tuple[str, ...]
    places: tuple[int, ...]
    plain: int

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The row and column of each entry of Λ, diagonal first. Their coordinates come last."""
        every = range(len(self.names))
        return [(i, i) for i in every] + [(j, i) for i, j in itertools.combinations(every, 2)]

    @property
    def reported(self) -> list[str]:
        """The name of the standard deviation or the correlation that each entry mainly sets."""
        names = self.names
        return [
            f"{names[i]}_sd" if i == j else f"{names[j]}_{names[i]}_correlation"
            for i, j in self.entries
        ]

    def split(self, x: Any) -> tuple[Any, Any]:
        """Return the population's coordinates, and Λ with a row for each plain coordinate."""
        count = len(self.entries)
        basis = np.zeros((self.plain, len(self.names), count))
        for entry, (i, j) in enumerate(self.entries):
            basis[self.places[i], j, entry] = _UNIT
        return x[:-count], (basis * x[-count:]).sum(axis=-1)


class _Objective(MarginalObjective, JointObjective):
    """`levels` gives, for each table, the group of each piece."""

    varied: _Varied = eqx.field(kw_only=True)
    levels: tuple[Int[Any, " pieces"], ...] = eqx.field(kw_only=True)

    def _link(self, place: int) -> Any:
        links = cast(Any, self.coordinates.space).links
        return (
            links[place]
            if place < len(links.names)
            else self.coordinates.own[place - len(links.names)]
        )

    def _offsets(self, x: Array, effects: Effects) -> Float[Array, "groups plain"]:
        return times(self.varied.split(x)[1], self.structure.split(effects)[0].T[:, None])

    def of_pieces(self, x: Array, effects: Effects, part: int) -> Float[Array, "pieces plain"]:
        plain = times(self.designs[part], self.varied.split(x)[0])
        return plain + self._offsets(x, effects)[self.levels[part]]

    def joint_loss(self, x: Array, effects: Effects) -> Array:
        losses = jnp.sum(self.structure.split(effects)[0] ** 2 / 2 + LOG_ROOT_TWO_PI, axis=0)
        for part, (level, table) in enumerate(zip(self.levels, self.tables, strict=True)):
            of_piece = jax.vmap(functools.partial(self._loss_of, part=part))
            losses = losses.at[level].add(of_piece(self.of_pieces(x, effects, part), table))
        return losses

    def quantities(self, x: Array) -> dict[str, Array]:
        varied, (population, root) = self.varied, self.varied.split(x)
        rows = root[np.array(varied.places)]
        covariance = dot(rows, rows.T)
        sds = safe_sqrt(jnp.diagonal(covariance))
        found = super().quantities(population)
        for name, (i, j) in zip(varied.reported, varied.entries, strict=True):
            link, both = self._link(varied.places[i]), sds[i] * sds[j]
            correlation = jnp.clip(covariance[i, j] / jnp.where(both > 0, both, 1), -1, 1)
            unit = link.scale if link.kind == "linear" else 1
            found[name] = sds[i] * unit if i == j else correlation
        return found

    def predictions(self, x: Array, effects: Effects) -> Array:
        """Return each group's own value of each parameter that varies."""
        assert self.focus is not None
        plain = times(self.focus, self.varied.split(x)[0]) + self._offsets(x, effects)
        return jnp.concatenate([self._link(i).value(plain[:, i], jnp) for i in self.varied.places])

    def variances(self, x: Array, effects: Effects, hessian: Hessian) -> Array:
        """The groups are independent, so one gradient serves a parameter in them all."""
        _, pull = jax.vjp(functools.partial(self.predictions, x), effects)
        (length, lanes), factor = (self.structure.length, self.structure.lanes), hessian.factor()
        chosen = jnp.repeat(jnp.eye(length), lanes, axis=1)
        white = jax.vmap(lambda which: factor.whiten(*pull(which)))(chosen)
        return jnp.sum(white.reshape(length, length, lanes) ** 2, axis=1).ravel()


@dataclass(frozen=True, eq=False)
class MixedProblem(MarginalProblem, JointProblem):
    """A joint problem whose pieces each lie in one group.

    Attributes:
        labels: The name of each group.
        weights: How many times each group counts, in the data or in each of many resamples.
        offsets: Once they are fitted, how far each group's plain coordinates are from the others'.
    """

    varied: _Varied = dataclasses.field(kw_only=True)
    labels: Sequence[str] = dataclasses.field(kw_only=True)
    weights: Float[np.ndarray, "resamples groups"] = dataclasses.field(kw_only=True)
    offsets: Float[np.ndarray, "groups plain"] | None = dataclasses.field(
        kw_only=True, default=None
    )

    @property
    def levels(self) -> tuple[np.ndarray, ...]:
        return tuple(cell[_LEVEL].astype(np.intp) for cell in self.cells)

    @property
    def row_levels(self) -> list[np.ndarray]:
        """The group of each row of each sample."""
        return [level[s.group] for level, s in zip(self.levels, self.arranged, strict=True)]

    @property
    def searched(self) -> list[Parameter]:
        """The parameter behind each coordinate. Those of Λ are judged here, not by `_status`."""
        pairs = zip(self.varied.reported, self.varied.entries, strict=True)
        typical = ((name, _START / _UNIT * (i == j)) for name, (i, j) in pairs)
        return [*self.parameters, *(Parameter(n, typical=x, incidental=True) for n, x in typical)]

    @property
    def predicted(self) -> Sequence[str]:
        return [f"{name}[{label}]" for name in self.varied.names for label in self.labels]

    def estimated(self) -> Sequence[str]:
        return list(
            dict.fromkeys([*super().estimated(), *self.varied.names, *self.varied.reported])
        )

    @property
    def reported(self) -> Reported:
        found, unmoved = super().reported, {name + CENTRE for name in self.varied.reported}
        return found._replace(derived=[name for name in found.derived if name not in unmoved])

    def ranges(self) -> Ranges:
        correlations = self.varied.reported[len(self.varied.names) :]
        return {**super().ranges(), **dict.fromkeys(correlations, (-1.0, 1.0))}

    def positive(self) -> frozenset[str]:
        return super().positive().union(self.varied.reported[: len(self.varied.names)])

    def objectives(self, *, data: bool = True, names: bool = True) -> Stack:
        structure = Structure(count := len(self.varied.names), len(self.labels), count - 1)
        own = {"varied": self.varied, "levels": self.levels, "start": np.zeros(structure.size)}
        joint = super().objectives(data=data, names=names)
        return _Objective.around(joint, self.weights, structure=structure, **own)

    def of_pieces(self, x: np.ndarray, part: int) -> np.ndarray:
        assert self.offsets is not None
        return super().of_pieces(x, part) + self.offsets[self.levels[part]]

    def resampled(self, weights: Sequence[np.ndarray]) -> "MixedProblem":
        level, tally = np.concatenate(self.row_levels), [s.weights for s in self.samples]
        by_row = np.hstack(weights) / np.concatenate(tally)
        by_group = by_row[:, np.unique(level, return_index=True)[1]]
        if not np.allclose(by_group[:, level], by_row):
            raise InputError("Each group of a mixed fit must lie within one cluster.")
        return dataclasses.replace(self, weights=by_group)


@quick_program
def _drawn(words: Array, objective: _Objective, spec: ModelSpec, x: Array) -> list[Any]:
    """Draw new groups, and return the models and the likelihood's values of their pieces."""
    effects = standard_normals(jax.random.fold_in(key_of(words), 2**20), objective.start.shape)

    def of_piece(plain: Array) -> tuple[Model, Values]:
        values = objective.coordinates.quantities(plain)
        model = spec.evaluate(values) if spec.is_users else spec.build(values)
        return eqx.filter(model, eqx.is_array), objective.coordinates(plain)[1]

    parts = range(len(objective.designs))
    return [jax.vmap(of_piece)(objective.of_pieces(x, effects, part)) for part in parts]


class MixedOptimum(MarginalOptimum):
    """The optimum of a mixed fit, whose groups can be resampled and drawn afresh."""

    @property
    def mixed(self) -> MixedProblem:
        return cast(MixedProblem, self.problem)

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        return Optimum.bootstrap(self, rng, draws, cluster)

    def simulate(self, key: Key, design: Arrays) -> dict[str, Any]:
        (arguments, samples), words = self._rows_from(design), key_words(key)
        objective = self.problem.objectives(names=False).of_group(0)
        pieces = _drawn(
            words, dataclasses.replace(objective, tables=()), self.spec, self.point.x[0]
        )
        if self.spec.is_users:  # whose model has parts that are not arrays
            whole = self.spec.evaluate(self.values)
            pieces = [(eqx.combine(models, whole), own) for models, own in pieces]
        return arguments.simulated(samples, design, Simulator(words, pieces))

    def solve(self, arrays: Arrays, row_weights: Any, optimizer: Any) -> Solution:
        found = super().solve(arrays, row_weights, optimizer)
        freedom = jnp.minimum(found.degrees_of_freedom, self.scales.freedom)
        return dataclasses.replace(found, degrees_of_freedom=freedom)

    @in_float64("evaluating the model")
    def models_of(
        self, groups: Sequence[int | None], covariates: Mapping[str, Any] | None = None
    ) -> list[Model]:
        """Return the models of groups that are given by number, with None for the typical one.

        Without `covariates`, each group has those of its first rows, and the typical one their
        mean.
        """
        problem, (x,), offsets = self.mixed, self.point.x, self.mixed.offsets
        assert offsets is not None
        design, level = problem.designs[0], problem.levels[0]
        rows = [design[level == g][0] if g in level else design.mean(axis=0) for g in groups]
        chosen = np.array(rows) if covariates is None else problem.row(covariates)
        shifts = [0 * offsets[0] if g is None else offsets[g] for g in groups]
        named = problem.pieces.quantities(plain_coordinates(chosen, problem.acts_on, x) + shifts)
        return [self.spec.build(select(named, (i, ...))) for i in range(len(groups))]

    def model_at(self, covariates: Mapping[str, Any]) -> Model:
        if "group" not in covariates or "group" in self.mixed.columns[0]:
            return super().model_at(covariates)
        others, labels = dict(covariates), self.mixed.labels
        (label,) = choices("group", [str(others.pop("group"))], labels)
        return self.models_of([labels.index(label)], others)[0]


def _problem(optimum: Optimum, by: Labels, vary: Sequence[str]) -> tuple[MixedProblem, Values]:
    """Cut a fit's rows into its groups, and return that problem with its starting values."""
    samples = optimum.problem.samples
    call = optimum.arguments
    if call and np.shape(by) == (call.length,) != (sum(sample.inputs for sample in samples),):
        by = np.asarray(by)[call.source]  # the fit is of some of the call's rows
    labels, number = group_numbers(by, np.size(by))
    joint = as_joint(optimum, vary, [{_LEVEL: c} for c in columns_of(samples, "by", 1.0 * number)])
    start, plain = start_of(optimum, joint), [p.name for p in joint.plain_parameters]
    names = choices("free parameter named", vary, [n for n in plain if n not in joint.held()])
    likelihood = joint.likelihood  # whose rows must not depend on one another
    if type(likelihood).penalties is not Likelihood.penalties or not likelihood.by_row:
        check_separable(as_joint(optimum, vary), joint, start)
    for pieces in joint.pieces.samples:  # padding would multiply the work of small groups
        vars(pieces)["layout"] = pieces.laid_out(Hints())
    fields = fields_of(joint)
    fields["columns"] = [{k: c for k, c in own.items() if k != _LEVEL} for own in joint.columns]
    varied = _Varied(tuple(names), tuple(map(plain.index, names)), len(plain))
    if taken := set(varied.reported).intersection(optimum.values):
        raise InputError(f"The model already has a {min(taken)}. Give that another name.")
    weights = np.ones((1, len(labels)))
    return MixedProblem(
        **fields, varied=varied, labels=list(map(str, labels)), weights=weights
    ), start


def _group_concerns(problem: MixedProblem) -> Iterator[Concern]:
    """Refuse groups that cannot show any variation, and tell of those that show little."""
    counts = np.concatenate([pieces.counts for pieces in problem.arranged])
    single = np.bincount(np.concatenate(problem.levels), counts) <= 1
    if len(single) < 2:
        raise InputError("All the rows are in one group. A mixed fit needs several, and 5 or more.")
    if single.all():
        raise InputError(
            "Every group has one row, so variation between groups cannot be separated from the "
            "error of a row. Group by something that rows share, such as the site or the year."
        )
    if len(single) < _FEWEST_GROUPS:
        yield _few_groups(len(single))
    if single.any():
        yield _single_rows(np.array(problem.labels)[single].tolist())
    if not problem.likelihood.at_random:
        yield _face_value()


@functools.singledispatch
def concerns_given_effects(
    likelihood: Likelihood, optimum: MixedOptimum, fit: Fit
) -> list[Concern]:
    """Check the rows about their own groups' models. A family registers its checks here."""
    return []


@in_float64("fitting the mixed model")
def mixed(fit: Fit[M], *, by: Labels, vary: Sequence[str]) -> Fit[M]:
    """Fit the same model again, with parameters that vary at random between groups of rows.

    The groups' deviations are normal and correlated, and are integrated out of the likelihood by
    Laplace's approximation. They act on the logarithm of a positive parameter, so a `Linf_sd` of
    0.1 means that groups differ by about 10%. For a parameter such as t0 they are in its own units.

    Args:
        fit: Any fit by likelihood that holds its data. Its fixed values and covariates are kept.
        by: A label for each row of the fit's data, such as the fish, the site or the year.
        vary: The names of the parameters that vary, such as `["Linf", "K"]`.

    Returns:
        A `Fit` whose `model` is that of the typical group. Its parameters gain "Linf_sd", "K_sd"
        and "Linf_K_correlation". Each group's own values are in `derived`, under names such as
        "Linf[A]", and `model_at(group="A")` gives its model.
    """
    plain = optimum_of(fit)
    problem, start = _problem(plain, by, [vary] if isinstance(vary, str) else vary)
    concerns, varied = list(_group_concerns(problem)), problem.varied
    searched = marginal_search(problem, problem.searched, start)
    if not np.isfinite(searched.best.loss).all():
        raise InputError(
            f"The likelihood has no finite second derivative in {listed(varied.names)} at this "
            "fit. Vary other parameters, or use a simpler model."
        )
    # Where the diagonal of Λ is 0, the groups vary in fewer ways than were asked for.
    is_zero = np.abs(searched.best.points.x[0]) < NEAR_ZERO * np.minimum(own_errors(searched), 1)
    zeros = {entry: i for i, entry in enumerate(varied.entries, len(problem.terms)) if is_zero[i]}
    edges = {i: 0.0 for (_, column), i in zeros.items() if (column, column) in zeros}
    searched = settled(searched, edges)
    examination = Examination(problem, x := searched.best.points.x[0])
    optimum, spreads = MixedOptimum.of(searched)
    optimum = optimum.without(
        [n for n in optimum.errors if n.endswith(CENTRE) and n not in plain.errors]
    )
    offsets = (varied.split(x)[1] @ examination.mode.effects.reshape(len(varied.names), -1)).T
    vars(problem)["offsets"] = offsets
    optimum.arguments, optimum.clusters = plain.arguments, Clusters(problem.row_levels, "groups")
    optimum.scales = optimum.scales._replace(freedom=len(problem.labels) - 1.0)
    concerns += _edge_concerns(optimum, [i for i, j in zeros if i == j])
    concerns += concerns_given_effects(optimum.likelihood, optimum, fit)
    concerns += [c for c in carried_over(fit, "before-refit") if c.code == "outlying-rows"]
    settings = {**kept_settings(fit), "vary": list(varied.names), "groups": len(problem.labels)}
    details = {"n": fit.n, "group": fit.group, "settings": settings}
    return optimum.fit_with_effects(fit.name, examination, spreads, concerns, **details)


def _edge_concerns(optimum: MixedOptimum, columns: Sequence[int]) -> Iterator[Concern]:
    """Say which quantities are on an edge, given the columns of Λ whose diagonal is 0."""
    varied = optimum.mixed.varied
    values = {name: optimum.values[name] for name in varied.reported}
    pairs = zip(varied.reported, varied.entries, strict=True)
    edges = {
        name: "upper" if values[name] > 0 else "lower"
        for name, (i, j) in pairs
        if (values[name] == 0 if i == j else abs(values[name]) > 1 - 1e-12)
    }
    if columns:
        yield _on_edge(edges, {n: values[n] for n in edges}, [varied.names[i] for i in columns])


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str], values: Mapping[str, float], spare: Sequence[str]) -> str:
    told = listed([f"{name} = {value:.0f}" for name, value in values.items()])
    alone = (
        "the groups show no variation" if 0 in values.values() else "there is no separate variation"
    )
    return (
        f"The best fit is on an edge of the model{': ' * bool(told)}{told}. That is, {alone} in "
        f"{listed(spare)}. Vary fewer parameters, or see from the profile interval how large the "
        "variation could be."
    )


@concern("too-few-groups", "too-few-data")
def _few_groups(groups: int) -> str:
    return (
        f"Too few data: {groups} groups say little about how groups vary. With fewer than "
        f"{_FEWEST_GROUPS}, fit each one, or make the group a covariate."
    )


@concern("single-row-groups", "ok")
def _single_rows(groups: Sequence[str]) -> str:
    return (
        f"Some groups have only one row: {listed(groups, 4)}. They were kept, but their own values "
        "rest mostly on the other groups."
    )


@concern("design-ignored", "ok")
def _face_value() -> str:
    return (
        "The mixed fit takes the rows of a group to be a random sample. It does not allow for "
        "quotas or for differences between days, as the fit without random effects did."
    )
