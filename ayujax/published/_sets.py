"""Parameter sets as the papers print them."""

import copy
from typing import Any, NamedTuple

from ayujax._errors import check_choice
from ayujax.growth import Putter
from ayujax.migration import CIRBridge, OneSidedClock, TwoSidedClock
from ayujax.published import _hii
from ayujax.published._citations import BRIDGE, PUTTER


class _Set(NamedTuple):
    model: Any
    citation: str


_SETS = {
    # Grams and years, from the youngest age sampled.
    "round-whitefish": _Set(
        Putter.preset("parks", a=0.488, m0=20.0, p=14.98, q=0.88, age0=1),
        f"{PUTTER}, Table 4, set 8",
    ),
    "smallmouth-bass": _Set(
        Putter(a=1.007, b=1.243, m0=6.1, p=1.36, q=0.32, age0=1), f"{PUTTER}, Table 4, set 9"
    ),
    # Ayu at the Nagara River Estuary Barrage, normalised; counts by the Japan Water Agency.
    "nagara-2023": _Set(
        CIRBridge(a=0.0599, sigma=0.5775, clock=TwoSidedClock(0.3837)), f"{BRIDGE}, Table 3"
    ),
    "nagara-2024": _Set(
        CIRBridge(a=0.0666, sigma=0.5523, clock=TwoSidedClock(0.0808)), f"{BRIDGE}, Table 3"
    ),
    "nagara-2023-one-sided": _Set(
        CIRBridge(a=0.0600, sigma=0.5942, clock=OneSidedClock(1.6473)), f"{BRIDGE}, Table 2"
    ),
    "nagara-2024-one-sided": _Set(
        CIRBridge(a=0.0322, sigma=0.6962, clock=OneSidedClock(0.5137)), f"{BRIDGE}, Table 2"
    ),
    **{name: _Set(model, citation) for name, model, citation in _hii.sets()},
}


def names(kind: type = object) -> list[str]:
    """The published sets, or only those whose model is of a given class."""
    return [name for name, entry in _SETS.items() if isinstance(entry.model, kind)]


def model(name: str) -> Any:
    """A published model, such as "nagara-2023"."""
    check_choice("published set", name, _SETS)
    return copy.deepcopy(_SETS[name].model)  # its NumPy leaves can be written to


def citation(name: str) -> str:
    """The paper and table that a set comes from."""
    check_choice("published set", name, _SETS)
    return _SETS[name].citation
