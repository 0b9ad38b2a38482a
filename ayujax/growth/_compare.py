"""Several curves, fitted to every group of a sample and checked."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ayujax._base._errors import InputError, unknown
from ayujax._jax._threads import on_cores
from ayujax.fitting._inference._influence import Dropped, GroupRows, RowCheck, moves
from ayujax.fitting._inference._refit import Covariates, covariate_settings, refitted
from ayujax.fitting._likelihood._sample import Sample, select
from ayujax.fitting._parameters._modules import Bounds
from ayujax.fitting._parameters._spec import Values
from ayujax.fitting._result._concern import Concern
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import Optimum, optima
from ayujax.fitting._result._outlying import Suspects, with_outliers
from ayujax.fitting._result._rivals import group_by_group
from ayujax.fitting._solve._joint import typical
from ayujax.growth import _plus_group
from ayujax.growth._describe._assumptions import FittedRows, assumption_concerns, with_advice
from ayujax.growth._describe._quotas import quota_concerns
from ayujax.growth._describe._result import classes_of, describe, row_advice
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._prepare import _outliers
from ayujax.growth._prepare._data import GroupedRows, SamplingDesign, by_least_squares
from ayujax.growth._solve._search import Candidate

Warnings = Sequence[Sequence[Concern]]  # by group
_ASYMPTOTES = "Linf", "asymptote"


def _answers(optimum: Optimum) -> list[str]:
    """Name the quantities of a growth fit that people quote."""
    level = (typical(name, optimum.errors) for name in (*_ASYMPTOTES, "K"))
    slopes = (name for name in optimum.estimated if ":" in name)
    return [name for name in (*level, *slopes) if optimum.errors.get(name, 0) != 0]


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
    remarks: Sequence[Concern]

    @functools.cached_property
    def _plain(self) -> Sample:
        return by_least_squares(self.sample)

    @functools.cached_property
    def _suspects(self) -> list[list[Suspects]]:
        return _outliers.suspects_by_group(self.sample)

    def _optima(self, model: Candidate) -> tuple[Candidate, list[Optimum]]:
        searched = model.solve(self.sample, self.fixed_errors)
        if np.isfinite(searched.best.loss).all():
            found = optima(searched)
            for group, optimum in enumerate(found):
                optimum.arguments = self.groups.arguments(self.sample.rows_of(group))
            return model, list(map(self._with_covariates, found)) if self.covariates else found
        if model.fixed and len(self.models) > 1:
            ignored = (*model.ignored, *model.fixed)
            return self._optima(dataclasses.replace(model, fixed={}, ignored=ignored))
        values = {name: float(value) for name, value in model.fixed.items()}
        which = f"with the fixed values {values}" if values else "near the starting values"
        raise InputError(
            f"No {model.name} curve {which} gives a positive, finite size, and a finite gradient, "
            "at every age. Change them."
        )

    def _without(self, model: Candidate, dropped: Dropped) -> list[Optimum]:
        """Fit a model afresh to some groups, without some of their rows."""
        sample = self.sample.without(dropped)
        if (np.count_nonzero(by_least_squares(sample).table.weights, axis=1) < 2).any():
            raise InputError("The other fish are all of one age.")
        source = self.groups.source[self.sample.kept_rows(dropped)]
        groups = self.groups._replace(source=source, group=sample.group)
        model = model.for_groups(list(dropped))
        return dataclasses.replace(self, groups=groups, sample=sample)._optima(model)[1]

    def _outlier_warnings(self, model: Candidate, whole: Sequence[Optimum]) -> dict[int, Concern]:
        check = RowCheck(
            model.name,
            functools.partial(self._without, model),
            _answers(whole[0]),
            ("age", self.sampling.kind),
            *row_advice(self.sampling),
        )
        sources = (self.groups.source[self.sample.rows_of(group)] for group in range(len(whole)))
        return check.concerns(dict(enumerate(map(GroupRows, whole, sources, self._suspects))))

    def _plus_group_warnings(self, model: Candidate, whole: Sequence[Optimum]) -> Warnings:
        """Warn of what looks like a plus group, if fitting it as one changes an answer."""
        warnings: list[list[Concern]] = [[] for _ in whole]
        if self.sampling.plus_group or not (piled := _plus_group.piled_up(self._plain)):
            return warnings
        groups, sample = _plus_group.at_effective_age(self.groups, self.sample, self.sampling.kind)
        _, tried = dataclasses.replace(self, groups=groups, sample=sample)._optima(model)
        for group, counts in piled.items():
            pair, names = (whole[group], tried[group]), _answers(whole[group])
            if tried[group].converged and any(moves(*pair, name) for name in names):
                given, pooled = ({name: each.values[name] for name in names} for each in pair)
                oldest = self.sample.rows.age.max()
                warnings[group].append(
                    _plus_group.looks_like_plus_group(oldest, *counts, model.name, given, pooled)
                )
        return warnings

    def _quota_warnings(self, group: int) -> list[Concern]:
        rows = self.sample.rows_of(group)
        value = self.sample.rows.value[rows]
        if self.sampling.stratified is not None or (self.sample.rows.fish[rows] != 1).any():
            return []
        size = np.exp(value) if self.sampling.log else value
        return list(quota_concerns(size, self.sample.weights[rows]))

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
        self,
        model: Candidate,
        found: Sequence[Optimum],
        outlying: Mapping[int, Concern],
        of_sampling: Warnings,
    ) -> list[Fit[GrowthCurve]]:
        settings = self.sampling.settings(self.sample.likelihood)  # type: ignore[arg-type]
        every = None if self.covariates else FittedRows.of(found[0].searched)
        sound = ~_outliers.are_suspect(self.sample, self._suspects)
        fits = []
        for group, (label, optimum) in enumerate(zip(self.groups.labels, found, strict=True)):
            rows = self.sample.rows_of(group)
            if every is None:
                settings |= covariate_settings(optimum, self.covariates)
                fitted = select(FittedRows.of(optimum.searched), sound[rows])
            else:
                fitted = select(every, rows[sound[rows]])
            remarks = [*of_sampling[group], *self.remarks]
            # Errors that matter to least squares would set off the other checks too.
            if self.sampling.student or not (group in outlying and self._suspects[group]):
                remarks += assumption_concerns(optimum, fitted, self.sampling.kind)
            fit = describe(model, optimum, classes_of(self._plain, group), label, settings, remarks)
            fits.append(with_outliers(fit, outlying.get(group)))
        return fits

    def fits(self) -> list[Fit[GrowthCurve]]:
        each = on_cores if len(self.models) > 1 else map
        solved = list(each(self._optima, self.models))
        usual = next((pair for pair in solved if pair[0].name == "von-bertalanffy"), solved[0])
        outlying = self._outlier_warnings(*usual)
        of_sampling = [
            [*own, *self._quota_warnings(group)]
            for group, own in enumerate(self._plus_group_warnings(*usual))
        ]
        by_model = each(lambda pair: self._fits(pair[0], pair[1], outlying, of_sampling), solved)
        groups = zip(*by_model, strict=True)
        advised = ([with_advice(fit, rivals) for fit in rivals] for rivals in groups)
        return group_by_group(list(zip(*advised, strict=True)), _ASYMPTOTES)
