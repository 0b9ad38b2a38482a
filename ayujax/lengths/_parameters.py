"""Year classes as parameters to be fitted."""

from collections.abc import Collection, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ayujax._base._checks import assemble, namespace_of
from ayujax._base._types import ByGroup
from ayujax.fitting._parameters._spec import Extent, ModelSpec, Parameter, Values, positive
from ayujax.lengths._model import SINGLE_CLASSES, ClassMixture, YearClasses

MODELS = ("von-bertalanffy", "seasonal", "one-cohort")
REPORTED = ("Linf", "K", "birth", "C", "ts", "cv", "birth_spread", "Z", "L50", "L95", "strays")
SEASON = ("season_cos", "season_sin")


class YearClassesSpec(ModelSpec):
    """One program serves every model, which differ in `one_cohort` and in what is held."""

    extent: Extent
    year: ByGroup
    one_cohort: ByGroup
    classes: int = eqx.field(static=True)  # that have a recruitment of their own

    @property
    def cost(self) -> int:
        return 250_000

    @property
    def recruits(self) -> list[str]:
        return [f"recruitment[{i}]" for i in range(self.classes)]

    def parameters(self) -> Sequence[Parameter]:
        reach = self.extent.largest - self.extent.smallest
        earliest = np.where(self.one_cohort > 0, -SINGLE_CLASSES, -0.9)
        return [
            positive("Linf", self.extent.largest, 1),
            positive("K", 0.5, 1.5),
            Parameter("birth", earliest, 1.9, closed=True, typical=0.5, scale=0.5),
            *(Parameter(name, typical=0.0) for name in SEASON),
            Parameter("cv", 0, 0.5, typical=0.08),
            Parameter("birth_spread", 0, 0.4, typical=0.08),
            positive("Z", 1.0, 2),
            Parameter("L50", typical=self.extent.smallest, scale=reach / 4),
            positive("selection_width", reach / 10, 1),
            Parameter("strays", 0, 0.2, typical=1e-3),
            *(Parameter(name, typical=0.0) for name in self.recruits),
        ]

    def estimated(self) -> Sequence[str]:
        return REPORTED

    def derived(self) -> Sequence[str]:
        return ["phi_prime"]

    def unprofiled(self) -> Collection[str]:
        return ["ts"]

    def evaluate(self, values: Values) -> ClassMixture:
        return ClassMixture(
            recruitment=jnp.stack([values[name] for name in self.recruits]),
            one_cohort=self.one_cohort,
            **{name: values[name] for name in ClassMixture._fields if name in values},
        )

    def quantities(self, values: Values) -> Values:
        cos, sin = (values[name] for name in SEASON)
        return {
            **values,
            "C": jnp.hypot(cos, sin),
            "ts": jnp.arctan2(sin, cos) / (2 * jnp.pi) % 1,
            "L95": values["L50"] + values["selection_width"],
            "phi_prime": jnp.log10(values["K"] * values["Linf"] ** 2),
            "year": self.year,
            "one_cohort": self.one_cohort,
        }

    def build(self, quantities: Values) -> YearClasses:
        sizes = [quantities[name] for name in self.recruits]
        recruitment = namespace_of(sizes).stack(sizes, axis=-1)
        fields = {name: quantities[name] for name in (*REPORTED[:-1], "year", "one_cohort")}
        return assemble(YearClasses, recruitment=recruitment, **fields)
