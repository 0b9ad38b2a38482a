"""The result of every fit."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from ayujax._base._errors import InputError
from ayujax._base._hooks import Displayed
from ayujax._base._text import aligned, listed, measured, number
from ayujax._jax._promotion import standard_promotion
from ayujax._jax._random_keys import Key
from ayujax.fitting._parameters._spec import Ranges
from ayujax.fitting._result._concern import Concern, Status, matching, messages
from ayujax.fitting._result._estimation import Estimation
from ayujax.fitting._solve._pure import Solution

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from optax import GradientTransformation
    from pandas import DataFrame

M = TypeVar("M")
A = TypeVar("A")
_MOST_DERIVED_SHOWN = 20


class Scales(NamedTuple):
    """What Wald intervals need: which quantities are positive, Student's ν, and any limits."""

    positive: frozenset[str]
    freedom: float = math.inf
    ranges: Ranges = {}  # noqa: RUF012


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Displayed, Generic[M]):
    """A fitted model, its uncertainty, and whether to trust it.

    Attributes:
        name: The name of the model, such as "gompertz".
        model: The fitted module, ready to evaluate, simulate or differentiate.
        status: "ok", or the worst of "edge" (the optimum is on a limit of the model),
            "unidentified" (the data cannot determine a parameter), "too-few-data" and
            "not-converged". `warnings` explains each in words.
        concerns: The same findings for programs: a code with its numbers for each of `warnings`,
            in the same order.
        parameters: Estimates, in the units of the data.
        derived: Quantities that follow from the parameters, such as an asymptote, and any
            random effects.
        standard_errors: Of both. 0 for a fixed parameter; NaN where `warnings` says none exists.
        covariance: Of `parameters`, in their order. Empty if it was not estimated.
        statistics: Measures of fit such as "log_likelihood" and "aicc". NaN where undefined.
        n: The number of observations used.
        group: The label of the rows fitted, when the data were split.
        settings: The choices that define the fit, such as the error model.
        history: The loss at each step of a calibration, or each trial of a fit by simulation.
        ensemble: Models drawn from the fit's uncertainty, stacked on a first axis. The command
            line saves them with --bayes or a bootstrap, for `ayujax harvest`.
    """

    name: str
    model: M
    status: Status
    warnings: tuple[str, ...]
    concerns: tuple[Concern, ...] = ()
    parameters: Mapping[str, float]
    derived: Mapping[str, float] = field(default_factory=dict)
    standard_errors: Mapping[str, float]
    covariance: np.ndarray
    statistics: Mapping[str, float]
    n: int
    group: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    history: np.ndarray = field(default_factory=lambda: np.empty(0))
    ensemble: M | None = None
    _scales: Scales | None = None
    _estimation: Estimation | None = None  # the data and the likelihood, which are not saved
    _file: Path | None = None  # the file that it was loaded from, which a report must not replace

    def __post_init__(self) -> None:
        if messages(self.concerns) != self.warnings:  # The caller gave or replaced the warnings.
            object.__setattr__(self, "concerns", matching(self.warnings, self.concerns))

    def model_at(self, **covariates: Any) -> M:
        """Return the model of a fit with covariates at these values of them, given by name."""
        return estimation_of(self).model_at(covariates)

    def solve(
        self,
        *,
        row_weights: "ArrayLike | None" = None,
        optimizer: "GradientTransformation | None" = None,
        **arrays: Any,
    ) -> Solution[M]:
        """Fit the same model to other observations, as a pure JAX function of them.

        The search starts from this fit's estimate, and keeps its options, groups and bins. It
        checks no assumption, and flags a failure where `fit` would raise an error. It works under
        `jit`, `vmap`, `grad` and `jvp`, in the caller's precision.

        Args:
            row_weights: How many times each row counts, with the shape (rows,). Minus the
                derivative in a row's weight is, to first order, the effect of leaving that row out.
            optimizer: Any optax optimiser, in place of our Levenberg-Marquardt method.
            arrays: Any array arguments of the call that made this fit, such as `size` and `age` for
                growth, or `data` for a model of your own. The rest stay as they were fitted.

        Returns:
            The estimates, their standard errors and a flag of convergence, as a pytree of arrays.
        """
        with standard_promotion():
            return estimation_of(self).solve(arrays, row_weights, optimizer)

    def simulate(self, key: Key, **design: Any) -> dict[str, Any]:
        """Draw new data from the fitted model, as they were sampled. It is a pure JAX function.

        Args:
            key: A JAX key, or an integer seed.
            design: Other values, in any number, for the arrays that are not drawn, such as `age`.

        Returns:
            The new arrays by name. They are arguments for `solve`, so
            `fit.solve(**fit.simulate(key))` is one trial of a simulation study.
        """
        with standard_promotion():
            return estimation_of(self).simulate(key, design)

    def to_frame(self) -> "DataFrame":
        """Return a row for each quantity and its error. The frames of several fits concatenate."""
        import pandas as pd

        values = {**self.parameters, **self.derived}
        errors = [self.standard_errors.get(name, math.nan) for name in values]
        numbers = {"estimate": list(values.values()), "standard_error": errors}
        frame = pd.DataFrame(numbers, pd.Index(values, name="quantity"), dtype=float)
        frame = frame * math.nan if self.status == "not-converged" else frame
        return frame.assign(model=self.name, group=self.group, status=self.status)

    def summary(self) -> str:
        """Return the fit as readable text."""
        where = "" if self.group is None else f", group {self.group}"
        used = f"{self.n:,} observations, " if self.n else ""  # calibrate cannot count them
        lines = [f"{self.name}{where}: {used}status {self.status}"]
        lines += [f"Warning: {warning}" for warning in self.warnings]
        if self.status != "not-converged":
            rows, others = [], dict(self.statistics)
            long = len(self.derived) > _MOST_DERIVED_SHOWN  # as random effects can be
            shown = {name: v for name, v in self.derived.items() if not (long and "[" in name)}
            for name, value in {**self.parameters, **shown}.items():
                error = self.standard_errors.get(name, math.nan)
                rows.append([name, measured(value, error), describe_error(error)])
                if (noise := others.pop(f"simulation_error[{name}]", None)) is not None:
                    rows[-1][1:] = measured(value, noise), rows[-1][2], measured(noise, noise)
            header = ["", "estimate", "std. error"]
            header += ["simulation error"] * (len(others) < len(self.statistics))
            measures = [[name, number(value, 7)] for name, value in others.items()]
            lines += ["", aligned([header, *rows])]
            if hidden := [name for name in self.derived if name not in shown]:
                lines.append(f"{listed(hidden, 2)} are in derived and in to_frame().")
            lines += ["", aligned(measures)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def estimation_of(fit: Fit) -> Estimation:
    """Return what a converged fit keeps of its data, or explain why it has nothing to work from."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, not a {type(fit).__name__}.")
    if fit.status == "not-converged":
        raise InputError(
            f"The {fit.name} fit did not converge, so it has no estimate to work from."
        )
    if fit._estimation is None:
        raise InputError(
            "This needs the fit's data and likelihood, which a saved or calibrated fit does not "
            "hold. Fit the data again (your own model with fitting.fit), or use Wald intervals."
        )
    return fit._estimation


def arguments_of(fit: Fit, kind: type[A]) -> A:
    """Return what a fit keeps of the call that made it, which must be a call of this kind."""
    if not isinstance(found := getattr(fit._estimation, "arguments", None), kind):
        raise InputError(
            "This needs a fit of the right family that still holds its data. Fit the data again."
        )
    return found


def with_concerns(fit: Fit[M], concerns: Iterable[Concern]) -> Fit[M]:
    """Give a fit these concerns, in this order. They may differ from its own only in remarks."""
    concerns = tuple(concerns)
    return dataclasses.replace(fit, concerns=concerns, warnings=messages(concerns))


def carried_over(fit: Fit, stage: Literal["alone", "before-refit"]) -> Iterator[Concern]:
    """Yield the remarks on a sound fit, for a later fit of the same data that makes no checks."""
    label = {"alone": "Fitted alone", "before-refit": "Before the refit"}[stage]
    for each in fit.concerns if fit.status == "ok" else ():
        numbers = {**each.numbers, "earlier_fit": stage}
        yield Concern(each.code, each.status, numbers, f"{label}: {each.message}")


def kept_settings(fit: Fit) -> dict[str, Any]:
    """Return the settings that still hold for a later fit of the same data, which has no rivals."""
    return {name: value for name, value in fit.settings.items() if name != "rival_estimates"}


def describe_error(error: float) -> str:
    return "fixed" if error == 0 else measured(error, error)
