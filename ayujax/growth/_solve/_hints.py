"""Hints for the search: coordinates that keep its valleys straight, and are finite on the edges."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._types import ByGroup
from ayujax._math._numerics import box_cox, logrel
from ayujax.fitting._parameters._spec import Box, Extent, Limits, SearchSpace, Values
from ayujax.fitting._solve._search import Minima, Points
from ayujax.growth._models._curve import log_size
from ayujax.growth._models._family import SOLVER_COST, ScaledPutter
from ayujax.growth._models._flow import Flow

START, RATE, DAMPING, A, GAP = range(5)
LARGEST_A, LARGEST_GAP = 10.0, 20.0
# No throttle, and none to come. Then b plays no part, and the curve is solved exactly with b = 1,
# even if it blows up just after the oldest age, where a solver cannot follow it.
_UNDAMPED = -1e-300


class SearchPlan(NamedTuple):
    space: SearchSpace
    box: Box
    regions: Sequence[Points]


def in_the_box(found: Minima) -> Minima:
    """Give a throttle of 0 to the points of the region that has none."""
    for field in found.points[:3]:
        field[:, DAMPING] = np.maximum(field[:, DAMPING], 0)
    return found


def _region(box: Box, level: np.ndarray, grid: np.ndarray, **pins: Any) -> Points:
    """Return starts at each group's own size, with other coordinates from the rows of `grid`."""
    lower, upper = box.lower.copy(), box.upper.copy()
    for name, value in pins.items():
        coordinate = {"damping": DAMPING, "a": A, "gap": GAP}[name]
        ends = value if isinstance(value, tuple) else (value, value)
        lower[:, coordinate], upper[:, coordinate] = ends
    within = np.clip(grid, lower[:, 1:].min(axis=0), upper[:, 1:].max(axis=0))
    grid = np.unique(within * np.any(lower[:, 1:] < upper[:, 1:], axis=0), axis=0)
    x = np.empty((len(lower), len(grid), lower.shape[1]))
    x[..., 0] = level[:, None]
    x[..., 1:] = grid
    return Points.within(x, lower, upper)


class _Line(NamedTuple):
    """Von Bertalanffy's curve by its length and slope at one age, which are finite at K = 0."""

    age: Array
    length: Array
    slope: Array
    K: Array

    def _formula(self, age: Array | float) -> Array:
        return self.length + self.slope * box_cox(age - self.age, -self.K)

    def _log_formula(self, age: Array) -> Array:
        return log_size(self._formula(age))

    def age_at(self, length: Array | float) -> Array:
        straight = (length - self.length) / self.slope
        return self.age + straight * logrel(-self.K * straight)


class LineSpace(SearchSpace):
    """The length at the youngest age, ln of the rise to the oldest, and K times their span."""

    extent: Extent

    @staticmethod
    def plan(extent: Extent) -> SearchPlan:
        box = Box.of([(-1e4, 10, 1e4, 10), (-20, 10, 1, 1), (0, 1e3, 0, 1e3)], len(extent.first))
        level = extent.smallest / extent.largest
        grid = np.array([(-0.5, 0.3), (-0.5, 2), (-0.5, 6), (-1.5, 20)])
        return SearchPlan(
            LineSpace(extent),
            box,
            [_region(box, level, grid), _region(box, level, grid[:1], damping=0)],
        )

    def evaluate(self, x: Array) -> _Line:
        first, span, top = self.extent.first, self.extent.span, self.extent.largest
        K = x[DAMPING] / span
        return _Line(first, top * x[START], top * jnp.exp(x[RATE]) / box_cox(span, -K), K)

    def quantities(self, x: Array) -> Values:
        line = self.evaluate(x)
        # The same line as a Pütter curve, which needs an age at which the length is positive.
        m0 = jnp.where(line.length > 0, line.length, line._formula(self.extent.last) / 2)
        return {
            "Linf": line.length + line.slope / line.K,
            "K": line.K,
            "t0": line.age_at(0),
            "L0": line._formula(0),
            "youngest": line.length,
            "a": 0.0,
            "b": 1.0,
            "m0": m0,
            "rate0": (line.slope - line.K * (m0 - line.length)) / m0,
            "damping": line.K,
            "age0": line.age_at(m0),
        }


class FamilySpace(SearchSpace):
    """The coordinates of the Pütter family, with top the largest mean size:

    0  ln(m0/top)
    1  ln R; at R = 1 growth without catabolism would reach the top at the oldest age
    2  the share of anabolism that catabolism cancels at the top; 0 is unbounded growth
    3  a
    4  b − a, or b itself if that is held. Below 0 it is Richards' d, and the exponents swap.
    """

    extent: Extent
    holds_b: ByGroup
    by_b: ByGroup
    bounded: ByGroup
    asymptote: ByGroup  # NaN leaves it free
    closed_form: bool = eqx.field(static=True)

    holds = frozenset({"a", "b", "d", "m0", "asymptote"})

    @property
    def cost(self) -> int:
        return 1 if self.closed_form else SOLVER_COST

    @property
    def solves_ode(self) -> bool:
        return not self.closed_form

    @staticmethod
    def plan(extent: Extent, held: Values, least_gap: float = 0) -> SearchPlan:
        groups = np.broadcast(extent.first, *held.values()).size
        level = np.resize(np.log(extent.smallest / extent.largest), groups)
        limits: Limits = [
            (level - 20, 1, 1, 1),
            (-20, 14, 1, 1),
            (0, 1e8, 0, 1e8),
            (0, LARGEST_A, 0, 5),
            (least_gap, LARGEST_GAP, 0, 10),
        ]
        box = Box.of(limits, groups)
        bounded = held.get("q") != 0
        if "asymptote" in held:
            box.upper[:, START] = np.log(held["asymptote"] / extent.largest) - 1e-6
            box.lower[:, START] = np.minimum(level, box.upper[:, START]) - 20
        if "m0" in held:
            box.fix(START, np.log(held["m0"] / extent.largest))
        if "asymptote" in held or not bounded:
            box.fix(DAMPING, 0)
        if not bounded:
            box.fix(GAP, 1)  # b plays no part, and b = 1 is solved exactly
        elif "b" in held:
            box.fix(GAP, held["b"])
            box.upper[:, A] = held["b"]
            box.above[:, A] = 0
        elif "d" in held:
            box.fix(GAP, held["d"])
        if "a" in held:
            box.fix(A, held["a"])
        by_b = not bounded or np.all(held.get("b") == 1)
        space = FamilySpace(
            extent,
            holds_b=np.atleast_1d("b" in held or not bounded),
            by_b=np.atleast_1d(by_b),
            bounded=np.atleast_1d(bounded),
            asymptote=np.atleast_1d(held.get("asymptote", np.nan)),
            closed_form=bool(by_b or np.all(held.get("a") == 1)),
        )
        return SearchPlan(space, box, _regions(box, level, "b" in held, least_gap))

    def evaluate(self, x: Array) -> ScaledPutter:
        swapped = x[GAP] < 0
        a = jnp.where(swapped, x[A] + x[GAP], x[A])
        b = jnp.where(self.holds_b, x[GAP], jnp.where(swapped, x[A], x[A] + x[GAP]))
        if not self.closed_form:
            b = jnp.where(x[DAMPING] < 0, 1, b)
        log_m0 = x[START] + jnp.log(self.extent.largest)
        climb = jax.nn.softplus(-4 * x[START]) / 4  # ln(top/m0), kept positive
        free = jnp.isnan(self.asymptote)
        reach = jnp.where(free, climb, jnp.log(jnp.where(free, 1, self.asymptote)) - log_m0)
        P = jnp.exp(x[RATE]) * box_cox(climb, 1 - a)
        Q = P * jnp.where(free, x[DAMPING], 1) / box_cox(reach, b - a)
        first, span = self.extent.first, self.extent.span
        by_b = self.by_b | swapped
        return ScaledPutter(Flow(a, b, P, Q), log_m0, first, span, self.closed_form, by_b)

    def quantities(self, x: Array) -> Values:
        found = self.evaluate(x).quantities(self.bounded)
        return {**found, "d": jnp.where(x[GAP] < 0, x[GAP], found["d"])}


def _regions(box: Box, level: np.ndarray, holds_b: bool, least_gap: float) -> list[Points]:
    """Return one set of starts for the interior, and one for each edge that needs its own.

    Gauss-Newton is singular on the diagonal, and the fit without an asymptote is also the test of
    whether the data show one.
    """
    # Pairs of coordinates 1 and 2: nearly unbounded, gently and quickly levelling off, and a jump.
    shapes = ((0.0, 0.05), (0.8, 0.7), (2.0, 1.0), (3.5, 1.3))
    others = itertools.product(
        shapes, (0, 0.7, 1.6, 3.5, 7), (least_gap / 2, 0.4, 2, 9)[not least_gap :]
    )
    grid = np.array([*((*shape, a, gap) for shape, a, gap in others), (-3, 0.5, 0, 1)])
    free_damping, free_a, free_gap = np.min(box.upper - box.lower, axis=0)[DAMPING:] > 0
    regions = [_region(box, level, grid)]
    if free_gap and not least_gap:
        regions.append(_region(box, level, grid, gap=0))
    elif free_a and holds_b and box.above[0, A] == 0:
        regions.append(_region(box, level, grid, a=box.upper[:, A]))
    if free_damping:
        gap = {"gap": (least_gap, 0)} if free_gap else {}
        regions.append(_region(box, level, grid, damping=_UNDAMPED, **gap))
    return regions
