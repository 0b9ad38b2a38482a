"""From the end of a search to a `Fit`: estimates, their errors, and refits of resampled data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import labels_of
from ayujax._types import Labels
from ayujax.fitting._likelihood._base import Likelihood, Table
from ayujax.fitting._likelihood._sample import Sample, columns_of
from ayujax.fitting._parameters._form import Box, Form, Values
from ayujax.fitting._result._concern import Concern, not_converged, verdict
from ayujax.fitting._result._estimation import Estimation, Refits, resampled
from ayujax.fitting._result._fit import Fit, Scales
from ayujax.fitting._result._statistics import likelihood_statistics
from ayujax.fitting._solve._estimates import Root, estimates, freedom_of, root_of, with_slopes
from ayujax.fitting._solve._levenberg_marquardt import Minima, Points, minimise
from ayujax.fitting._solve._problem import Named, Problem, Separate
from ayujax.fitting._solve._sandwich import Design, sandwich
from ayujax.fitting._solve._search import SearchResult
from ayujax.fitting._solve._slopes import beyond, runaway


class Clusters(NamedTuple):
    """A label for each row of each sample, and what the labels stand for."""

    labels: Sequence[np.ndarray]
    unit: str


@dataclass(eq=False)
class Optimum(Estimation):
    """One group's part of a solution.

    Attributes:
        values: Every quantity, reported or not.
        errors: The standard errors of those that are.
        runaway: 1 or −1 for those that stopped only at a limit of the search.
        root: A square root of the covariance of the coordinates.
        k, n: The parameters estimated, and the independent observations.
        spare: The degrees of freedom of the error's estimated spread, or else infinite.
        widening: Under a `Design`, the ratio of each standard error to that of the curvature.
    """

    searched: SearchResult
    group: int
    values: dict[str, float]
    errors: dict[str, float]
    estimated: Sequence[str]
    covariance: np.ndarray
    runaway: Mapping[str, float]
    root: np.ndarray
    log_likelihood: float
    converged: bool
    k: int
    n: float
    residual_df: float
    scales: Scales
    error_ratios: Mapping[str, float]
    clusters: Clusters | None = None  # what a bootstrap resamples unless it is told otherwise

    @functools.cached_property
    def problem(self) -> Problem:
        return self.searched.problem.of_group(self.group)

    @property
    def box(self) -> Box:
        return self.searched.box.take([self.group])

    @property
    def point(self) -> Points:
        return self.searched.best.points.take([self.group])._replace(group=np.zeros(1, np.intp))

    @property
    def form(self) -> Form:
        return self.problem.form

    @property
    def likelihood(self) -> Likelihood:
        return self.searched.problem.likelihood

    def optimum(self) -> "Optimum":
        return self

    def fit(
        self,
        name: str,
        concerns: Iterable[Concern],
        *,
        statistics: Mapping[str, float] | None = None,
        **details: Any,
    ) -> Fit:
        """`details` are further fields of the `Fit`."""
        values = self.values
        if "model" not in details:
            form = self.searched.problem.form
            details["model"] = type(form).build(form, _Arrays(values))  # Equinox binds slowly
        details.setdefault("n", round(self.n))
        details.setdefault("_estimation", self)
        details |= verdict(concerns if self.converged else [not_converged(), *concerns])
        return Fit(
            name=name,
            parameters={key: values[key] for key in self.estimated},
            derived={key: values[key] for key in self.errors if key not in self.estimated},
            standard_errors=self.errors,
            covariance=self.covariance,
            statistics=statistics or likelihood_statistics(self.log_likelihood, self.k, self.n),
            _scales=self.scales,
            **details,
        )

    def _resampled(
        self, rng: np.random.Generator, draws: int, cluster: Labels
    ) -> tuple[Problem, str]:
        problem, clusters = self.problem, self.clusters
        if cluster is not None:
            labels = columns_of(problem.samples, "cluster", labels_of("cluster", cluster))
            clusters = Clusters(labels, "clusters")
        if clusters is not None:
            weights = resampled(rng, draws, np.concatenate(clusters.labels))
            weights = weights * np.concatenate([sample.weights for sample in problem.samples])
            cuts = np.cumsum([len(sample) for sample in problem.samples])[:-1]
            return problem.resampled(np.split(weights, cuts, axis=1)), clusters.unit
        if isinstance(problem, Separate):
            rows = self.likelihood.redrawn(problem.tables[0], self.own(), rng, draws)
            if rows is not None:
                tables = (Table(rows, problem.tables[0].weights),)
                return dataclasses.replace(problem, given=tables), "the means from their errors"
        copies_by_sample = [_copies(sample, rng, draws) for sample in problem.samples]
        return problem.resampled(copies_by_sample), self.likelihood.unit

    def own(self) -> Values:
        """The observations' parameters, with the downward bias of a fitted spread undone."""
        names = (parameter.name for parameter in self.searched.problem.own_parameters())
        own = {name: self.values[name] for name in names}
        return self.likelihood.unbiased(own, math.sqrt(self.inflation))

    @property
    def inflation(self) -> float:
        """Of a variance by maximum likelihood."""
        return 1.0 if math.isinf(self.residual_df) else self.n / max(self.residual_df, 1)

    def _refits(self, problem: Problem, draws: int) -> Minima:
        x, lower, upper, _ = self.point
        inward = np.minimum(0.02, (upper - lower) / 4) * (1.0 * (x <= lower) - (x >= upper))
        starts = Points.within(np.tile(x + inward, (draws, 1, 1)), lower, upper)
        # A refit needs its answer only to a small share of a standard error.
        found = minimise(
            problem.objective(x.size, draws), starts, iterations=300, tolerance=1e-5, near=True
        )
        if not isinstance(problem, Separate) or len(problem.samples) > 1:
            return found
        needed = min((lower < upper).sum(), np.count_nonzero(problem.samples[0].table.weights))
        enough = np.count_nonzero(problem.tables[0].weights, axis=1) >= needed
        return found._replace(converged=found.converged & enough)

    def _completed(self, refits: Minima, rng: np.random.Generator) -> Minima:
        """With any doubt that resampling cannot show."""
        return refits

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        rows = sum(map(len, self.problem.samples))
        parts = []
        for block in np.array_split(np.arange(draws), -(-draws * rows // 2_000_000)):
            if len(block):
                problem, unit = self._resampled(rng, len(block), cluster)
                parts.append(self._refits(problem, len(block)))
        found = self._completed(Minima.join(parts), rng)
        refits = refits_of(self.problem, found, self.box, unit, self.scale_of)
        own = {name: np.full(draws, value) for name, value in self.own().items()}
        return refits._replace(values={**own, **refits.values})

    def scale_of(self, names: Sequence[str]) -> np.ndarray:
        """Against which a change is large: the standard error, unless the quantity is positive."""
        errors = (self.errors.get(name, 0) * (name not in self.scales.positive) for name in names)
        return np.nan_to_num(list(errors))


def _copies(sample: Sample, rng: np.random.Generator, draws: int) -> np.ndarray:
    weights = sample.likelihood.resample(sample.rows, sample.weights, rng, draws)
    if weights is not None:
        return weights
    if sample.tally is None:
        return resampled(rng, draws, len(sample))
    total = sample.tally.sum()
    return rng.multinomial(round(total), sample.tally / total, draws).astype(float)


def refits_of(
    problem: Problem,
    found: Minima,
    box: Box,
    unit: str,
    scale_of: Callable[[Sequence[str]], Any] = lambda _: 0,
) -> Refits:
    box = box.take(found.points.group % len(box.lower))
    quantities = problem.quantities(found.points.x.shape[1])
    named = quantities(found.points.x, found.points.group)
    signs = np.zeros(named.table.shape)
    if (stopped := np.flatnonzero(beyond(found.points, box).any(axis=1))).size:
        ends = found.take(stopped)
        limits = box.take(stopped)
        values = named.table[stopped]
        _, slopes = with_slopes(quantities, ends.points, limits)
        signs[stopped] = runaway(
            ends, limits, values, slopes, 0 * signs[stopped] + scale_of(named.names)
        )
    return Refits(named.values(), found.converged, unit, Named(named.names, signs).values())


class _Arrays(dict[str, Any]):
    """Gives a module its leaves as arrays."""

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(dict.__getitem__(self, name))


def optima(
    searched: SearchResult, root: Root | None = None, design: Design | None = None
) -> list[Optimum]:
    """One for each group. Give `root` for a method whose curvature is not an information."""
    problem, best = searched.problem, searched.best
    n = np.resize(problem.counts(), len(best.loss))
    freedom = freedom_of(searched, n)
    root = root_of(searched, n, freedom) if root is None else root
    if design is None and not all(sample.likelihood.at_random for sample in problem.samples):
        design = sandwich(searched)
    if design is None:
        design = problem.likelihood.design(searched, root, n / np.clip(freedom, 1, n))
    found = estimates(searched, root if design is None else design.root, root)
    for_intervals = freedom if design is None else np.minimum(freedom, design.freedom)
    error_ratios = found.error_ratios.tolist()
    left_out = problem.left_out(best.loss)
    names = [*found.values.names, *left_out]
    values = np.column_stack([found.values.table, *left_out.values()]).tolist()
    k = (searched.box.lower < searched.box.upper).sum(axis=1) + len(left_out)
    estimated = problem.estimated()
    positive = problem.positive()
    errors = found.errors.tolist()
    signs = found.runaway.tolist()
    return [
        Optimum(
            searched,
            group,
            values=dict(zip(names, values[group], strict=True)),
            errors=dict(zip(found.reported, errors[group], strict=True)),
            estimated=estimated,
            covariance=found.covariance[group],
            runaway={name: s for name, s in zip(found.reported, signs[group], strict=True) if s},
            root=root[group],
            log_likelihood=-best.loss.item(group),
            converged=best.converged.item(group),
            k=k.item(group),
            n=n.item(group),
            residual_df=freedom.item(group),
            scales=Scales(positive, for_intervals.item(group)),
            error_ratios=dict(zip(found.reported, error_ratios[group], strict=True))
            if design
            else {},
        )
        for group in range(len(n))
    ]
