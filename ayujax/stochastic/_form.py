"""Individual growth as a model to be fitted, with a lognormal asymptote."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ayujax._checks import assemble
from ayujax.distributions import LogNormal
from ayujax.fitting._form import Extent, Form, Parameter, Prior, Values, positive
from ayujax.stochastic._environments import Brownian, CompoundPoisson, GammaProcess, Steady
from ayujax.stochastic._model import IndividualGrowth

ENVIRONMENTS = ("none", "brownian", "gamma-process", "compound-poisson")


class IndividualForm(Form):
    environment: str = eqx.field(static=True)
    extent: Extent

    def parameters(self) -> Sequence[Parameter]:
        youngest, span = self.extent.first, self.extent.span
        jumps = [positive("jump_rate", 20 / span, 1.5), positive("jump_scale", 0.03, 1.5)]
        noise = {"none": [], "brownian": [positive("sigma", 0.1 / np.sqrt(span), 1.2)]}
        before = Prior("Normal", youngest, span)
        return [
            positive("asymptote", 2 * self.extent.largest, 1.5),
            positive("spread", 0.25, 1),
            positive("reveal", 2 / span, 1.5),
            positive("alpha", 1 / span, 1.5),
            Parameter("t0", upper=youngest, typical=youngest - span / 10, prior=before),
            Parameter("p", 1, closed=True, typical=3, prior=Prior("Normal", 3, 2)),
            positive("measurement", 0.03, 1.2),
            *noise.get(self.environment, jumps),
        ]

    @property
    def cost(self) -> int:
        return 20 if self.environment == "none" else 20_000

    def positive(self) -> frozenset[str]:
        jumps = self.environment not in ("none", "brownian")  # then alpha can be 0
        return super().positive() - ({"alpha"} if jumps else set())

    def start(self, quantities: Values) -> Values:
        first, span = self.extent.first, self.extent.span
        return {
            "t0": np.minimum(quantities["t0"], first - 1e-3 * span),
            "alpha": np.maximum(quantities["alpha"], 0.01 / span),
        }

    def build(self, quantities: Values) -> IndividualGrowth:
        noise: Any = Steady()
        if self.environment == "brownian":
            noise = assemble(Brownian, sigma=quantities["sigma"], negative="zero")
        elif self.environment != "none":
            kind = GammaProcess if self.environment == "gamma-process" else CompoundPoisson
            noise = assemble(kind, rate=quantities["jump_rate"], scale=quantities["jump_scale"])
        median = quantities["asymptote"] * np.e ** (-(quantities["spread"] ** 2) / 2)
        law = assemble(LogNormal, median=median, sigma=quantities["spread"])
        own = {name: quantities[name] for name in ("alpha", "p", "t0", "reveal", "measurement")}
        return assemble(IndividualGrowth, asymptote=law, environment=noise, **own)
