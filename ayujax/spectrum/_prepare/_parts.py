"""From the curves and laws that a user names or passes, to the model that is fitted."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Column
from ayujax._jax._programs import quick_program
from ayujax.distributions import (
    Distribution,
    Frechet,
    Gamma,
    InverseGamma,
    LogNormal,
    TruncatedGumbel,
    Weibull,
)
from ayujax.fitting._parameters._modules import ModuleSpec, leaves_of
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Values
from ayujax.growth import Forced, GrowthCurve, Schnute, VonBertalanffy
from ayujax.growth._models._family import FamilySpec
from ayujax.growth._models._presets import PRESETS
from ayujax.growth._solve._search import Candidate
from ayujax.spectrum._models._composite import CompositeSpec
from ayujax.spectrum._models._parameters import CURVES, SPECTRA, CohortSpec
from ayujax.spectrum._models._shares import BertalanffyShare, LogisticShare
from ayujax.spectrum._models._spectrum import usable_asymptote

Part = TypeVar("Part", GrowthCurve, Distribution)

_BOUNDED = (name for name, preset in PRESETS.items() if preset.bounded)
CURVE_NAMES = tuple(dict.fromkeys([*CURVES, *_BOUNDED, "schnute"]))
# Where the search for each law starts, given a rough mean.
LAWS: dict[str, Callable[[float], Distribution]] = {
    "gamma": lambda mean: Gamma(8.0, mean / 8),
    "inverse-gamma": lambda mean: InverseGamma(10.0, 9 * mean),
    "lognormal": lambda mean: LogNormal(mean, 0.3),
    "weibull": lambda mean: Weibull(3.0, mean),
    "gumbel": lambda mean: TruncatedGumbel(0.8 * mean, 0.3 * mean),
    "frechet": lambda mean: Frechet(4.0, 0.8 * mean),
}
_SCALES = dict.fromkeys([Gamma, InverseGamma, Weibull, Frechet], "beta") | {LogNormal: "median"}
_NAMES = dict(zip([Gamma, InverseGamma, LogNormal], SPECTRA, strict=True))


def _chosen(
    what: str, parts: Sequence[str | Part], names: Collection[str], kind: type
) -> list[str | Part]:
    """Return the parts without repeats, and refuse any that is neither a name nor of this kind."""
    if isinstance(parts, (str, kind)) or not parts:
        raise InputError(f"Give a list of one or more of: {', '.join(names)}.")
    for part in parts:
        if isinstance(part, str):
            check_choice(what, part, names)
        elif not isinstance(part, kind):
            raise InputError(
                f"A {what} is a name, or an instance of a {kind.__name__} subclass with your "
                f"starting values, not {part!r}."
            )
    return list({part if isinstance(part, str) else id(part): part for part in parts}.values())


def chosen_curves(curves: Sequence[str | GrowthCurve]) -> list[str | GrowthCurve]:
    return _chosen("cohort curve", curves, CURVE_NAMES, GrowthCurve)


def chosen_laws(laws: Sequence[str | Distribution]) -> list[str | Distribution]:
    """Check the laws. One of the papers' three needs no start, and so becomes its name."""
    found = _chosen("spectrum", laws, LAWS, Distribution)
    return [_NAMES.get(type(law), law) for law in found]


def named_if_shared(curve: GrowthCurve, kind: str) -> str | GrowthCurve:
    """Return the name of one of the papers' shares, which needs no start, or else the curve."""
    if type(curve) is LogisticShare:
        return "logistic-varying" if curve.r1 > 0 else "logistic"
    return "von-bertalanffy" if type(curve) is BertalanffyShare and kind == "mass" else curve


def is_among(part: object, names: Collection[str]) -> bool:
    return isinstance(part, str) and part in names


def _module_spec(part: GrowthCurve | Distribution, held: Sequence[str] = ()) -> ModuleSpec:
    """Specify a module. A parameter that starts on its limit, such as r1 = 0, stays there."""
    leaves = leaves_of(part, {}, ())
    on_limit = [leaf.name for leaf in leaves if (leaf.value == leaf.lower).all()]
    bounds = {"alpha": (2.0, None)} if type(part) is InverseGamma else {}
    return ModuleSpec.of(part, bounds, [*on_limit, *held])


@quick_program
def _sizes_and_slopes(spec: ModuleSpec, values: Values, t: Column) -> tuple[Array, Values]:
    def sizes(values: Values) -> Array:
        return jnp.asarray(spec.build(values)._formula(t))

    return sizes(values), jax.jacrev(sizes)(values)


def _scale_parameter(spec: ModuleSpec, extent: Extent) -> str | None:
    """Name a parameter that sets the curve's scale, if some change multiplies it at all times."""
    values = {parameter.name: np.float64(parameter.typical) for parameter in spec.parameters()}
    times = np.linspace(extent.first.min(), 3 * extent.last.max(), 32)
    sizes, slopes = jax.device_get(_sizes_and_slopes(spec, values, times))
    if np.shape(sizes) != times.shape:
        raise InputError("The curve must give one size for each of an array of times.")
    free = [name for name in values if name not in spec.held()]
    jacobian = np.transpose([slopes[name] for name in free])
    if not np.isfinite(jacobian).all():
        return None
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    change = np.linalg.lstsq(jacobian, sizes, rcond=1e-10)[0]
    if np.linalg.norm(jacobian @ change - sizes) > 1e-7 * np.linalg.norm(sizes):
        return None
    return free[np.argmax(np.abs(change * jacobian[-1]))]


def _starting_curve(name: str, extent: Extent, kind: str) -> GrowthCurve | None:
    """Return a start for a curve that is fitted in its own fields, or None for a Pütter curve."""
    first, last, smallest, largest = (float(np.median(part)) for part in extent)
    if name == "von-bertalanffy" and kind == "length":
        return VonBertalanffy(Linf=largest, K=3 / last, t0=-last / 10)
    return {
        "logistic": LogisticShare(0.1, 5 / last),
        "logistic-varying": LogisticShare(0.1, 3 / last, 3 / last**2),
        "von-bertalanffy": BertalanffyShare(0.05, 8 / last),
        "schnute": Schnute(*np.array([smallest, largest, 3 / last, 0.5, first, last])),
    }.get(name)


def _curve_spec(
    curve: str | GrowthCurve, extent: Extent, kind: str, may_be_mean: bool
) -> tuple[ModelSpec, bool]:
    """Specify the curve, and say whether it is the mean weight. If not, its scale is held."""
    start = _starting_curve(curve, extent, kind) if isinstance(curve, str) else curve
    if start is None:
        preset = Candidate.of(curve, "mass", {}).held
        if may_be_mean:
            return FamilySpec.of(extent, preset), True
        shares = extent._replace(
            smallest=extent.smallest / extent.largest / 2, largest=1 + 0 * extent.largest
        )
        return FamilySpec.of(shares, {**preset, "asymptote": 1.0}), False
    usable_asymptote(start)
    if isinstance(start, Forced):  # One season cannot show the exponents as well as two responses.
        start._covering(np.append(extent.first, extent.last), "the day of a weighing")
        held = ["curve.a", "curve.b", *["curve.m0"] * (not may_be_mean)]
        return _module_spec(start, held), may_be_mean
    spec = _module_spec(start)
    scale = _scale_parameter(spec, extent)
    if scale is None or may_be_mean:
        return spec, scale is not None
    return _module_spec(start, [scale]), False


def spec_of(
    curve: str | GrowthCurve, law: str | Distribution, extent: Extent, kind: str
) -> CohortSpec | CompositeSpec:
    """Specify one curve with one law. The papers' own pairs have hints, and so a faster search."""
    curve_name, law_name = (p if isinstance(p, str) else type(p).__name__ for p in (curve, law))
    if is_among(curve, CURVES) and is_among(law, SPECTRA):
        return CohortSpec(curve_name, law_name, extent, kind)
    start = LAWS[law](float(np.median(extent.largest))) if isinstance(law, str) else law
    scale = _SCALES.get(type(start))
    curve_spec, is_mean = _curve_spec(curve, extent, kind, scale is not None)
    parts = curve_spec, _module_spec(start)
    return CompositeSpec(*parts, extent, curve_name, law_name, kind, scale if is_mean else None)
