"""Draws from a fit's uncertainty, and the intervals and bands that they give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from ayujax._base._checks import parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._base._text import aligned, measured
from ayujax._base._types import Labels, Model, Models
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import for_each, program
from ayujax._jax._random_keys import Key, generator
from ayujax.fitting._likelihood._base import Likelihood
from ayujax.fitting._likelihood._own import UserLikelihood
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result._fit import Fit, estimation_of
from ayujax.fitting._result._optimum import Optimum

if TYPE_CHECKING:
    from pandas import DataFrame


class Interval(NamedTuple):
    """The ends of an interval. An infinite end means that the data set no limit on that side."""

    lower: Any
    upper: Any


class Intervals(dict[str, Interval]):
    """An interval for each quantity, by its name."""

    def to_frame(self) -> "DataFrame":
        """Return a row for each quantity, with the columns lower and upper."""
        import pandas as pd

        index = pd.Index(self, name="quantity")
        return pd.DataFrame(list(self.values()), index, list(Interval._fields))


def central(samples: Any, level: float) -> Interval:
    """Return the central interval over the first axis. Its ends are draws, and may be infinite."""
    tail = (1 - float(parameter("level", level, above=0, below=1))) / 2
    ends = np.quantile(np.asarray(samples), [tail, 1 - tail], axis=0, method="closest_observation")
    return Interval(*(end if end.ndim else float(end) for end in ends))


def simulated(
    sample: Callable[..., Any], models: Models, rng: np.random.Generator, *args: Any
) -> Any:
    """Call `sample(model, key, *args)` for each of the stacked models, with a key of its own."""
    keys = rng.integers(
        2**32, size=(len(jax.tree.leaves(eqx.filter(models, eqx.is_array))[0]), 2), dtype=np.uint32
    )
    return np.asarray(for_each(_with_key, (models, keys), sample, *args))


def _with_key(pair: tuple[Any, Any], sample: Callable[..., Any], *args: Any) -> Any:
    return sample(*pair, *args)


@program
def curve_of(model: Model, likelihood: Likelihood, at: Any) -> Any:
    return likelihood.curve(model, at)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Draws:
    """Bootstrap refits, or draws from a posterior.

    Attributes:
        values: Each parameter and derived quantity, with one entry per draw.
        models: The models, as one module whose leaves have the draws on their first axis.
        failed: Refits that did not converge. They are counted here and left out of the rest.
        method: What was done, in words.
        warnings: Reasons not to trust the draws, and then the fit's own.
    """

    values: Mapping[str, np.ndarray]
    models: Models
    method: str
    failed: int = 0
    warnings: tuple[str, ...] = ()
    _name: str
    _likelihood: Likelihood
    _all: Values

    def __len__(self) -> int:
        return len(next(iter(self._all.values())))

    def intervals(self, level: float = 0.95) -> Intervals:
        """Return the central interval of every quantity, which holds the share `level` of draws."""
        return Intervals({name: central(draws, level) for name, draws in self.values.items()})

    def to_frame(self) -> "DataFrame":
        """Return a row for each draw, and a column for each quantity."""
        import pandas as pd

        return pd.DataFrame({name: np.asarray(draws) for name, draws in self.values.items()})

    @in_float64("finding an interval from the draws")
    def interval_of(self, function: Callable[[Any], Any], level: float = 0.95) -> Interval:
        """Return the interval of a JAX function of the model, such as `lambda m: m.age_at(50)`.

        Args:
            function: It takes one model, and returns a number or an array. Each limit has that
                shape.
            level: The share of samples in which an interval should hold the truth.
        """
        return central(for_each(function, self.models), level)

    @in_float64("evaluating the curve of each draw")
    def curves(self, at: ArrayLike) -> np.ndarray:
        """Return each draw's curve at these times: the mean, or for lognormal growth the median."""
        times = np.atleast_1d(parameter("at", at))
        return np.asarray(for_each(curve_of, self.models, self._likelihood, times))

    @in_float64("finding a confidence band")
    def band(
        self, at: ArrayLike, level: float = 0.95, *, prediction: bool = False, key: Key = 0
    ) -> Interval:
        """Return pointwise limits of the curve, or with `prediction` of a new observation.

        Args:
            at: The ages or times at which to evaluate the curve, in the unit of the data, with the
                shape (points,).
            level: The share of samples in which an interval should hold the truth.
            prediction: Whether to add the scatter of single observations.
            key: A JAX key or an integer seed, from which that scatter is drawn.
        """
        times = np.atleast_1d(parameter("at", at))
        if not prediction:
            return central(self.curves(times), level)
        order = np.argsort(times)
        new = self._likelihood.draw(self.models, self._all, times[order], generator(key))
        return central(np.asarray(new).reshape(-1, len(times))[:, np.argsort(order)], level)

    def summary(self) -> str:
        """Return a table of the draws as text, with a row for each quantity."""
        rows = []
        for name, (lower, upper) in self.intervals().items():
            shown = float(np.median(self.values[name])), lower, upper
            rows.append([name, *(measured(value, (upper - lower) / 4) for value in shown)])
        table = aligned([["", "median", "2.5%", "97.5%"], *rows])
        return "\n".join(
            [
                f"{self._name}: {self.method}",
                "",
                table,
                *(f"Warning: {w}" for w in self.warnings),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()


def varying(fit: Fit, values: Values) -> dict[str, np.ndarray]:
    """Select the fit's own quantities that exist and are not fixed."""
    reported = {**fit.parameters, **fit.derived}
    names = (n for n, v in reported.items() if fit.standard_errors[n] != 0 and not np.isnan(v))
    return {name: values[name] for name in names if name in values}


@in_float64("bootstrapping")
def bootstrap(fit: Fit, *, draws: int | None = None, key: Key = 0, cluster: Labels = None) -> Draws:
    """Refit resampled data, as one batch.

    What is resampled follows the data: fish for growth and individuals, days for migration, and
    for a cohort days if they differ by more than their fish explain, or else fish. Several data
    sets are resampled apart.

    Args:
        fit: Any fit that still has its data, which a loaded one does not.
        draws: The number of refits. By default it is 1,000, or 200 for individual growth.
        key: A JAX key, or an integer seed.
        cluster: A label for each row of the data, such as its haul. Whole clusters are then
            resampled.

    Returns:
        The refitted models and their quantities, which give intervals and bands.
    """
    estimation = estimation_of(fit)
    count = whole_number(
        "draws", draws or estimation.likelihood.hints.draws, least=20, most=100_000
    )
    refits = estimation.bootstrap(generator(key, 2), count, cluster)
    failed = int(count - refits.converged.sum())
    if failed > count / 2:
        raise InputError(
            f"{failed:,} of {count:,} refits failed. These data are too few to resample."
        )
    values = {name: column[refits.converged] for name, column in refits.values.items()}
    shown = varying(fit, values)
    for name in shown.keys() & refits.runaway.keys():  # a limit of the search stands for none
        sign = refits.runaway[name][refits.converged]
        floor = 0 if fit._scales and name in fit._scales.positive else -np.inf
        ends = fit._scales.ranges.get(name, (floor, np.inf)) if fit._scales else (floor, np.inf)
        shown[name] = np.select([sign < 0, sign > 0], ends, shown[name])
    lost = f"{failed:,} of {count:,} refits did not converge and are left out."
    warnings = [lost + " The intervals may be too narrow." * (failed > count / 50)] * (failed > 0)
    if cluster is None and isinstance(estimation, Optimum):
        for sample in estimation.problem.samples:
            if isinstance(sample.likelihood, UserLikelihood):
                found = sample.likelihood.bootstrap_warnings(fit.model, sample.rows)
                warnings += [warning for warning in found if warning not in warnings]
    if fit.status == "too-few-data":
        warnings.append("With so few data, refits stay near the fit, and understate the doubt.")
    return Draws(
        values=shown,
        models=estimation.spec.build(values),
        method=f"{count:,} bootstrap refits, resampling {refits.unit}",
        failed=failed,
        warnings=(*warnings, *fit.warnings),
        _name=fit.name,
        _likelihood=estimation.likelihood,
        _all=values,
    )
