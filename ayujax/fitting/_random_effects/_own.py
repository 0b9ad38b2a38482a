"""Random effects in a user's own model, which are some of its arrays."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Int

from ayujax._base._checks import namespace_of
from ayujax._base._errors import InputError
from ayujax._base._text import listed
from ayujax._base._types import Json, Model
from ayujax._jax._programs import compiled
from ayujax._math._numerics import LOG_ROOT_TWO_PI
from ayujax.fitting._likelihood._arguments import Arguments
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._derived import Derived, DerivedSpec
from ayujax.fitting._parameters._links import Link, plain_box
from ayujax.fitting._parameters._modules import Bounds, Fixed, ModuleSpec, leaves_of
from ayujax.fitting._random_effects._check import Examination, Mode
from ayujax.fitting._random_effects._fit import (
    NEAR_ZERO,
    MarginalOptimum,
    marginal_search,
    own_errors,
    settled,
)
from ayujax.fitting._random_effects._hessian import Effects, Hessian, Structure
from ayujax.fitting._random_effects._laplace import (
    expanded,
    gradient_of,
    is_whole,
    mode,
)
from ayujax.fitting._random_effects._objective import MarginalObjective, MarginalProblem
from ayujax.fitting._random_effects._structure import DIRECTIONS, Arrangement, arrange
from ayujax.fitting._result._concern import Concern, concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._solve._batches import Stack
from ayujax.fitting._solve._objective import PlainObjective
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Points, Searcher, SearchResult

# For each leaf of the model, the number of the effect in each entry, or -1. Other leaves have None.
Numbers = list[Int[Any, "..."] | None]
_SAME_LOSS = 1e-5
_MOST_ARRANGEMENTS = 3


def _with_effects(model: Model, numbers: Numbers, effects: Any) -> Model:
    xp = namespace_of(effects, numbers)
    leaves = (
        leaf if own is None else xp.where(own < 0, leaf, xp.asarray(effects)[own])
        for leaf, own in zip(jax.tree.leaves(model), numbers, strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


class _Objective(MarginalObjective, PlainObjective):
    """`places` says where each effect is in the structure. The padding is standard normal."""

    numbers: Numbers = eqx.field(kw_only=True)
    places: Int[Any, " effects"] = eqx.field(kw_only=True)
    derived: Derived | None = eqx.field(kw_only=True)  # the quantities that depend on the effects

    def _model(self, x: Array, effects: Effects) -> Model:
        return _with_effects(self.coordinates(x)[0], self.numbers, effects[self.places])

    def joint_loss(self, x: Array, effects: Effects) -> Array:
        model, pairs = self._model(x, effects), zip(self.likelihoods, self.tables, strict=True)
        loss = sum(likelihood.loss(model, {}, table) for likelihood, table in pairs)
        if len(self.places) < len(effects):
            padding = effects.at[self.places].set(0)
            loss += padding @ padding / 2 + (len(effects) - len(self.places)) * LOG_ROOT_TWO_PI
        return jnp.reshape(loss, 1)

    def predictions(self, x: Array, effects: Effects) -> Array:
        own = effects[self.places]
        return (
            own if self.derived is None else jnp.append(self.derived(self._model(x, effects)), own)
        )

    def variances(self, x: Array, effects: Effects, hessian: Hessian) -> Array:
        own = hessian.variances()[self.places]
        if (derived := self.derived) is None:
            return own
        values, pull = jax.vjp(lambda effects: derived(self._model(x, effects)), effects)
        factor, every = hessian.factor(), jnp.arange(len(values))

        def variance(which: Array) -> Array:
            return jnp.sum(factor.whiten(*pull((every == which).astype(values.dtype))) ** 2)

        return jnp.append(jax.lax.map(variance, every), own)

    def effects_at(self, x: Array) -> tuple[Callable[[Model], Model], Array]:
        """Other data may link effects that the fitted data did not, which the structure misses."""
        joint = self.joint(x)
        effects = mode(joint, jnp.asarray(self.start, x.dtype), structure=self.structure)
        sound = is_whole(joint, effects, expanded(joint, effects, self.structure)[2].factor())
        found = jnp.where(sound, effects[self.places], jnp.nan)
        return lambda model: _with_effects(model, self.numbers, found), sound


@dataclass(frozen=True, eq=False)
class _Problem(MarginalProblem, SeparateProblem):
    leaves: "RandomLeaves" = dataclasses.field(kw_only=True)
    arrangement: Arrangement = dataclasses.field(kw_only=True)
    derived: Derived | None = dataclasses.field(kw_only=True)

    @property
    def predicted(self) -> Sequence[str]:
        return [*(self.derived.names if self.derived else ()), *self.leaves.names]

    def objectives(self, *, data: bool = True, names: bool = True) -> Stack:
        plain, (structure, places) = super().objectives(data=data), self.arrangement
        if not data:
            return plain
        start = np.zeros(structure.size)
        start[places] = self.leaves.start
        own = {"numbers": self.leaves.numbers, "places": places, "derived": self.derived}
        return _Objective.around(plain, np.ones((1, 1)), structure=structure, start=start, **own)


def _products(objective: _Objective, x: Array, effects: Effects, directions: Array) -> Array:
    def products() -> Array:
        _, product = jax.linearize(lambda at: gradient_of(objective.joint(x), at)[0], effects)
        return jax.vmap(product)(directions)

    return objective.nan_on_error(products)()


def _arranged(problem: _Problem, points: Sequence[tuple[np.ndarray, np.ndarray]]) -> _Problem:
    """Give an unarranged problem a structure that holds its Hessian at each of these points."""
    objective, size = problem.objectives().of_group(0), len(problem.leaves.start)
    try:
        run = compiled(
            _products, objective, *points[0], np.zeros((DIRECTIONS, size)), effort=problem.effort
        )
    except TypeError as error:
        raise InputError(
            "Random effects need second derivatives, which this model does not have. If it calls "
            f"diffrax, give that adjoint=diffrax.DirectAdjoint(). JAX says: {error}"
        ) from None

    def probe(directions: np.ndarray) -> np.ndarray:
        products = np.array([run(objective, *point, directions) for point in points])
        if not np.isfinite(products).all():
            raise InputError(
                "The log-likelihood has no finite second derivative in the random effects at the "
                "starting model. Look for a root, power or logarithm of 0, or change the start."
            )
        return np.any(products != 0, axis=0)

    return dataclasses.replace(problem, arrangement=arrange(probe, size))


def _near(problem: _Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return a point beside the start, at which no entry of the Hessian is 0 by chance."""
    box, x = plain_box(problem.spec.parameters(), {}, problem.held(), 1)
    rng, effects = np.random.default_rng(0), problem.leaves.start
    step = rng.uniform(1e-4, 1e-3, x.shape)
    x = np.clip(np.where(x + step < box.upper, x + step, x - step), box.lower, box.upper)
    return x[0], effects + rng.uniform(1e-5, 1e-4, len(effects)) * (np.abs(effects) + 0.01)


def _no_mode(problem: _Problem, found: Mode) -> InputError:
    flat = ~found.is_definite[problem.arrangement.places]
    if flat.any():
        names = np.array(problem.leaves.names)[flat].tolist()
        return InputError(
            f"The data and log_prior do not determine the random effect {listed(names, 4)}: it is "
            "never used, or trades exactly against other effects. Give every effect a density in "
            "log_prior, or change the start."
        )
    return InputError(
        "The random effects have no most likely value at the starting model, or the likelihood is "
        "not smooth there. Give every effect a smooth density in log_prior, or change the start."
    )


def _vanishing(searched: SearchResult) -> Iterator[int]:
    """Yield the coordinates that have fallen to 0 as a variance does, however it is written.

    The likelihood of a standard deviation is the same at its negative, or has no value there. That
    of a logarithm levels off as it falls, where the search can only creep on.
    """
    (x,), (lower,), (upper,), group = searched.best.points
    searcher, errors, least = (
        Searcher(searched.problem),
        own_errors(searched),
        searched.best.loss[0],
    )

    def rise(i: int, value: float, iterations: int = 0) -> float:
        held = np.arange(len(x)) == i
        at, below, above = (np.where(held, value, each)[None] for each in (x, lower, upper))
        return (
            searcher.coarse_pass(Points(at, below, above, group), iterations, 1e-6).loss[0] - least
        )

    for i, parameter in enumerate(searched.parameters):
        link = Link.of(parameter)
        unit = 1 / float(link.scale)  # of the logarithm
        if lower[i] == upper[i] or unit < 0:
            continue
        if link.kind == "linear" and abs(x[i]) < NEAR_ZERO * min(errors[i], 1):
            left, right = (rise(i, side * min(errors[i], 1)) for side in (-1, 1))
            if _SAME_LOSS < right < math.inf and (math.isinf(left) or abs(left - right) < 1e-8):
                yield i
        elif (errors[i] > 10 * unit or x[i] <= lower[i]) and not parameter.closed:
            start = float(link.coordinate(parameter.typical))
            has_fallen = (
                x[i] < start - 3 * unit and not _SAME_LOSS < rise(i, x[i] - unit) < math.inf
            )
            if has_fallen and rise(i, start, 30) > 10 * _SAME_LOSS:
                yield i


@concern("on-edge", "edge")
def _on_edge(edges: Mapping[str, str], values: Mapping[str, float]) -> str:
    told = [f"{name} falls {'without end' if values[name] else 'to 0'}" for name in edges]
    return (
        f"The best fit is on an edge of the model: {listed(told)}. For a variance, this means that "
        "the data show no variation of that kind. The other estimates take the edge as given, and "
        "the profile interval says how far from it the truth could be."
    )


class RandomLeaves(NamedTuple):
    """The entries of a model that are random effects, with their names and starting values."""

    asked: Sequence[str]
    numbers: Numbers
    names: Sequence[str]
    start: np.ndarray

    @staticmethod
    def of(
        model: Model, random: Sequence[str], bounds: Bounds, fixed: Fixed
    ) -> tuple["RandomLeaves | None", Model, Fixed]:
        """Find the effects. Return too the model and `fixed` in which they are constants."""
        if not (asked := [random] if isinstance(random, str) else list(random)):
            return None, model, fixed
        held = [*([fixed] if isinstance(fixed, str) else fixed), *asked]
        leaves_of(model, bounds, held)  # which refuses a name that is unknown
        values, tree = jax.tree.flatten(model)
        numbers: Numbers = [None] * len(values)
        names: list[str] = []
        start = []
        for leaf in leaves_of(model, bounds, fixed):
            values[leaf.position] = leaf.value
            own = leaf.free & np.any([leaf.entries(name) for name in asked], axis=0)
            if any((own & leaf.entries(name)).any() for name in bounds):
                raise InputError(
                    f"The random effect {leaf.name} cannot have bounds. Write it on a scale that "
                    "needs none, such as its logarithm."
                )
            if own.any():
                counted = len(names) + np.cumsum(own).reshape(own.shape) - 1
                numbers[leaf.position] = np.where(own, counted, -1)
                names += np.array(leaf.names)[own.ravel()].tolist()
                start.append(leaf.value[own])
        if not names:
            raise InputError(
                "Every random effect is also fixed. Take them out of one or the other."
            )
        return (
            RandomLeaves(asked, numbers, names, np.concatenate(start)),
            jax.tree.unflatten(tree, values),
            held,
        )

    def _reaching(self, derived: Derived, model: Model) -> list[str]:
        """Name the derived quantities that are computed from the effects."""

        def results(effects: Array) -> list[Array]:
            found = derived.function(_with_effects(model, self.numbers, effects))
            return [found[key] for key in derived.keys]

        jaxpr, keys = jax.make_jaxpr(results)(self.start).jaxpr, derived.keys
        return [key for key in keys if any(dce_jaxpr(jaxpr, [key == other for other in keys])[1])]

    def _problem(
        self, spec: ModuleSpec, samples: Sequence[Sample], derived: Derived | None
    ) -> _Problem:
        of_effects = None
        if derived is not None:
            keys = self._reaching(
                derived, spec.build({p.name: p.typical for p in spec.parameters()})
            )
            of_effects = derived.only(keys) if keys else None
            spec = DerivedSpec.around(spec, derived.only(set(derived.keys) - set(keys)))
        plain, size = SeparateProblem.plain(spec, samples, {}), len(self.start)
        as_given = Arrangement(Structure(size, 1, 0), np.arange(size))
        return _Problem(
            spec,
            plain.samples,
            {},
            plain.space,
            leaves=self,
            arrangement=as_given,
            derived=of_effects,
        )

    def fit(
        self,
        spec: ModuleSpec,
        samples: Sequence[Sample],
        derived: Derived | None,
        arguments: Arguments,
        name: str,
        settings: Json,
    ) -> Fit:
        """Maximise the marginal likelihood, and do so again if the structure proves too narrow."""
        unarranged = self._problem(spec, samples, derived)
        points = [_near(unarranged)]
        for _ in range(_MOST_ARRANGEMENTS):
            problem = _arranged(unarranged, points)
            searched = marginal_search(problem, spec.parameters(), {})
            (x,), edges = searched.best.points.x, {}
            if has_started := np.isfinite(searched.best.loss).all():
                searched = settled(searched, edges := {i: x[i] for i in _vanishing(searched)})
            examination = Examination(problem, searched.best.points.x[0])
            if not has_started:
                raise _no_mode(problem, examination.mode)
            effects = examination.mode.effects[problem.arrangement.places]
            if examination.mode.is_whole or not examination.mode.arrived:
                break
            points.append((searched.best.points.x[0], effects))
        optimum, spreads = MarginalOptimum.of(searched)
        optimum = optimum.without(set(self.names))
        optimum.arguments = arguments
        optimum.converged &= bool(examination.mode.is_whole)
        return optimum.fit_with_effects(
            name,
            examination,
            spreads,
            _edge_concerns(searched, edges),
            model=_with_effects(spec.build(optimum.values), self.numbers, effects),
            settings={**settings, "random": list(self.asked)},
        )


def _edge_concerns(searched: SearchResult, edges: Mapping[int, float]) -> Iterator[Concern]:
    values = {}
    for i, x in edges.items():
        link = Link.of(parameter := searched.parameters[i])
        values[parameter.name] = -math.inf if link.kind == "linear" and x < -NEAR_ZERO else 0.0
    if values:
        yield _on_edge(dict.fromkeys(values, "lower"), values)
