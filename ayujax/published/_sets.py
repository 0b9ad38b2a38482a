"""Parameter sets as the papers print them."""

import copy
from typing import Any, NamedTuple

import equinox as eqx

from ayujax._base._errors import check_choice
from ayujax.growth import Putter
from ayujax.migration import CIRBridge, OneSidedClock, TwoSidedClock
from ayujax.published import _hii
from ayujax.published._citations import BRIDGE, PUTTER


class _Set(NamedTuple):
    model: eqx.Module
    citation: str


def _table_4(number: int, curve: Putter, remark: str = "") -> _Set:
    return _Set(curve, f"{PUTTER}, Table 4, set {number}{remark}")


def _parks(a: float, m0: float, p: float, q: float, age0: float) -> Putter:
    return Putter.preset("parks", a=a, m0=m0, p=p, q=q, age0=age0)


_FROM_YOUNGEST = " (ages count from the youngest sampled, which the paper does not state)"
_SETS = {
    # Grams and years. m0 is the mass at the youngest age sampled. The Parks row of set 11 is left
    # out: it repeats the other row's p and q, which with its b halves the asymptote of Figure 3.
    "round-whitefish": _table_4(8, _parks(0.488, 20.0, 14.98, 0.88, 1)),
    "round-whitefish-putter": _table_4(8, Putter(a=0.483, b=0.837, m0=20, p=14.9, q=0.74, age0=1)),
    "smallmouth-bass": _table_4(9, Putter(a=1.007, b=1.243, m0=6.1, p=1.36, q=0.32, age0=1)),
    "smallmouth-bass-parks": _table_4(9, _parks(0.973, 6.1, 1.22, 0.16, 1)),
    "striped-bass-parks": _table_4(
        10, _parks(1.947, 699.1, 6.6e-4, 3.7e-5, 2), " (q is corrected from the printed 0.0000037)"
    ),
    "striped-bass-putter": _table_4(
        10, Putter(a=1.951, b=2.279, m0=699.7, p=6.5e-4, q=3.8e-5, age0=2)
    ),
    "walleye-erie-male-putter": _table_4(
        11, Putter(a=0.506, b=0.807, m0=119.9, p=38.0, q=3.78), _FROM_YOUNGEST
    ),
    "walleye-erie-female-parks": _table_4(12, _parks(0.713, 112.3, 10.48, 0.69, 0), _FROM_YOUNGEST),
    "walleye-erie-female-putter": _table_4(
        12, Putter(a=0.742, b=1.009, m0=112.9, p=10.31, q=1.17), _FROM_YOUNGEST
    ),
    "walleye-mille-lacs-female-parks": _table_4(
        14, _parks(0.557, 427.7, 33.92, 1.66, 0), _FROM_YOUNGEST
    ),
    "walleye-mille-lacs-female-putter": _table_4(
        14, Putter(a=0.557, b=0.891, m0=427.7, p=33.92, q=1.66), _FROM_YOUNGEST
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

# The bridge paper's Table 8: the mean bursts a day at 10,000 steps, by set, height and duration.
BURSTS_A_DAY = {
    ("nagara-2023", 0.01, 0.02): 1.419,
    ("nagara-2024", 0.01, 0.02): 1.377,
    ("nagara-2024", 0.01, 0.04): 0.799,
    ("nagara-2024", 0.02, 0.02): 1.011,
}


def names(kind: type = object) -> list[str]:
    """Return the names of the published sets, or of those whose model is of the class `kind`."""
    return [name for name, entry in _SETS.items() if isinstance(entry.model, kind)]


def model(name: str) -> Any:
    """Return a copy of the published model of this `name`, such as "nagara-2023".

    `names` lists them. Weights are in grams. Time is in years for a Pütter curve, in days from 1
    May for a cohort, and runs from sunrise (0) to sunset (1) for a bridge.
    """
    check_choice("published set", name, _SETS)
    return copy.deepcopy(_SETS[name].model)  # its NumPy leaves can be written to


def citation(name: str) -> str:
    """Return the paper and the table that the published set of this `name` comes from."""
    check_choice("published set", name, _SETS)
    return _SETS[name].citation
