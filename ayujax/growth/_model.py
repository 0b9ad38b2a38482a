"""What a model name, a kind of size and a set of fixed values amount to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ayujax._checks import parameter
from ayujax._errors import InputError, check_choice
from ayujax.growth._curve import GrowthCurve
from ayujax.growth._length import Gompertz, Logistic, Richards, VonBertalanffy
from ayujax.growth._presets import PRESETS, Preset
from ayujax.growth._putter import Putter

_FIELD_CURVES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "von-bertalanffy": (VonBertalanffy, ("Linf", "K", "t0")),
    "gompertz": (Gompertz, ("Linf", "K", "ti")),
    "logistic": (Logistic, ("Linf", "K", "ti")),
    "richards": (Richards, ("Linf", "K", "ti", "d")),
}
_POSITIVE = {"Linf", "K", "m0", "asymptote"}
_NOT_NEGATIVE = {"a", "b", "d", "q"}


class Model(NamedTuple):
    name: str
    kind: str
    fixed: Mapping[str, float]  # by the user

    @staticmethod
    def of(name: str, kind: str, fixed: Mapping[str, float]) -> "Model":
        """The model with those of the `fixed` values that it has."""
        check_choice("growth model", name, PRESETS)
        checked = {
            key: float(
                parameter(
                    f"The fixed {key}",
                    value,
                    above=0 if key in _POSITIVE else None,
                    at_least=0 if key in _NOT_NEGATIVE else None,
                )
            )
            for key, value in fixed.items()
            if key in Model(name, kind, {}).fixable
        }
        model = Model(name, kind, checked)
        model._check()
        return model

    def _check(self) -> None:
        fixed, held = self.fixed, self.held
        clashes = (("t0", "L0"), ("asymptote", "p"), ("asymptote", "q"))
        for one, other in clashes:
            if one in fixed and other in fixed:
                raise InputError(f"Fix {one} or {other}, not both.")
        for low, high in (("m0", "asymptote"), ("L0", "Linf")):
            if low in fixed and high in fixed and fixed[low] >= fixed[high]:
                raise InputError(f"The fixed {low} must be below the fixed {high}.")
        if not 0 <= held.get("a", 0) <= held.get("b", float("inf")):
            raise InputError(f"The exponents of {self.name} must satisfy 0 <= a <= b.")
        if {"a", "b", "d"} <= held.keys() and abs(held["b"] - held["a"] - held["d"]) > 1e-12:
            raise InputError("d is b - a. Fix at most two of a, b and d.")

    @property
    def in_field_terms(self) -> bool:
        return self.kind == "length" and self.name in _FIELD_CURVES

    @property
    def _preset(self) -> Preset:
        as_length = self.in_field_terms and self.name == "von-bertalanffy"
        return PRESETS["bounded-exponential" if as_length else self.name]

    @property
    def parameters(self) -> tuple[str, ...]:
        return _FIELD_CURVES[self.name][1] if self.in_field_terms else ("a", "b", "p", "q", "m0")

    @property
    def derived(self) -> tuple[str, ...]:
        if self.in_field_terms:
            return ("L0",) if self.name == "von-bertalanffy" else ("inflection_size",)
        if self.held.get("q") == 0:
            return ("age0",)
        bends = self.held.get("a") != 0
        return ("age0", "asymptote", *(("inflection_age", "inflection_size") if bends else ()))

    @property
    def fixable(self) -> tuple[str, ...]:
        if self.in_field_terms:
            return self.parameters + (("L0",) if self.name == "von-bertalanffy" else ())
        a, b, _, bounded = self._preset
        names = ["a"] if a is None else []
        if bounded and b is None:
            names += ["b"]
        if bounded and None in (a, b) and self.name != "generalised-gompertz":
            names += ["d"]
        return (*names, "p", "m0", *(("q", "asymptote") if bounded else ()))

    @property
    def held(self) -> dict[str, float]:
        """Every value that the search does not move, whether the model or the user set it."""
        preset = self._preset
        held = {k: float(v) for k, v in zip("abd", preset, strict=False) if v is not None}
        held |= {} if preset.bounded else {"q": 0.0}
        held |= self.fixed
        if "a" in held and "b" in held:
            held.setdefault("d", held["b"] - held["a"])
        elif "a" in held and "d" in held:
            held["b"] = held["a"] + held["d"]
        elif "b" in held and "d" in held:
            held["a"] = held["b"] - held["d"]
        if held.get("q") == 0:
            held.pop("b", None)
            held |= {"b": held["a"]} if "a" in held else {}
        return held

    def curve(self, value: Mapping[str, Any]) -> GrowthCurve:
        """The module with these values. A length curve with no asymptote is a Pütter curve."""
        value = {**value, **{n: np.full_like(value["K"], v) for n, v in self.held.items()}}
        if self.in_field_terms and np.all((value["Linf"] < np.inf) & (value["K"] > 0)):
            return _FIELD_CURVES[self.name][0](**{name: value[name] for name in self.parameters})
        return Putter(**{k: value[k] for k in ("a", "b", "m0", "rate0", "damping", "age0")})
