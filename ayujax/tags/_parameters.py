"""The three models of tag returns, as parameters to be fitted.

An extent's span is a typical time in which fish grow noticeably, and its sizes are the lengths.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ayujax._base._checks import assemble
from ayujax._base._errors import InputError
from ayujax._base._types import ByGroup
from ayujax.fitting._parameters._spec import (
    Extent,
    ModelSpec,
    Parameter,
    Prior,
    Values,
    not_negative,
    positive,
)
from ayujax.tags._model import Fabens, Francis, RandomAsymptote

# What Francis' model can have besides s and nu, with the parameters of each.
TERMS = {"bias": ("m",), "outliers": ("p",), "season": ("u", "w")}
_GROWTHS = "g_alpha", "g_beta"


def _error(name: str, least: ByGroup, extent: Extent) -> Parameter:
    """Declare a measurement error, which cannot be smaller than rounding makes it.

    Without that floor, fish that came back unchanged would drive it to 0.
    """
    return not_negative(name, extent.largest / 20)._replace(lower=least)


class FabensSpec(ModelSpec):
    extent: Extent

    def parameters(self) -> Sequence[Parameter]:
        return [positive("Linf", self.extent.largest, 1), positive("K", 1 / self.extent.span, 1.5)]

    def build(self, quantities: Values) -> Fabens:
        return assemble(Fabens, Linf=quantities["Linf"], K=quantities["K"])


class FrancisSpec(ModelSpec):
    extent: Extent
    reference: np.ndarray  # (groups, 2)
    rounding: ByGroup  # the standard deviation that it gives one length
    by_asymptote: bool = eqx.field(static=True, default=False)  # Linf and K set the two growths

    def using(self, names: Collection[str]) -> Self:
        swap = self.by_asymptote or not {"Linf", "K"}.isdisjoint(names)
        if swap and not set(_GROWTHS).isdisjoint(names):
            raise InputError(
                "Linf and K determine g_alpha and g_beta. Set parameters of one pair or the other."
            )
        return dataclasses.replace(self, by_asymptote=swap)

    def estimated(self) -> Sequence[str]:
        return [*_GROWTHS, *super().estimated()[2:]]

    def parameters(self) -> Sequence[Parameter]:
        size = self.extent.largest
        growth = size * np.minimum(1 / self.extent.span, 1) / 2
        prior = Prior("Normal", 0, 4 * growth)
        growths = [
            Parameter("g_alpha", typical=growth, scale=growth, prior=prior),
            Parameter("g_beta", typical=growth / 2, scale=growth, prior=prior),
        ]
        return [
            *(FabensSpec(self.extent).parameters() if self.by_asymptote else growths),
            _error("s", 2**0.5 * self.rounding, self.extent),
            not_negative("nu", 1.0),
            Parameter("m", typical=0.0, scale=size / 20, prior=Prior("Normal", 0, size / 20)),
            not_negative("p", 0.05)._replace(upper=0.5),
            Parameter("u", 0, 1, closed=True, typical=0.5),
            Parameter("w", typical=0.5, scale=0.5, period=1),
        ]

    def derived(self) -> Sequence[str]:
        return "Linf", "K"

    def positive(self) -> frozenset[str]:
        return frozenset({"Linf"})

    def quantities(self, values: Values) -> Values:
        lengths = {"alpha": self.reference[0], "beta": self.reference[1]}
        if self.by_asymptote:
            growths = (self.reference - values["Linf"]) * jnp.expm1(-values["K"])
            return {**values, **lengths, **dict(zip(_GROWTHS, growths, strict=True))}
        model = self.build({**values, **lengths})
        return {**values, **lengths, "Linf": model.Linf, "K": model.K}

    def build(self, quantities: Values) -> Francis:
        return assemble(
            Francis, **{f.name: quantities[f.name] for f in dataclasses.fields(Francis)}
        )


class RandomAsymptoteSpec(ModelSpec):
    extent: Extent
    rounding: ByGroup
    aged: bool = eqx.field(static=True)  # whether there are otoliths, which give t0

    @property
    def cost(self) -> int:
        return 10_000

    def parameters(self) -> Sequence[Parameter]:
        span = self.extent.span
        t0 = Parameter("t0", typical=0.0, scale=span / 4, prior=Prior("Normal", 0, span))
        return [
            *FabensSpec(self.extent).parameters(),
            not_negative("Linf_sd", self.extent.largest / 5),
            _error("measurement", self.rounding, self.extent),
            positive("age_median", span, 1.5),
            positive("age_spread", 0.5, 1),
            *[t0] * self.aged,
        ]

    def quantities(self, values: Values) -> Values:
        return {"t0": 0 * values["K"], **values}

    def build(self, quantities: Values) -> RandomAsymptote:
        fields = dataclasses.fields(RandomAsymptote)
        return assemble(RandomAsymptote, **{f.name: quantities[f.name] for f in fields})
