"""Profile-likelihood limits of any quantity, all searched in one batch.

A stiff penalty pulls a quantity towards a target. Wherever the refit ends, it is an exact point
of the profile, so the targets can be moved by the secant method until the deviance is critical.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._devices import side_by_side
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._likelihood._sample import select
from ayujax.fitting._parameters._spec import Box
from ayujax.fitting._result._optimum import Optimum
from ayujax.fitting._solve._batches import Batched
from ayujax.fitting._solve._estimates import FAR_DRIFT, drifts, within_model_edges
from ayujax.fitting._solve._levenberg_marquardt import FAR, minimise
from ayujax.fitting._solve._objective import Objective

_ROUNDS = 30
_MOST_WEAK = 2
_FAR_OFF = 20  # from an edge, in coordinates
_OPEN = 1e4  # a profile still under the limit this far away (as a factor, or in steps) is open


class _Probe(NamedTuple):
    """A point of the profile: how far it is from the estimate, and the root of its deviance."""

    distance: float
    root: float


_NOWHERE = _Probe(math.inf, math.inf)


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
    outer: _Probe = _NOWHERE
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


class _Pull(NamedTuple):
    """A penalty on one quantity, given by its place among the sorted names."""

    quantity: Any
    logged: Any
    target: Any
    stiffness: Any
    iterations: Any


class _Pulled(NamedTuple):
    """Where a refit ended. `value` is on the pull's scale, and `loss` leaves the pull out."""

    x: Any
    loss: Any
    value: Any
    drift: Any  # as a share of the quantity's size, or of `scale` if that is larger


def _pulled(
    objective: Objective, x: Array, pull: _Pull, scale: Array, box: Box, tolerance: float
) -> _Pulled:
    def measure(point: Point) -> tuple[Array, Array]:
        both = objective.with_slopes(within_model_edges(point, box))
        value, slopes = (jnp.stack(jax.tree.leaves(each))[pull.quantity] for each in both)
        return value, jnp.where(point.lower < point.upper, slopes, 0)

    def on_its_scale(value: Array, slopes: Array) -> tuple[Array, Array]:
        size = jnp.maximum(value, 1e-300)
        return jnp.where(pull.logged, jnp.log(size), value), slopes / jnp.where(
            pull.logged, size, 1
        )

    def penalty(value: Array, slopes: Array) -> Expansion:
        miss, slope = pull.stiffness * (value - pull.target), pull.stiffness * slopes
        found = Expansion(miss**2, 2 * miss * slope, 2 * slope[:, None] * slope)
        return jax.tree.map(lambda term: jnp.where(pull.stiffness > 0, term, 0), found)

    def expand(point: Point) -> Expansion:
        return jax.tree.map(
            jnp.add, objective.expand(point), penalty(*on_its_scale(*measure(point)))
        )

    start = Point(x, box.lower, box.upper)
    found = minimise(expand, start, pull.iterations, tolerance, FAR)
    point = start._replace(x=found.x)
    size, slopes = measure(point)
    value, scaled = on_its_scale(size, slopes)
    loss, _, curvature = jax.tree.map(jnp.subtract, found.expansion, penalty(value, scaled))
    drift = drifts(slopes, point, box, curvature) / jnp.fmax(jnp.abs(size), scale)
    return _Pulled(found.x, loss, value, drift)


def _sides(optimum: Optimum, name: str, critical: float, on_edge: bool) -> list[_Side]:
    logged = name in optimum.scales.positive
    error = optimum.errors[name] / (optimum.values[name] or 1 if logged else 1)
    first = min(critical * error, 1 if logged else math.inf) if error > 0 else 0.3
    far = math.log(_OPEN) + 12 * on_edge if logged else _OPEN * first
    return [_Side(name, sign, logged, first, far, critical) for sign in (-1, 1)]


class _Profile:
    """The search for both ends of several intervals. `points` holds each side's last good refit."""

    def __init__(self, optimum: Optimum, names: Sequence[str], critical: np.ndarray) -> None:
        problem, (x, lower, upper, _) = optimum.problem, optimum.point
        inward = np.minimum(1, upper - lower) * (1.0 * (x <= lower) - (x >= upper))
        pairs = zip(names, critical.tolist(), strict=True)
        self.sides = sides = [
            side for pair in pairs for side in _sides(optimum, *pair, inward.any())
        ]
        self._refit = Batched(
            _pulled,
            problem.objectives(),
            select(optimum.box._replace(lower=lower, upper=upper), 0),
            max(1e-8, problem.tolerance),
            width=side_by_side(len(sides), 1, problem.rows),
            effort=problem.effort,
        )
        left_out = [p.name for p in problem.own_parameters() if problem.concentrated]
        known = sorted(optimum.values.keys() - left_out)
        self._quantity = np.array([known.index(side.name) for side in sides])
        self._scale = np.array([optimum.scale_of(side.name) for side in sides])
        self.logged, self.sign = (
            np.array([side.logged for side in sides]),
            np.tile([-1, 1], len(names)),
        )
        every = np.arange(len(sides))
        self.points = np.tile(x + 1e-5 * inward, (len(sides), 1))
        self._floor = self._pulled(every[:1], x, 0.0, 0.0, 1200).loss[0]
        self.origin = self._pulled(every, self.points, 0.0, 0.0, 0).value

    def _pulled(self, which: np.ndarray, x: np.ndarray, *how: Any) -> _Pulled:
        pull = _Pull(*np.broadcast_arrays(self._quantity[which], self.logged[which], *how))
        return self._refit(0 * which, x, pull, self._scale[which])

    def _probes(self, which: np.ndarray, x: np.ndarray, ask: Any, stiffness: Any) -> Iterator[Any]:
        """Yield each side's number, its probe, whether that runs off, and where it is."""
        origin, sign = self.origin[which], self.sign[which]
        found = self._pulled(which, x, origin + sign * ask, np.array(stiffness), 240)
        roots = np.sqrt(2 * np.maximum(np.nan_to_num(found.loss - self._floor, nan=np.inf), 0))
        probes = map(_Probe, sign * (found.value - origin), roots)
        return zip(which, probes, sign * found.drift > FAR_DRIFT, found.x, strict=True)

    def follow(self) -> None:
        """Move each side's target along its valley, until its limit is settled."""
        for attempt in range(_ROUNDS):
            unsettled = np.isnan([side.limit for side in self.sides]) & np.isfinite(self.origin)
            if not (which := np.flatnonzero(unsettled)).size:
                break
            ask, stiffness = zip(
                *((self.sides[i].ask, self.sides[i].stiffness) for i in which), strict=True
            )
            for i, probe, runs_off, x in self._probes(which, self.points[which], ask, stiffness):
                self.sides[i].learn(probe, runs_off, bisect=attempt % 4 == 3)
                if probe.root < self.sides[i].critical:
                    self.points[i] = x

    def reopen(self, start: np.ndarray) -> None:
        """Look just past each limit from another start, which may lie in a lower valley."""
        limits = np.array([side.limit for side in self.sides])
        if (which := np.flatnonzero((limits > 0) & (limits < np.inf))).size:
            starts, limits = np.tile(start, (len(which), 1)), limits[which]
            for i, probe, runs_off, x in self._probes(which, starts, 1.01 * limits, 63 / limits):
                side = self.sides[i]
                if probe.distance > side.limit and probe.root < side.critical:
                    side.outer, side.limit, side.ask = _NOWHERE, math.nan, probe.distance
                    side.learn(probe, runs_off, bisect=False)
                    self.points[i] = x


def _other_starts(optimum: Optimum) -> np.ndarray:
    """Return starts far along the few coordinates that are on an edge or hardly determined."""
    (x,), (lower,), (upper,), _ = optimum.point
    errors = np.linalg.norm(optimum.root, axis=1)
    reach = np.where(optimum.point.interior[0], 3 * errors, np.minimum(upper - lower, _FAR_OFF))
    shifts = np.diag(reach)[[i for i in np.argsort(-reach)[:_MOST_WEAK] if reach[i] > 3]]
    starts = np.clip(x + np.vstack([shifts, -shifts]), lower, upper)
    return starts[(starts != x).any(axis=1)]


@np.errstate(all="ignore")
def profile_limits(optimum: Optimum, names: Sequence[str], critical: np.ndarray) -> np.ndarray:
    """Find where each name's root of the deviance reaches its `critical`, below and above."""
    profile = _Profile(optimum, names, critical)
    for side in profile.sides:
        if optimum.runaway.get(side.name) == side.sign:
            side.limit = math.inf
    profile.follow()
    for start in _other_starts(optimum):
        profile.reopen(start)
        profile.follow()
    # Where a rough profile never settled, take the nearest point known to be outside, if any.
    limits = [s.outer.distance if math.isnan(s.limit) else s.limit for s in profile.sides]
    ends = np.where(np.isfinite(profile.origin), profile.origin + profile.sign * limits, np.nan)
    return np.where(profile.logged, np.exp(ends), ends).reshape(-1, 2)
