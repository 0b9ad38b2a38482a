"""Do groups differ? Parameters shared or separate, by likelihood-ratio tests and AICc."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from ayujax._base._errors import InputError, check_choice
from ayujax._jax._precision import in_float64
from ayujax.fitting._inference._refit import start_of
from ayujax.fitting._likelihood._sample import joined
from ayujax.fitting._parameters._links import Link, inside, plain_box
from ayujax.fitting._parameters._spec import ModelSpec, Values
from ayujax.fitting._result import _status
from ayujax.fitting._result._fit import Fit, M, carried_over, kept_settings
from ayujax.fitting._result._optimum import optima, optimum_of
from ayujax.fitting._result._statistics import akaike_weights, small_sample_penalty
from ayujax.fitting._solve._joint import GROUP, JointProblem, Term, plain_coordinates
from ayujax.fitting._solve._search import Points, SearchResult, search


class Hypothesis(NamedTuple):
    """The hypothesis that the groups have the `shared` parameters in common.

    `p_value` tests that against none shared. `parameters` gives each one's value by group. A
    hypothesis that did not converge has NaN for its statistics.
    """

    shared: tuple[str, ...]
    k: int
    log_likelihood: float
    aicc: float
    weight: float
    p_value: float
    parameters: dict[str, dict[str | None, float]]


@dataclass(frozen=True)
class GroupedFits:
    """One model's fits to several groups, as one data set whose rows have a label.

    Attributes:
        specs, starts: Each group's own model and parameters, in the terms that all have in common.
    """

    joint: JointProblem
    labels: Sequence[str]
    specs: Sequence[ModelSpec]
    starts: Sequence[Values]

    @staticmethod
    def of(fits: Sequence[Fit], names: Collection[str] = ()) -> "GroupedFits":
        if isinstance(fits, Fit) or len(fits) < 2 or len({fit.name for fit in fits}) > 1:
            raise InputError("Give the fits of one model to two or more groups.")
        each = [optimum_of(fit) for fit in fits]
        problems = [optimum.problem for optimum in each]
        if any(isinstance(problem, JointProblem) for problem in problems):
            raise InputError("Give separate fits. With covariates, make the group one of them.")
        first = problems[0]
        own_specs = [problem.spec for problem in problems]
        if not all(first.is_like(problem) for problem in problems):
            raise InputError("The groups must be fitted with the same settings.")
        labels = [fit.group for fit in fits]
        if None in labels or len(set(labels)) < len(labels):
            labels = [str(number) for number in range(len(fits))]
        specs = [spec.covering(own_specs).using([*names, *first.fixed]) for spec in own_specs]
        parts = list(zip(*(problem.samples for problem in problems), strict=True))
        columns = [{GROUP: np.repeat(np.array(labels), list(map(len, part)))} for part in parts]
        joint = JointProblem.of(specs[0], [joined(part) for part in parts], first.fixed, columns)
        starts = [start_of(optimum, joint) for optimum in each]
        return GroupedFits(joint, list(map(str, labels)), specs, starts)

    @property
    def of_the_likelihood(self) -> list[str]:
        return [parameter.name for parameter in self.joint.own_parameters()]

    @property
    def free(self) -> list[str]:
        return [p.name for p in self.joint.parameters if p.name not in self.joint.held()]

    def solve(self, shared: Collection[str], guesses: Sequence[np.ndarray] = ()) -> SearchResult:
        """Fit the groups together, with these parameters shared.

        `guesses` are plain coordinates (groups, k) to start from, besides the separate fits.
        """
        terms = []
        members = []
        everyone = list(range(len(self.labels)))
        for term in self.joint.terms:
            parameter = term.parameter
            if parameter.name in shared or parameter.name not in self.free:
                terms.append(term)
                members.append(everyone)
                continue
            for group, label in enumerate(self.labels):
                named = parameter._replace(name=f"{parameter.name}[{label}]")
                terms.append(Term(named, term.acts_on, GROUP, label))
                members.append([group])
        plain = self.joint.parameters
        separate = np.array(
            [[inside(p, start[p.name]).item() for p in plain] for start in self.starts]
        )
        largest = np.argmax(np.unique(self.joint.columns[0][GROUP], return_counts=True)[1])
        alike = separate[[self.labels.index(sorted(self.labels)[largest])] * len(separate)]
        pairs = list(zip(terms, members, strict=True))
        x = np.array(
            [[g[own, t.acts_on].mean() for t, own in pairs] for g in (separate, alike, *guesses)]
        )
        joint = self.joint.with_terms(terms)
        start = {p.name: Link.of(p).value(c) for p, c in zip(joint.parameters, x[0], strict=True)}
        box, _ = plain_box(joint.parameters, start, joint.held(), 1)
        found = search(joint, box, [Points.within(x[None], box.lower, box.upper)])
        return dataclasses.replace(found, parameters=joint.parameters)

    def coordinates(self, searched: SearchResult) -> np.ndarray:
        """Return a solution's plain coordinates, with the shape (groups, coordinates)."""
        joint = cast(JointProblem, searched.problem)
        rows = [dataclasses.replace(joint, focus=label).row({}) for label in self.labels]
        return plain_coordinates(np.vstack(rows), joint.acts_on, searched.best.points.x[0])


def _names(given: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    chosen = [given] if isinstance(given, str) else given
    for name in chosen:
        check_choice("parameter", name, known)
    return tuple(name for name in known if name in chosen)


def _by_group(groups: GroupedFits, searched: SearchResult) -> np.ndarray:
    """Return the log-likelihood of each group."""
    joint = cast(JointProblem, searched.problem)
    x = searched.best.points.x
    total = np.zeros(len(groups.labels))
    for part, (design, cell) in enumerate(zip(joint.designs, joint.cells, strict=True)):
        at = plain_coordinates(design, joint.acts_on, x)[0]
        losses = joint.pieces.loss(at, np.arange(len(at)), part)
        total -= [losses[cell[GROUP] == label].sum() for label in groups.labels]
    return total


def _design_effect(fits: Sequence[Fit]) -> tuple[float, float]:
    """Return how much the sampling inflates a likelihood ratio, and that factor's freedom."""
    effects = []
    doubt = 0.0
    for optimum in (optimum_of(fit) for fit in fits):
        factors = [factor for factor in optimum.error_ratios.values() if 0 < factor < math.inf]
        effects.append(float(np.median(factors or [1])) ** 2)
        if factors and optimum.scales.freedom < optimum.residual_df:
            doubt += effects[-1] ** 2 / optimum.scales.freedom
    return sum(effects) / len(effects), sum(effects) ** 2 / doubt if doubt else math.inf


def _p_value(ratio: float, constraints: int, freedom: float) -> float:
    from scipy import special

    if math.isinf(freedom):
        return float(special.chdtrc(constraints, ratio))
    return float(special.fdtrc(constraints, freedom, ratio / constraints))


@in_float64("comparing groups")
def compare_groups(
    fits: Sequence[Fit],
    shared: Sequence[Sequence[str]] | None = None,
    *,
    common_spread: bool = False,
) -> list[Hypothesis]:
    """Refit groups together with some parameters in common.

    The parameters are those of `default_priors`. The likelihood ratios are corrected for the size
    of each group, so that a small or scattered one does not bring false alarms.

    Args:
        fits: One model's fit to each group, as from `compare` with `by`.
        shared: The sets of parameters to try. By default each one alone, all but each, and all. The
            hypothesis that none is shared always comes first.
        common_spread: Whether the groups have one error sigma. By default each has its own.

    Returns:
        A `Hypothesis` for each set of shared parameters, with its likelihood-ratio test.
    """
    groups = GroupedFits.of(
        fits, [n for s in shared or () for n in ([s] if isinstance(s, str) else s)]
    )
    common = groups.of_the_likelihood if common_spread else []
    tested = [name for name in groups.free if name not in groups.of_the_likelihood]
    if shared is None:
        shared = [*([n] for n in tested), *([m for m in tested if m != n] for n in tested), tested]
    testable = [name for name in groups.free if name not in common]
    hypotheses = list(dict.fromkeys([(), *(_names(names, testable) for names in shared)]))
    pooled = [groups.coordinates(groups.solve([*tested, *common]))]
    searches = [groups.solve([*names, *common], pooled) for names in hypotheses]
    if any(s.best.loss[0] < searches[0].best.loss[0] for s in searches):
        searches[0] = groups.solve(common, [groups.coordinates(s) for s in searches])

    sizes = np.array([optimum_of(fit).n for fit in fits])
    counts = [int((s.box.lower < s.box.upper).sum()) for s in searches]
    terms = [np.where(s.best.converged, _by_group(groups, s), np.nan) for s in searches]
    shares = np.ones(len(sizes))  # Bartlett's factors, by which a fitted spread inflates a ratio
    if math.isfinite(optimum_of(fits[0]).residual_df):
        used_df = counts[0] / sizes.sum() if common else (len(groups.free) - 0.5) / sizes
        shares = shares * np.maximum(1 - used_df, 0)
    design_effect, freedom = _design_effect(fits)
    aicc = [
        -2 * t.sum() + small_sample_penalty(k, sizes.sum())
        for t, k in zip(terms, counts, strict=True)
    ]
    results = []
    for i, (names, weight) in enumerate(zip(hypotheses, akaike_weights(aicc), strict=True)):
        ratio = np.maximum(2 * shares @ (terms[0] - terms[i]), 0)
        p_value = math.nan
        if names:
            p_value = _p_value(ratio / design_effect, counts[0] - counts[i], freedom)
        columns = zip(groups.joint.parameters, groups.coordinates(searches[i]).T, strict=True)
        keys = (
            [fit.group for fit in fits]
            if len({fit.group for fit in fits}) == len(fits)
            else groups.labels
        )
        values = {
            p.name: dict(zip(keys, np.ravel(Link.of(p).value(x)).tolist(), strict=True))
            for p, x in columns
            if p.name in groups.free
        }
        likelihood = float(terms[i].sum())
        results.append(
            Hypothesis(names, counts[i], likelihood, float(aicc[i]), weight, p_value, values)
        )
    return results


@in_float64("fitting shared parameters")
def share(fits: Sequence[Fit[M]], names: Sequence[str]) -> list[Fit[M]]:
    """Refit groups together, with the named parameters in common and the others separate.

    Args:
        fits: One model's fit to each group, as from `compare` with `by`.
        names: The parameters to have in common. Name "sigma" to give the groups one error.

    Returns:
        A new fit for each group, with its own model, errors and tools. Its statistics are those of
        the joint fit.
    """
    groups = GroupedFits.of(fits, [names] if isinstance(names, str) else names)
    shared = _names(names, groups.free)
    searched = groups.solve(shared, [groups.coordinates(groups.solve(groups.free))])
    each: list[Any] = [optimum_of(fit).arguments for fit in fits]
    arguments = each[0].joined(each) if all(each) else None
    results = []
    for fit, label, spec in zip(fits, groups.labels, groups.specs, strict=True):
        problem = dataclasses.replace(searched.problem, spec=spec, focus=label)  # type: ignore[call-arg]
        (optimum,) = optima(dataclasses.replace(searched, problem=problem))
        optimum.arguments = arguments
        settings = {**kept_settings(fit), "shared": list(shared)}
        concerns = [*_status.concerns(optimum), *carried_over(fit, "alone")]
        results.append(optimum.fit(fit.name, concerns, n=fit.n, group=label, settings=settings))
    return results
