"""Several curves, fitted to every group of a sample and checked."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ayujax._base._errors import InputError, unknown
from ayujax._jax._threads import on_cores
from ayujax.fitting._inference._refit import Covariates, refitted
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._modules import Bounds
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._result._statistics import group_by_group
from ayujax.growth._describe import _assumptions
from ayujax.growth._describe._assumptions import FittedRows, RowLabels
from ayujax.growth._describe._result import classes_of, describe
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._prepare import _outliers
from ayujax.growth._prepare._data import GroupedRows, SamplingDesign, by_least_squares
from ayujax.growth._solve._search import Candidate

Warnings = Sequence[Sequence[Concern]]  # by group


def models_of(
    names: Sequence[Any], kind: str, fixed: Mapping[str, float], bounds: Bounds
) -> list[Candidate]:
    if isinstance(names, str | GrowthCurve) or not names:
        raise InputError("models must be a list of one or more model names or curves.")
    distinct = {name if isinstance(name, str) else id(name): name for name in names}.values()
    models = [Candidate.of(name, kind, fixed) for name in distinct]
    fixable = dict.fromkeys(name for model in models for name in model.fixable)
    for name in (*fixed, *bounds):
        if all(
            name in model.ignored if name in fixed else name not in model.fixable
            for model in models
        ):
            listed = " or ".join(model.name for model in models)
            raise unknown(f"free parameter of {listed} ({kind}) named", name, fixable)
    own = ({name: ends for name, ends in bounds.items() if name in m.fixable} for m in models)
    return [
        Candidate.of(name, kind, fixed, limits) for name, limits in zip(distinct, own, strict=True)
    ]


@dataclass(frozen=True)
class Comparison:
    """One sample of fish, and the options under which rival curves are fitted to it.

    `fixed_errors` holds the fixed values of a likelihood that is not least squares.
    """

    models: Sequence[Candidate]
    sampling: SamplingDesign
    groups: GroupedRows
    sample: Sample
    fixed_errors: Values
    covariates: Covariates
    places: RowLabels
    remarks: Sequence[Concern]

    @functools.cached_property
    def _plain(self) -> Sample:
        return by_least_squares(self.sample)

    @functools.cached_property
    def _suspects(self) -> list[list[_outliers.SuspectRows]]:
        return _outliers.suspects_by_group(self.sample)

    def _optima(self, model: Candidate) -> tuple[Candidate, list[Optimum]]:
        searched = model.solve(self.sample, self.fixed_errors)
        if np.isfinite(searched.best.loss).all():
            return model, optima(searched)
        if model.fixed and len(self.models) > 1:
            ignored = (*model.ignored, *model.fixed)
            return self._optima(dataclasses.replace(model, fixed={}, ignored=ignored))
        values = {name: float(value) for name, value in model.fixed.items()}
        which = f"with the fixed values {values}" if values else "near the starting values"
        raise InputError(
            f"No {model.name} curve {which} gives a positive, finite size, and a finite gradient, "
            "at every age. Change them."
        )

    def _outlier_warnings(self, model: Candidate, whole: Sequence[Optimum]) -> Warnings:
        """Warn of each group's suspect rows, by fitting one model again without them."""
        if not any(self._suspects):
            return [[] for _ in whole]
        clean = model.solve(_outliers.discounted(self.sample, self._suspects), self.fixed_errors)
        words = "age", self.sampling.kind
        pairs = zip(whole, optima(clean), strict=True)
        return [
            list(_assumptions.outlier_concerns(own, self.places, words, model.name, pair))
            if own
            else []
            for own, pair in zip(self._suspects, pairs, strict=True)
        ]

    def _quota_warnings(self, group: int) -> list[Concern]:
        rows = self.sample.rows_of(group)
        value = self.sample.rows.value[rows]
        if self.sampling.stratified is not None or (self.sample.rows.fish[rows] != 1).any():
            return []
        size = np.exp(value) if self.sampling.log else value
        return list(_assumptions.quota_concerns(size, self.sample.weights[rows]))

    def _with_covariates(self, optimum: Optimum) -> Optimum:
        rows = self.groups.rows_of(optimum.group)

        def own(column: Any) -> Any:
            return column.iloc[rows] if hasattr(column, "iloc") else np.asanyarray(column)[rows]

        columns = {
            name: {label: own(column) for label, column in named.items()}
            for name, named in self.covariates.items()
        }
        return refitted(optimum, {}, columns)

    def _fits(
        self, model: Candidate, found: Sequence[Optimum], outlying: Warnings, quotas: Warnings
    ) -> list[Fit[GrowthCurve]]:
        settings = self.sampling.settings(self.sample.likelihood)  # type: ignore[arg-type]
        if self.covariates:
            settings["covariates"] = {name: list(c) for name, c in self.covariates.items()}
        every = None if self.covariates else FittedRows.of(found[0].searched)
        fits = []
        for group, (label, optimum) in enumerate(zip(self.groups.labels, found, strict=True)):
            rows = self.sample.rows_of(group)
            optimum.arguments = self.groups.arguments(rows)
            sound = ~np.isin(rows, [row for each in self._suspects[group] for row in each.rows])
            if every is None:
                optimum = self._with_covariates(optimum)
                fitted = select(FittedRows.of(optimum.searched), sound)
            else:
                fitted = select(every, rows[sound])
            remarks = [*quotas[group], *self.remarks]
            # Outliers that matter to least squares would set off the other checks too.
            if self.sampling.student or not outlying[group]:
                remarks += _assumptions.assumption_concerns(optimum, fitted, self.sampling.kind)
            classes = classes_of(self._plain, group)
            fits.append(
                describe(model, optimum, classes, label, settings, outlying[group], remarks)
            )
        return fits

    def fits(self) -> list[Fit[GrowthCurve]]:
        each = on_cores if len(self.models) > 1 else map
        solved = list(each(self._optima, self.models))
        usual = (pair for pair in solved if pair[0].name == "von-bertalanffy")
        outlying = self._outlier_warnings(*next(usual, solved[0]))
        quotas = [self._quota_warnings(group) for group in range(len(outlying))]
        by_model = each(lambda pair: self._fits(pair[0], pair[1], outlying, quotas), solved)
        return group_by_group(list(by_model))
