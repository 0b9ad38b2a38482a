"""The named members of the Pütter family."""

from typing import NamedTuple


class Preset(NamedTuple):
    """The exponents that a named model fixes. None leaves one free, and d is b − a."""

    a: float | None = None
    b: float | None = None
    d: float | None = None
    bounded: bool = True


PRESETS = {
    "linear": Preset(a=0, bounded=False),
    "power-law": Preset(bounded=False),
    "bounded-exponential": Preset(a=0, b=1),
    "von-bertalanffy": Preset(a=2 / 3, b=1),
    "generalised-von-bertalanffy": Preset(b=1),
    "west": Preset(a=3 / 4, b=1),
    "logistic": Preset(a=1, b=2),
    "richards": Preset(a=1),
    "gompertz": Preset(a=1, b=1),
    "generalised-gompertz": Preset(d=0),
    "parks": Preset(d=1 / 3),
    "putter": Preset(),
}
