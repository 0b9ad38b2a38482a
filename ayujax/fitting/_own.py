"""Fitting a user's own module and log-likelihood, in the same way as the built-in models."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, whole_number
from ayujax._base._errors import InputError
from ayujax._base._types import Model
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import quick_program
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._snapshot import Frozen, Snapshot, calls_back, snapshot
from ayujax.fitting._likelihood._arguments import Arguments, Arrays
from ayujax.fitting._likelihood._base import Table
from ayujax.fitting._likelihood._own import Data, LogLikelihood, arguments_of, sample_of
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._likelihood._simulator import Simulator
from ayujax.fitting._parameters._derived import Derived, DerivedSpec
from ayujax.fitting._parameters._links import plain_box, scattered
from ayujax.fitting._parameters._modules import Bounds, Fixed, ModuleSpec
from ayujax.fitting._random_effects._own import RandomLeaves
from ayujax.fitting._result import _status
from ayujax.fitting._result._fit import Fit, M
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._solve._objective import PlainObjective
from ayujax.fitting._solve._optax import check_optimizer
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._pure import Method, SampleSize, Solution, solution_of
from ayujax.fitting._solve._search import plain_search

if TYPE_CHECKING:
    from optax import GradientTransformation

_STARTS = 24
_STARTS_WITH_A_SOLVER = 8  # which takes its most steps at each wild point


def _data_sets(
    log_likelihood: LogLikelihood | Sequence[LogLikelihood], data: Any
) -> Iterator[tuple[LogLikelihood, Data, str]]:
    """Yield each function with its arguments, and the words that name it in a message."""
    if callable(log_likelihood):
        yield log_likelihood, arguments_of(data), ""
        return
    if not log_likelihood or len(log_likelihood) != len(data):
        raise InputError("Give one tuple of data for each log-likelihood.")
    for number, (function, own) in enumerate(zip(log_likelihood, data, strict=True), 1):
        yield function, arguments_of(own), f" of data set {number}"


def _start_of(spec: ModuleSpec) -> Model:
    return spec.build({name: spec.starts[0, i, 0] for i, name in enumerate(spec.estimated())})


def _count_of_starts(start: Model, samples: Sequence[Sample]) -> int:
    solves = calls_back(lambda: [s.likelihood.log_density(start, {}, s.rows) for s in samples])
    return _STARTS_WITH_A_SOLVER if solves else _STARTS


def _frozen(start: Model, function: LogLikelihood, data: Data, where: str) -> Sample:
    if is_traced(start, data):
        raise InputError(
            "The model or the data is being traced. Inside jit, vmap and grad, use fitting.solve."
        )
    terms = np.asarray(function(start, *data))
    sample = sample_of(frozen := Frozen(function), data, terms.shape, where)
    if not (sound := np.isfinite(terms)).all():
        raise InputError(
            f"At the starting model the log-likelihood{where} is not finite in {(~sound).sum():,} "
            f"of {len(terms):,} rows, first at index {sound.argmin()}. Check those rows for "
            "missing values, or change the start."
        )
    frozen.prepare(start, *data)
    return sample


def _with_prior(sample: Sample, log_prior: Callable[[Model], ArrayLike], start: Model) -> Sample:
    if not callable(log_prior):
        raise InputError("log_prior must be a function of the model, which gives a log density.")
    if not np.isfinite(log_prior(start)).all():
        raise InputError("At the starting model log_prior is not finite. Change the start.")
    (frozen := Frozen(log_prior)).prepare(start)
    likelihood: Any = sample.likelihood
    return dataclasses.replace(sample, likelihood=dataclasses.replace(likelihood, log_prior=frozen))


@dataclass(frozen=True, eq=False)
class _OwnArguments(Arguments):
    is_list: bool = False  # of data sets

    @property
    def offered(self) -> Collection[str]:
        return ("data",)

    def replaced(self, samples: Sequence[Sample], arrays: Mapping[str, Any]) -> Sequence[Sample]:
        if "data" not in arrays:
            return samples
        return list(map(_with_data, samples, self._data_sets(arrays["data"], len(samples))))

    def _data_sets(self, data: Any, count: int) -> list[Data]:
        if self.is_list and len(data) != count:
            raise InputError(f"data must be a list of {count} data sets, as in the fit.")
        return list(map(arguments_of, data if self.is_list else [data]))

    def simulated(
        self, samples: Sequence[Sample], design: Arrays, simulator: Simulator
    ) -> dict[str, Any]:
        if is_traced(design) or any(sample.group.any() for sample in samples):
            raise InputError(
                "To simulate a likelihood of your own, ayujax needs its design as plain arrays, "
                "and no covariates from refit. Or give fit.solve data that you draw yourself."
            )
        given = self._data_sets(design["data"], len(samples)) if design else [None] * len(samples)
        found = []
        for part, (sample, data) in enumerate(zip(samples, given, strict=True)):
            model = jax.tree.map(
                lambda a: a[0] if eqx.is_array(a) else a, simulator.pieces[part][0]
            )
            found.append(_with_new_response(sample, data, model, simulator.words, part))
        return {"data": found if self.is_list else found[0]}


def _with_new_response(
    sample: Sample, design: Data | None, model: Model, words: Any, part: int
) -> Data:
    """Draw a new response, the last of the data. The design may leave that column out."""
    likelihood: Any = sample.likelihood
    if likelihood.extremes is None:
        raise InputError(
            "To simulate this fit, give it data whose last column is one response for each row. Or "
            "draw the data yourself, and give them to fit.solve."
        )
    if design is not None:
        columns = (a for a, old in zip(design, sample.rows, strict=False) if old is not None)
        usual = np.full(
            len(next(columns, sample.group)), np.quantile(sample.rows[-1], 0.5, method="lower")
        )
        sample = _with_data(sample, (*design[: len(sample.rows) - 1], usual))
        likelihood = sample.likelihood
    with jax.core.eval_context(), jax.enable_x64(True):
        law = likelihood.law(model, sample.rows, sample.rows[-1])
    response = law.draw(words, part, 1)[0].astype(jnp.result_type(sample.rows[-1]))
    return *eqx.combine(sample.rows, likelihood.constants)[:-1], response


def _with_data(sample: Sample, data: Data) -> Sample:
    """Put new data in a sample. Its columns may change their length, but other arrays may not."""
    likelihood: Any = sample.likelihood
    old = eqx.combine(sample.rows, likelihood.constants)
    wanted, given = (jax.tree.map(np.shape, each) for each in (old, data))
    if jax.tree.structure(data) == jax.tree.structure(old):  # type: ignore[operator]
        in_rows = jax.tree.map(lambda a: eqx.is_array(a) and a.shape[:1] == (len(sample),), old)
        rows, constants = eqx.partition(data, in_rows)
        count = next((np.shape(a)[:1] for a in jax.tree.leaves(rows)), (len(sample),))
        wanted = jax.tree.map(
            lambda a, row: count + a.shape[1:] if row else np.shape(a), old, in_rows
        )
        if count and given == wanted:
            likelihood = dataclasses.replace(likelihood, constants=constants)
            same = count == (len(sample),)
            if same or not sample.group.any():  # covariates belong to the rows that were fitted
                return Sample(likelihood, rows, sample.group if same else np.zeros(count, np.intp))
    raise InputError(
        f"data must be arranged as it was in the fit, with the shapes {wanted}, but it has "
        f"{given}. For many data sets, use jax.vmap."
    )


@in_float64("fitting the model")
def fit(
    model: M,
    log_likelihood: LogLikelihood | Sequence[LogLikelihood],
    data: Data | Sequence[Data] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Fixed = (),
    random: Sequence[str] = (),
    log_prior: Callable[[M], ArrayLike] | None = None,
    derived: Callable[[M], Mapping[str, ArrayLike]] | None = None,
) -> Fit[M]:
    """Fit any Equinox module by maximum likelihood, with random effects if it has them.

    Parameters are the module's floating-point leaves, named by their paths ("clock.eps"). The
    search starts from `model`, and from points scattered around it.

    Args:
        model: The module, which holds the starting values.
        log_likelihood: `log_likelihood(model, *data)` gives one value for each independent row.
            For several data sets, give a list of these and a list of their data: they add.
        data: Its arguments. For residuals and predictions the response must come last.
        bounds: (lower, upper) by name, with None for no limit. A parameter with one limit moves on
            a log scale. ayujax's own models keep their positive parameters positive.
        fixed: Names of parameters, entries ("z[0]") or whole submodules to leave as they are, or
            values by name.
        random: Names of the arrays in `model` that are random effects, such as the deviations of
            single fish or the states of a stock. They are integrated out of the likelihood by
            Laplace's approximation, which needs it to be smooth in them.
        log_prior: `log_prior(model)` gives the log density of the random effects, as a number or
            as an array that is summed. It is added to the log-likelihood. With no random effects
            it is a penalty on the parameters.
        derived: `derived(model)` gives a dictionary of other quantities to report with their
            standard errors, as in `lambda m: {"msy": m.r * m.K / 4}`. They may be arrays.

    Returns:
        A `Fit`. Its `model` holds the random effects at their most likely values. Those are also in
        `derived` and `standard_errors`, under names such as "states[0]".
    """
    effects, model, fixed = RandomLeaves.of(model, random, bounds or {}, fixed)
    spec = ModuleSpec.of(model, bounds or {}, fixed)
    start = _start_of(spec)
    samples = [_frozen(start, *each) for each in _data_sets(log_likelihood, data)]
    if log_prior is not None:
        samples[0] = _with_prior(samples[0], log_prior, start)
    quantities = None if derived is None else Derived.of(derived, start, spec.estimated())
    name, rows = type(model).__name__, len(samples[0])
    arguments = _OwnArguments(np.arange(rows), rows, is_list=not callable(log_likelihood))
    settings = {} if quantities is None else {"derived": quantities.keys}
    if effects is not None:
        return effects.fit(spec, samples, quantities, arguments, name, settings)
    spec = DerivedSpec.around(spec, quantities)
    (optimum,) = optima(plain_search(spec, samples, {}, {}, _count_of_starts(start, samples)))
    if not np.isfinite(optimum.log_likelihood):
        raise InputError(
            "The log-likelihood has no finite gradient at the starting model, or near it. Look "
            "for a root, power or logarithm of 0, or change the start."
        )
    optimum.arguments = arguments
    return optimum.fit(name, _status.concerns(optimum), settings=settings)


def _traced(start: Model, function: LogLikelihood, data: Data, where: str) -> Sample:
    now: Snapshot = snapshot(function, start, *data)
    return sample_of(now, data, np.shape(jax.eval_shape(lambda: now(start, *data))), where)


_solution_of = quick_program(solution_of)


@standard_promotion()
def solve(
    model: M,
    log_likelihood: LogLikelihood | Sequence[LogLikelihood],
    data: Data | Sequence[Data] = (),
    *,
    bounds: Bounds | None = None,
    fixed: Fixed = (),
    optimizer: "GradientTransformation | None" = None,
    starts: int | None = None,
) -> Solution[M]:
    """Fit any Equinox module as `fit` does, but as a pure JAX function.

    It works under `jit`, `vmap`, `grad` and `jvp`, in the caller's precision. Derivatives are in
    the data, the fixed values and whatever the log-likelihood closes over. A failure is flagged in
    the result, and raises no error. The other arguments are those of `fit`. For random effects,
    fit once with `fit`, and then use the result's `solve`.

    Args:
        optimizer: Any optax optimiser, in place of our Levenberg-Marquardt method.
        starts: How many points to search from: `model`, and others scattered around it. The default
            is that of `fit`, or 1 with an optimiser. If the likelihood has one peak, 1 is many
            times as fast.

    Returns:
        The estimates, their standard errors and a flag of convergence, as a pytree of arrays.
    """
    check_optimizer(optimizer)
    spec = ModuleSpec.of(model, bounds or {}, fixed)
    start = _start_of(spec)
    samples = [_traced(start, *each) for each in _data_sets(log_likelihood, data)]
    if starts is None:
        starts = _count_of_starts(start, samples) if optimizer is None else 1
    starts = whole_number("starts", starts, most=1000)
    if optimizer is not None and starts > 1:
        raise InputError("An optimizer takes one start. Drop starts, or use jax.vmap over models.")
    problem = SeparateProblem.plain(spec, samples, {})
    box, x = plain_box(spec.parameters(), {}, spec.held(), 1)
    tables = tuple(Table(sample.rows, sample.weights) for sample in samples)
    return _solution_of(
        PlainObjective(select(problem.coordinates, 0), problem.likelihoods, tables, False),
        select(box, 0),
        Method(scattered(box, x, starts)[0], problem.tolerance, False, optimizer),
        SampleSize(float(sum(map(len, samples))), None),
        spec,
        problem.reported,
    )._completed(spec)
