"""Profile-likelihood limits of any quantity, all searched in one batch.

A stiff penalty pulls a quantity towards a target. Wherever the refit ends, it is an exact point
of the profile, so the targets can be moved by the secant method until the deviance is critical.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ayujax.fitting._likelihood._base import Expansion
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._estimates import with_slopes
from ayujax.fitting._solve._levenberg_marquardt import Minima, Points, minimise
from ayujax.fitting._solve._slopes import runaway

_ROUNDS = 30
_OPEN = 1e4  # a profile still under the limit this far away (as a factor, or in steps) is open


class _Probe(NamedTuple):
    """A point of the profile: how far it is from the estimate, and the root of its deviance."""

    distance: float
    root: float


@dataclass
class _Side:
    """The search for one end of one interval. Distances are on the log scale if `logged`."""

    name: str
    sign: float
    logged: bool
    ask: float
    far: float
    critical: float
    inner: _Probe = _Probe(0, 0)  # noqa: RUF009
    outer: _Probe = _Probe(math.inf, math.inf)  # noqa: RUF009
    limit: float = math.nan

    @property
    def stiffness(self) -> float:
        return 21 / max(self.ask - self.inner.distance, self.ask / 20)

    def learn(self, probe: _Probe, runs_off: bool, bisect: bool) -> None:
        """Settle the limit, or choose the next distance to ask for."""
        critical = self.critical
        blocked = probe.distance - self.inner.distance < 0.02 * (self.ask - self.inner.distance)
        if probe.root < critical:
            self.inner = probe
        else:
            self.outer = probe if probe.root < 1e6 else _Probe(self.ask, 1e6)
        (near, low), (past, high) = self.inner, self.outer
        if runs_off and probe.root < critical + 1e-3:  # a limit of the search is not the data's
            self.limit = math.inf
        elif abs(probe.root - critical) < 1e-3:
            self.limit = probe.distance * critical / probe.root
        elif past - near < 1e-5 * near:
            self.limit = near
        elif math.isfinite(past):
            share = 0.5 if bisect else min(max((critical - low) / (high - low), 0.002), 0.998)
            # Near the limit the stiffness stays the same, and so does a refit's shortfall.
            close = past - near < near / 20 and abs(probe.root - critical) < critical / 2
            self.ask = near + share * (past - near) + close * (self.ask - probe.distance)
        elif near > self.far or (blocked and self.logged and near > math.log(_OPEN) / 2):
            self.limit = math.inf
        elif blocked:  # by an edge of the model
            self.limit = near
        else:
            longest = min(3 * near, 3 if self.logged else math.inf)
            wanted = near * (1.02 * critical / max(low, 1e-9) - 1)
            self.ask = near + min(max(wanted, 0.01 * near), longest)


class _Pulled:
    """The loss plus a penalty. A point's owner is the side whose quantity is pulled."""

    def __init__(self, optimum: Optimum, sides: Sequence[_Side]) -> None:
        size = optimum.point.x.size
        self.optimum = optimum
        self.names = [side.name for side in sides]
        self.loss = optimum.problem.objective(size, len(sides))
        self.quantities = optimum.problem.quantities(size)
        self.lanes = self.loss.lanes
        self.logged = np.array([side.logged for side in sides])
        self.target, self.stiffness = np.zeros((2, len(sides)))

    def _own(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each side's quantity and its slopes."""
        rows = np.arange(len(points.x))
        named, slopes = with_slopes(self.quantities, points, self.optimum.box.take(0 * rows))
        columns = [named.names.index(self.names[side]) for side in points.group]
        return named.table[rows, columns], slopes[rows, :, columns]

    def measure(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = self._own(points)
        logged = self.logged[points.group]
        value = np.where(logged, np.maximum(value, 1e-300), value)
        return np.where(logged, np.log(value), value), slopes / np.where(logged, value, 1)[:, None]

    def runaway(self, found: Minima) -> np.ndarray:
        points = found.points
        value, slopes = self._own(points)
        scale = self.optimum.scale_of(self.names)[points.group, None]
        unpulled = found._replace(curvature=self.loss(points).curvature)
        box = self.optimum.box.take(0 * points.group)
        return runaway(unpulled, box, value[:, None], slopes[..., None], scale)[:, 0]

    def __call__(self, points: Points) -> Expansion:
        loss, gradient, curvature = self.loss(points)
        value, slopes = self.measure(points)
        stiffness = self.stiffness[points.group]
        pull, slope = stiffness * (value - self.target[points.group]), stiffness[:, None] * slopes
        bend = 2 * slope[:, :, None] * slope[:, None]
        return Expansion(loss + pull**2, gradient + 2 * pull[:, None] * slope, curvature + bend)


def _sides(optimum: Optimum, name: str, critical: float, on_edge: bool) -> list[_Side]:
    logged = name in optimum.scales.positive
    error = optimum.errors[name] / (optimum.values[name] or 1 if logged else 1)
    first = min(critical * error, 1 if logged else math.inf) if error > 0 else 0.3
    far = math.log(_OPEN) + 12 * on_edge if logged else _OPEN * first
    return [_Side(name, sign, logged, first, far, critical) for sign in (-1, 1)]


@np.errstate(all="ignore")
def profile_limits(optimum: Optimum, names: Sequence[str], critical: np.ndarray) -> np.ndarray:
    """(names, 2): where the root of the deviance reaches its `critical`, below and above."""
    x, lower, upper, _ = optimum.point
    inward = np.minimum(1, upper - lower) * (1.0 * (x <= lower) - (x >= upper))
    pairs = zip(names, critical.tolist(), strict=True)
    sides = [side for pair in pairs for side in _sides(optimum, *pair, inward.any())]
    pulled = _Pulled(optimum, sides)
    points = Points.within(np.tile(x + 1e-5 * inward, (len(sides), 1, 1)), lower, upper)
    tolerance = max(1e-8, optimum.likelihood.tolerance)
    floor = minimise(pulled.loss, optimum.point, tolerance=tolerance).loss[0]
    origin = pulled.measure(points)[0]
    sign = np.array([side.sign for side in sides])
    for side in sides:
        if optimum.runaway.get(side.name) == side.sign:
            side.limit = math.inf
    for attempt in range(_ROUNDS):
        active = np.flatnonzero(np.isfinite(origin) & np.isnan([side.limit for side in sides]))
        if not active.size:
            break
        pulled.target = origin + sign * [side.ask for side in sides]
        pulled.stiffness = np.array([side.stiffness for side in sides])
        found = minimise(pulled, points.take(active), iterations=240, tolerance=tolerance)
        reached = pulled.measure(found.points)[0]
        loss = found.loss - (pulled.stiffness[active] * (reached - pulled.target[active])) ** 2
        roots = np.sqrt(2 * np.maximum(np.nan_to_num(loss - floor, nan=np.inf), 0))
        runs_off = pulled.runaway(found) == sign[active]
        for row, i in enumerate(active):
            probe = _Probe(sign[i] * (reached[row] - origin[i]), roots[row])
            sides[i].learn(probe, runs_off[row], bisect=attempt % 4 == 3)
            if probe.root < sides[i].critical:
                points.x[i] = found.points.x[row]
    # Where a rough profile never settled, take the nearest point known to be outside, if any.
    limits = [side.outer.distance if math.isnan(side.limit) else side.limit for side in sides]
    ends = np.where(np.isfinite(origin), origin + sign * limits, np.nan)
    return np.where(pulled.logged, np.exp(ends), ends).reshape(-1, 2)
