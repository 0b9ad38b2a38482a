"""From the end of a search to a `Fit`: estimates, their errors, and refits of resampled data."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import jax
import numpy as np

from ayujax._base._checks import labels_of
from ayujax._base._errors import InputError
from ayujax._base._types import Labels, Model, Models
from ayujax._jax._precision import in_float64
from ayujax._jax._random_keys import Key, key_words
from ayujax.fitting._likelihood._arguments import Arguments, Arrays
from ayujax.fitting._likelihood._base import Likelihood, Table
from ayujax.fitting._likelihood._design import Design
from ayujax.fitting._likelihood._sample import Sample, columns_of, select
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.fitting._parameters._spec import Box, ModelSpec, Values
from ayujax.fitting._result._concern import Concern, not_converged, verdict
from ayujax.fitting._result._estimation import Estimation
from ayujax.fitting._result._fit import Fit, Scales, estimation_of
from ayujax.fitting._result._statistics import likelihood_statistics
from ayujax.fitting._solve._again import DataSet, FrozenFit, solve_again
from ayujax.fitting._solve._covariance import Covariance
from ayujax.fitting._solve._estimates import Reported, errors_of, spread_of
from ayujax.fitting._solve._joint import JointProblem, plain_coordinates
from ayujax.fitting._solve._optax import check_optimizer
from ayujax.fitting._solve._problem import Problem, SeparateProblem
from ayujax.fitting._solve._pure import Method, Solution
from ayujax.fitting._solve._resampling import Clusters, Refits, refits_of, resampled, resampled_rows
from ayujax.fitting._solve._search import Minima, Points, SearchResult, descend

_TOLERANCE = 1e-9  # of a pure refit, whose last step then leaves far less


@dataclass(eq=False)
class Optimum(Estimation):
    """One group's best point, with its standard errors and all that the tools need to refit it.

    Attributes:
        values: Every quantity, reported or not.
        errors: The standard errors of those that are.
        runaway: 1 or −1 for those that stopped only at a limit of the search.
        root: A square root of the covariance of the coordinates.
        k, n: The parameters estimated, and the independent observations.
        residual_df: The degrees of freedom of the error's estimated spread, or else infinite.
        error_ratios: Under a `Design`, the ratio of each standard error to that of the curvature.
        design: The covariance that allows for the sampling, if that was not at random.
        arguments: How the user's arrays became the rows, which lets `solve` take new ones.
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
    design: Design | None = None
    clusters: Clusters | None = None  # what a bootstrap resamples unless it is told otherwise
    arguments: Arguments | None = None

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
    def spec(self) -> ModelSpec:
        return self.problem.spec

    @property
    def likelihood(self) -> Likelihood:
        return self.searched.problem.likelihood

    def by_likelihood(self) -> "Optimum":
        if self.likelihood.objection:
            raise InputError(self.likelihood.objection)
        return self

    def fit(
        self,
        name: str,
        concerns: Iterable[Concern],
        *,
        statistics: Mapping[str, float] | None = None,
        **details: Any,
    ) -> Fit:
        """Make the `Fit`, with the status that the concerns imply. `details` are other fields."""
        values = self.values
        if "model" not in details:
            spec = self.searched.problem.spec
            details["model"] = type(spec).build(spec, _Arrays(values))  # Equinox binds slowly
        details.setdefault("n", round(self.n))
        details.setdefault("_estimation", self)
        details |= verdict(concerns if self.converged else [not_converged(), *concerns])
        if not statistics:
            maximum = self.log_likelihood + float(self.likelihood.regularisation(details["model"]))
            statistics = likelihood_statistics(maximum, self.k, self.n)
        return Fit(
            name=name,
            parameters={key: values[key] for key in self.estimated},
            derived={key: values[key] for key in self.errors if key not in self.estimated},
            standard_errors=self.errors,
            covariance=self.covariance,
            statistics=statistics,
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
        elif self.arguments and (drawn := self.arguments.redrawn(problem, rng, draws)):
            return dataclasses.replace(problem, given=drawn[:1]), drawn[1]  # type: ignore[call-arg]
        if clusters is not None:
            weights = resampled(rng, draws, np.concatenate(clusters.labels))
            weights = weights * np.concatenate([sample.weights for sample in problem.samples])
            cuts = np.cumsum([len(sample) for sample in problem.samples])[:-1]
            return problem.resampled(np.split(weights, cuts, axis=1)), clusters.unit
        if isinstance(problem, SeparateProblem):
            rows = self.likelihood.redrawn(problem.tables[0], self.own(), rng, draws)
            if rows is not None:
                tables = (Table(rows, problem.tables[0].weights),)
                return dataclasses.replace(problem, given=tables), "the means from their errors"
        by_sample = [resampled_rows(sample, rng, draws) for sample in problem.samples]
        return problem.resampled(by_sample), self.likelihood.unit

    def own(self) -> Values:
        """Return the likelihood's parameters, with the downward bias of a fitted spread undone."""
        factor = math.sqrt(self.inflation)
        own = self.searched.problem.own_parameters()
        return {p.name: self.values[p.name] * (1 if p.incidental else factor) for p in own}

    @property
    def inflation(self) -> float:
        """The factor that undoes the bias of a variance by maximum likelihood."""
        return 1.0 if math.isinf(self.residual_df) else self.n / max(self.residual_df, 1)

    @property
    def start(self) -> np.ndarray:
        """The estimate, moved a little way off any edge, which a descent might never leave."""
        x, lower, upper, _ = self.point
        return x + np.minimum(0.02, (upper - lower) / 4) * (1.0 * (x <= lower) - (x >= upper))

    def _rows_from(self, arrays: Arrays) -> tuple[Arguments, Sequence[Sample]]:
        samples = self.problem.arranged
        arguments = self.arguments or Arguments(np.arange(len(samples[0])), len(samples[0]))
        arguments.check(arrays)
        return arguments, samples

    @functools.cached_property
    def pieces(self) -> list[tuple[Models, Values]]:
        """The fitted models and the likelihood's values of each sample, stacked by piece."""
        problem, own = self.problem, self.own()
        if isinstance(problem, JointProblem):
            with jax.core.eval_context(), jax.enable_x64(True):
                x = (
                    plain_coordinates(design, problem.acts_on, self.point.x[0])
                    for design in problem.designs
                )
                spec, each = problem.pieces.spec, list(map(problem.pieces.quantities, x))
        else:
            values = {name: np.array([value]) for name, value in {**self.values, **own}.items()}
            spec, each = self.spec, [values] * len(problem.samples)
        build = spec.evaluate if spec.is_users else spec.build  # which keeps what was fitted
        return [(build(values), {name: values[name] for name in own}) for values in each]

    def simulated_values(self, fitted: Mapping[str, float]) -> Mapping[str, float]:
        own = {} if isinstance(self.problem, JointProblem) else self.own()
        return {name: own.get(name, value) for name, value in fitted.items()}

    @in_float64("evaluating the model")
    def model_at(self, covariates: Mapping[str, Any]) -> Model:
        self.given_effects()
        if not isinstance(problem := self.problem, JointProblem):
            raise InputError("This fit has no covariates. Use its model.")
        named = dataclasses.replace(problem, at=covariates).quantities(self.point.x)
        return self.spec.build({name: np.asarray(v[0]) for name, v in named.items()})

    def without(self, names: Collection[str]) -> Self:
        """Return the same optimum, whose fit will not list these quantities."""
        kept = [i for i, name in enumerate(self.estimated) if name not in names]
        return dataclasses.replace(
            self,
            estimated=[self.estimated[i] for i in kept],
            errors={name: error for name, error in self.errors.items() if name not in names},
            covariance=self.covariance[np.ix_(kept, kept)],
        )

    def simulate(self, key: Key, design: Arrays) -> dict[str, Any]:
        arguments, samples = self._rows_from(design)
        return arguments.simulated(samples, design, Simulator(key_words(key), self.pieces))

    def solve(self, arrays: Arrays, row_weights: Any, optimizer: Any) -> Solution:
        check_optimizer(optimizer)
        problem, (arguments, samples) = self.problem, self._rows_from(arrays)
        pairs = arguments.weighted(samples, arrays, row_weights)
        samples = [sample for sample, _ in pairs]
        objective = problem.objectives().of_group(0)
        likelihoods = tuple(
            kept if new.likelihood is old.likelihood else new.likelihood
            for kept, new, old in zip(objective.likelihoods, samples, problem.samples, strict=True)
        )
        known = {name: self.values[name] for name, error in self.errors.items() if error == 0}
        settled = FrozenFit(
            dataclasses.replace(objective, likelihoods=likelihoods, tables=()),
            select(self.box._replace(lower=self.point.lower, upper=self.point.upper), 0),
            Method(self.start, max(problem.tolerance, _TOLERANCE), True, optimizer),
            self.n - self.residual_df,
            self.spec,
            Reported(tuple(self.estimated), tuple(self.errors), self.scales.positive, known),
        )
        by_row = None
        if problem.likelihood.scores_each_row and not problem.likelihood.at_random:
            by_row = [DataSet.unpooled(*pair) for pair in pairs]
        return solve_again(settled, [DataSet.of(*pair) for pair in pairs], by_row)._completed(
            self.spec
        )

    def _refits(self, problem: Problem, draws: int) -> Minima:
        _, lower, upper, _ = self.point
        starts = Points.within(np.tile(self.start, (draws, 1, 1)), lower, upper)
        # A refit needs its answer only to a small share of a standard error.
        found = descend(problem, starts, tolerance=max(1e-5, problem.tolerance))
        if not isinstance(problem, SeparateProblem) or len(problem.samples) > 1:
            return found
        needed = min((lower < upper).sum(), np.count_nonzero(problem.samples[0].table.weights))
        enough = np.count_nonzero(problem.tables[0].weights, axis=1) >= needed
        return found._replace(converged=found.converged & enough)

    def _with_missed_variance(self, refits: Minima, rng: np.random.Generator) -> Minima:
        """Add the variance that the bootstrap misses, as normal noise."""
        x, lower, upper, _ = refits.points
        root = self.design and self.likelihood.missed_variance(x[refits.converged], self.design)
        if root is None:
            return refits
        x = np.clip(x + rng.normal(size=x.shape) @ root.T, lower, upper)
        return refits._replace(points=refits.points._replace(x=x))

    def bootstrap(self, rng: np.random.Generator, draws: int, cluster: Labels) -> Refits:
        rows = sum(map(len, self.problem.samples))
        parts = []
        for block in np.array_split(np.arange(draws), -(-draws * rows // 2_000_000)):
            if len(block):
                problem, unit = self._resampled(rng, len(block), cluster)
                parts.append(self._refits(problem, len(block)))
        found = self._with_missed_variance(Minima.join(parts), rng)
        refits = refits_of(self.problem, found, self.box, unit, self.scale_of)
        own = {name: np.full(draws, value) for name, value in self.own().items()}
        return refits._replace(values={**own, **refits.values})

    def scale_of(self, name: str) -> float:
        """Return what counts as a large change: the standard error, or 0 for a positive value."""
        return float(np.nan_to_num(self.errors.get(name, 0) * (name not in self.scales.positive)))


def optimum_of(fit: Fit) -> Optimum:
    """Return what a converged fit by likelihood keeps of its data, or explain why it cannot."""
    return cast(Optimum, estimation_of(fit).by_likelihood())


def kept_optimum(fit: Fit) -> Optimum:
    """Return the end of the search behind a new fit by likelihood, whatever its status."""
    assert isinstance(fit._estimation, Optimum)
    return fit._estimation


class _Arrays(dict[str, Any]):
    """Gives a module its leaves as arrays."""

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(dict.__getitem__(self, name))


@np.errstate(all="ignore")
def optima(
    searched: SearchResult | Covariance, design: Design | None = None, own_root: bool = False
) -> list[Optimum]:
    """Return the optimum of each group, with its standard errors.

    Give `design` for a covariance that the likelihood does not supply, and `own_root` if the
    curvature is no information at all.
    """
    plain = searched if isinstance(searched, Covariance) else Covariance(searched)
    searched, found, n, residual_df = plain.searched, plain.quantities, plain.n, plain.residual_df
    problem, best, reported = searched.problem, searched.best, searched.problem.reported
    design = design or plain.design()
    root = design.root if design and own_root else plain.root
    whole = root if design is None else design.root
    errors = errors_of(found, whole, reported)
    ratios = {}
    for name in reported.names if design else ():
        spreads = (spread_of(found.slopes[name], each) for each in (whole, root))
        ratios[name] = np.divide(*(np.linalg.norm(spread, axis=1) for spread in spreads))
    freedom = residual_df if design is None else np.minimum(residual_df, design.freedom)
    ranges = problem.ranges()
    left_out = problem.left_out(best.loss)
    held = {name: value for name, value in reported.held.items() if name in found.values}
    k = (searched.box.lower < searched.box.upper).sum(axis=1) + len(left_out)

    def by_group(columns: Values) -> list[dict[str, float]]:
        table = np.array([np.broadcast_to(column, len(n)) for column in columns.values()], float)
        return [
            dict(zip(columns, row, strict=True)) for row in table.reshape(-1, len(n)).T.tolist()
        ]

    every = {**found.values, **held, **left_out}, errors.standard_errors, errors.runaway, ratios
    return [
        Optimum(
            searched,
            group,
            values=values,
            errors=standard_errors,
            estimated=reported.estimated,
            covariance=errors.covariance[group],
            runaway={name: sign for name, sign in signs.items() if sign},
            root=root[group],
            log_likelihood=-best.loss.item(group),
            converged=best.converged.item(group),
            k=k.item(group),
            n=n.item(group),
            residual_df=residual_df.item(group),
            scales=Scales(reported.positive, freedom.item(group), ranges),
            error_ratios=error_ratios,
            design=design and select(design, group),
        )
        for group, (values, standard_errors, signs, error_ratios) in enumerate(
            zip(*map(by_group, every), strict=True)
        )
    ]
