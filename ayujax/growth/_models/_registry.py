"""The growth models that have a name."""

from ayujax.growth._models._curve import GrowthCurve
from ayujax.growth._models._length import Gompertz, Logistic, Richards, VonBertalanffy
from ayujax.growth._models._presets import PRESETS
from ayujax.growth._models._schnute import Schnute
from ayujax.growth._models._somers import Somers

# Curves fitted in their own parameters. For a mass, a name that is also a preset means the preset.
CURVES: dict[str, type[GrowthCurve]] = {
    "von-bertalanffy": VonBertalanffy,
    "gompertz": Gompertz,
    "logistic": Logistic,
    "richards": Richards,
    "somers": Somers,
    "schnute": Schnute,
}

MODELS = tuple(PRESETS)  # public, and so only names that `Putter.preset` also takes
