"""A growth fit's methods, as a paragraph for a paper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ayujax import growth
from ayujax._base._text import listed
from ayujax._version import __version__
from ayujax.fitting import Fit
from ayujax.report._growth._random_effects import effect_methods

_PUTTER = "the von Bertalanffy-Pütter equation dm/dt = p·m^a − q·m^b (Renner-Martin et al. 2019)"
_EQUATIONS: dict[type, str] = {
    growth.VonBertalanffy: "L(t) = L∞·(1 − exp(−K·(t − t0))) (von Bertalanffy 1938)",
    growth.Gompertz: "L(t) = L∞·exp(−exp(−K·(t − ti))) (Gompertz 1825)",
    growth.Logistic: "L(t) = L∞/(1 + exp(−K·(t − ti))) (Verhulst 1838)",
    growth.Richards: "L(t) = L∞·(1 + d·exp(−K·(t − ti)))^(−1/d) (Richards 1959)",
    growth.Somers: "L(t) = L∞·(1 − exp(−K·(t − t0) − S(t) + S(t0))), with "
    "S(t) = C·K·sin(2π·(t − ts))/(2π) (Somers 1988)",
    growth.Schnute: "L(t)^b = L1^b + (L2^b − L1^b)·(1 − exp(−a·(t − t1)))/(1 − exp(−a·(t2 − t1))) "
    "(Schnute 1981)",
    growth.Putter: f"a case of {_PUTTER}",
}
_ERRORS = {
    "normal": "Errors were normal",
    "lognormal": "Errors were lognormal",
    "student": "Errors followed Student's t, with estimated degrees of freedom",
    "log-student": "Errors in logarithms followed Student's t, with estimated degrees of freedom",
}
_SPREADS = {
    "constant": "a constant spread",
    "cv": "a spread proportional to the predicted size",
    "linear": "a spread linear in the predicted size",
}


def is_on_the_diagonal(fit: Fit) -> bool:
    """Tell whether a Pütter curve has a = b, where p and q belong to another equation."""
    value = fit.parameters
    return "q" in value and value["q"] != 0 and value["a"] == value["b"]


def _sampling(settings: Mapping[str, Any]) -> Iterator[str]:
    yield f"{_ERRORS[settings['error']]}, and had {_SPREADS[settings.get('spread', 'constant')]}."
    if "smallest" in settings or "largest" in settings:
        yield "Their law was truncated at the size limits (Schueller et al. 2014)."
    if "selection" in settings:
        yield (
            "The gear's selection was taken as logistic, with 50% and 95% retention at {:g} and "
            "{:g}."
        ).format(*settings["selection"])
    if "stratified" in settings:
        yield (
            "As ages were sampled by size bin, the likelihood was weighted by the share of each "
            "bin that was aged (Perreault et al. 2020)."
        )
    if "plus_group" in settings:
        yield (
            "The oldest age was a plus group. It was fitted at the age where the curve has the "
            "mean size of that group, given the survival in the catch curve (Robson and Chapman "
            "1961)."
        )
    for name, columns in settings.get("covariates", {}).items():
        yield f"{name}, or its logarithm if it must be positive, was linear in {listed(columns)}."
    if fixed := settings["fixed"]:
        yield f"We fixed {listed([f'{name} at {value:g}' for name, value in fixed.items()])}."


def methods(best_fits: Sequence[Fit], rivals: Sequence[str]) -> str:
    first = best_fits[0]
    words = [
        f"We fitted {first.settings['kind']} at age by maximum likelihood"
        f"{', to each group separately' * (len(best_fits) > 1)}, with ayujax {__version__}."
    ]
    if len(rivals) > 1:
        words.append(f"The {listed(rivals)} curves were compared by AICc (Hurvich and Tsai 1989).")
    for name, curve in {fit.name: type(fit.model) for fit in best_fits}.items():
        if curve in _EQUATIONS:
            words.append(f"The {name} curve is {_EQUATIONS[curve]}.")
    if any(map(is_on_the_diagonal, best_fits)):
        words.append("Where a = b, that equation is taken in its limit, dm/dt = m^a·(p − q·ln m).")
    return " ".join([*words, *_sampling(first.settings), *effect_methods(first)])
