"""What a model's name, a kind of size and a set of fixed values amount to, and its search."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._jax._snapshot import calls_back
from ayujax.fitting._likelihood._sample import Sample
from ayujax.fitting._parameters._links import plain_box
from ayujax.fitting._parameters._modules import Bounds, declarations, leaves_of
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Values
from ayujax.fitting._result._optimum import optima
from ayujax.fitting._solve._problem import SeparateProblem
from ayujax.fitting._solve._search import Minima, SearchResult, continued, plain_search, search
from ayujax.growth._likelihood._normal import SPREADS, NormalSizes
from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._models._family import FamilySpec
from ayujax.growth._models._length import Saturating
from ayujax.growth._models._parameters import CurveSpec, OwnCurveSpec
from ayujax.growth._models._presets import PRESETS
from ayujax.growth._models._registry import CURVES
from ayujax.growth._prepare import _outliers
from ayujax.growth._prepare._data import by_least_squares
from ayujax.growth._solve._hints import FamilySpace, LineSpace, SearchPlan, in_the_box

_POSITIVE = {"Linf", "K", "m0", "asymptote", "sigma"}
_SYNONYMS = {"Linf": "asymptote", "asymptote": "Linf"}
_STARTS = 64
_COARSE_AGES = 96  # more ages than this are pooled until the last descent


def extent_of(sample: Sample) -> Extent:
    return sample.likelihood.extent(sample.table.rows)  # type: ignore[attr-defined]


def _pooled_ages(sample: Sample, extent: Extent) -> Sample:
    age = sample.rows.age
    group = sample.group
    place = (age - extent.first[group]) / extent.span[group] * (_COARSE_AGES - 1)
    bin_ = group * _COARSE_AGES + place.round().astype(int)
    middle = np.bincount(bin_, age) / np.maximum(np.bincount(bin_), 1)
    return dataclasses.replace(sample, rows=sample.rows._replace(age=middle[bin_]))


def hinted_search(plan: SearchPlan, spec: ModelSpec, sample: Sample, fixed: Values) -> SearchResult:
    problem = SeparateProblem(spec, (sample,), fixed, plan.space).concentrating()
    regions = plan.regions
    if sample.layout.first.shape[1] > _COARSE_AGES:
        coarse = dataclasses.replace(problem, samples=(_pooled_ages(sample, extent_of(sample)),))
        regions = search(coarse, plan.box, regions).by_region()
    found = search(problem, plan.box, regions)
    return dataclasses.replace(
        found, best=in_the_box(found.best), candidates=in_the_box(found.candidates)
    )


def starting_sample(sample: Sample) -> Sample:
    """Return the fish under the form of least squares that is nearest to their own likelihood.

    A constant CV is like a lognormal error, which also keeps the curve above 0. Student errors are
    like setting outliers aside.
    """
    sizes = cast(NormalSizes, sample.likelihood)
    plain = by_least_squares(sample)
    if sizes.spread == "cv":
        rows = plain.rows
        logs = rows._replace(value=np.log(rows.value), squares=rows.squares / rows.value**2)
        plain = dataclasses.replace(plain, likelihood=NormalSizes(log=True), rows=logs)
    if "nu" in sizes.names:
        suspect = _outliers.are_suspect(plain, _outliers.suspects_by_group(plain))
        return _outliers.discounted(plain, suspect)
    return plain


def continued_under(searched: SearchResult, sample: Sample, fixed: Values) -> SearchResult:
    """Go on from a search by least squares to the optimum of the sample's own likelihood."""
    sizes = cast(NormalSizes, sample.likelihood)
    if sizes.is_least_squares or not np.isfinite(searched.best.loss).all():
        return searched
    sigma = searched.problem.left_out(searched.best.loss)["sigma"]
    return continued(searched, sample, fixed, dict.fromkeys(SPREADS[sizes.spread], sigma))


@dataclass(frozen=True)
class Candidate:
    """One model that is to be fitted, with the values that it holds.

    `fixed` holds the user's values that it can honour, and `ignored` names the others.
    """

    name: str
    kind: str
    own: GrowthCurve | None = None
    bounds: Bounds = dataclasses.field(default_factory=dict)
    fixed: Values = dataclasses.field(default_factory=dict)
    ignored: tuple[str, ...] = ()

    @staticmethod
    def of(
        model: str | GrowthCurve, kind: str, fixed: Values, bounds: Bounds | None = None
    ) -> "Candidate":
        if isinstance(model, GrowthCurve):
            free = Candidate(type(model).__name__, kind, model, bounds or {})
        elif isinstance(model, str):
            check_choice("growth model", model, PRESETS | CURVES)
            free = Candidate(model, kind, None, bounds or {})
        else:
            raise InputError(
                "A growth model is a name, or an instance of a GrowthCurve subclass with your "
                f"starting values, not {model!r}."
            )
        kept, ignored = {}, []
        fixable = set(free.fixable)
        for name, value in fixed.items():
            name = (
                name if name in fixable or _SYNONYMS.get(name) not in fixable else _SYNONYMS[name]
            )
            if name in fixable:
                kept[name] = free._checked(name, value)
            elif free.held.get(name) != value:
                ignored.append(name)
        chosen = dataclasses.replace(free, fixed=kept, ignored=tuple(ignored))
        chosen._check()
        return chosen

    def for_groups(self, groups: Sequence[int]) -> "Candidate":
        """Return the same model for some of the groups, each of which may have its fixed values."""
        fixed = {name: v[groups] if np.size(v) > 1 else v for name, v in self.fixed.items()}
        return dataclasses.replace(self, fixed=fixed)

    def _checked(self, name: str, value: Any) -> Any:
        above = 0 if name in _POSITIVE and self.own is None else None
        at_least = 0 if name in "abdq" and self.in_family else None
        checked = np.asarray(
            parameter(f"The fixed {name}", value, above=above, at_least=at_least), float
        )
        return checked if checked.ndim else float(checked)

    def _check(self) -> None:
        fixed, held = self.fixed, self.held
        clashes = ("t0 L0", "ti L0", "m0 L0", "asymptote p", "asymptote q", "K p", "K q")
        for one, other in map(str.split, clashes if self.own is None else ()):
            if one in fixed and other in fixed:
                raise InputError(f"Fix {one} or {other}, not both.")
        for low, high in (("m0", "asymptote"), ("L0", "asymptote"), ("L0", "Linf")):
            if low in fixed and high in fixed and fixed[low] >= fixed[high]:
                raise InputError(f"The fixed {low} must be below the fixed {high}.")
        if not self.in_family:
            return
        if self.bounds:
            raise InputError(
                f"The {self.name} model of {self.kind} takes fixed values, but no bounds."
            )
        if not 0 <= held.get("a", 0) <= held.get("b", float("inf")):
            raise InputError(f"The exponents of {self.name} must satisfy 0 <= a <= b.")
        if {"a", "b", "d"} <= held.keys() and abs(held["b"] - held["a"] - held["d"]) > 1e-12:
            raise InputError("d is b - a. Fix at most two of a, b and d.")

    @property
    def in_family(self) -> bool:
        """Whether it is reported in the Pütter equation's parameters."""
        as_length = self.kind == "length" and self.name in CURVES
        return self.own is None and self.name in PRESETS and not as_length

    @property
    def is_standard(self) -> bool:
        """Whether it is one of the family, in any parameters."""
        return self.own is None and self.name in PRESETS

    @functools.cached_property
    def fixable(self) -> tuple[str, ...]:
        if self.own is not None:
            names = [
                name for leaf in leaves_of(self.own, {}, ()) for name in (leaf.name, *leaf.names)
            ]
            return (*dict.fromkeys(names), "sigma")
        if not self.in_family:
            curve = CURVES[self.name]
            return (*declarations(curve), *["L0"] * issubclass(curve, Saturating), "sigma")
        a, b, _, bounded = PRESETS[self.name]
        names = ["a"] * (a is None) + ["b"] * (bounded and b is None)
        names += ["d"] * (bounded and None in (a, b) and self.name != "generalised-gompertz")
        names += ["p", "m0", *["q", "asymptote", "K"] * bounded, *["L0"] * (self.kind == "length")]
        return (*names, "sigma")

    @functools.cached_property
    def held(self) -> dict[str, Any]:
        """Return each value that the search does not move, whether the model or a user set it."""
        if not self.is_standard:
            return dict(self.fixed)
        as_line = self.name == "von-bertalanffy" and not self.in_family
        preset = PRESETS["bounded-exponential" if as_line else self.name]
        held = {k: float(v) for k, v in zip("abd", preset, strict=False) if v is not None}
        held |= ({} if preset.bounded else {"q": 0.0}) | dict(self.fixed)
        if "a" in held and "b" in held:
            held.setdefault("d", held["b"] - held["a"])
        elif "a" in held and "d" in held:
            held["b"] = held["a"] + held["d"]
        elif "b" in held and "d" in held:
            held["a"] = held["b"] - held["d"]
        if held.get("q") == 0:
            held = {name: value for name, value in held.items() if name not in ("b", "d")}
            held |= {"b": held["a"]} if "a" in held else {}
        return held

    def _own_spec(self, curve: GrowthCurve, extent: Extent) -> OwnCurveSpec:
        if "sigma" in self.fixable[:-1]:
            raise InputError("The fit calls its error sigma. Give the curve's field another name.")
        fixed = {name: value for name, value in self.fixed.items() if name != "sigma"}
        spec = OwnCurveSpec.of(curve, self.bounds, fixed, extent=extent)
        start = spec.build({p.name: p.typical for p in spec.parameters()})
        ages = np.array([extent.first[0], extent.last[0]])

        def sizes() -> None:
            if np.shape(start(ages)) != ages.shape:
                raise InputError("The curve must give one size for each of an array of ages.")

        return dataclasses.replace(spec, raises=calls_back(sizes))

    def solve(self, sample: Sample, fixed_errors: Values | None = None) -> SearchResult:
        """Search for the best curve. `fixed_errors` holds values of the likelihood's own."""
        found = self._solve(start := starting_sample(sample))
        if "nu" in cast(NormalSizes, sample.likelihood).names:
            # Least squares bends to a stray oldest fish, which Student's law may do better to pass.
            oldest = start.rows.age == extent_of(start).last[start.group]
            other = self._solve(_outliers.discounted(start, oldest))
            both = Minima.join([found.candidates, other.candidates])
            found = dataclasses.replace(found, candidates=both)
        return continued_under(found, sample, fixed_errors or {})

    def _solve(self, sample: Sample) -> SearchResult:
        extent = extent_of(sample)
        fixed = self.fixed
        if self.own is not None:
            fixed_errors = {name: value for name, value in fixed.items() if name == "sigma"}
            spec = self._own_spec(self.own, extent)
            return plain_search(
                spec, [sample], fixed_errors, {}, 8 if spec.raises else _STARTS // 2
            )
        if self.in_family:
            return self._solve_in_family(sample, extent)
        limits = tuple((name, *ends) for name, ends in self.bounds.items())
        return self._solve_curve(CurveSpec(CURVES[self.name], extent, limits), sample)

    def _solve_curve(self, spec: CurveSpec, sample: Sample) -> SearchResult:
        extent, fixed = spec.extent, self.fixed
        if not self.is_standard or self.bounds or fixed.keys() - {"d"}:
            return plain_search(spec, [sample], fixed, {}, _STARTS)
        if self.name == "von-bertalanffy":
            return hinted_search(LineSpace.plan(extent), spec, sample, fixed)
        plain_box(spec.parameters(), {}, fixed, len(extent.first))  # which checks their range
        held = {"a": 1.0, "d": self.held["d"]} if "d" in self.held else {"a": 1.0}
        return hinted_search(FamilySpace.plan(extent, held, least_gap=-1), spec, sample, fixed)

    def _solve_in_family(self, sample: Sample, extent: Extent) -> SearchResult:
        held = self.held
        spec = FamilySpec.of(extent, held)
        unbounded = {"q": 0.0} if held.get("q") == 0 else {}
        hinted = {
            name: value for name, value in held.items() if name in FamilySpace.holds
        } | unbounded
        fixed = {name: value for name, value in self.fixed.items() if name not in hinted}
        found = hinted_search(
            FamilySpace.plan(extent, hinted), FamilySpec.of(extent, hinted), sample, {}
        )
        if not fixed:
            return found
        starts: list[Mapping[str, Any]] = [
            {**o.values, **o.spec.start(o.values)} for o in optima(found)
        ]
        start = {name: np.hstack([each[name] for each in starts]) for name in starts[0]}
        return plain_search(spec, [sample], fixed, start, _STARTS // 2)
