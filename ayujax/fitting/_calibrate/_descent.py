"""The rounds of a calibration: optax brings it near the optimum, and Newton's steps finish it.

By default the optimiser starts afresh in each round, on the axes of the last Hessian, where a
narrow valley looks round. A user's optimiser keeps its state and the plain coordinates. A noisy
loss is averaged over more keys whenever its gradient cannot be told from 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ayujax._base._errors import InputError
from ayujax.fitting._calibrate._program import MOST_DENSE, Frame, Program, Rows
from ayujax.fitting._calibrate._quadratic import Quadratic, Sampling, measure
from ayujax.fitting._calibrate._vector import Mask, Vector

_ROUND = 24  # steps of the optimiser between two measurements, for a few parameters
_NEAR = 0.25  # the share of each coordinate's size within which Newton's step is tried
_CUT = 0.3  # what a round that fails multiplies the pace by
_MOST_FAILURES = 6
_RESTARTS = 8
_FEWEST_KEYS, _ENOUGH_KEYS = 8, 64  # to steer by, and to state an error from


class End(NamedTuple):
    """Where a descent ended.

    Attributes:
        at: Its last measurement.
        undetermined: Marks the coordinates along which the loss has no steady curvature.
    """

    x: Vector
    at: Quadratic
    converged: bool
    undetermined: Mask

    @property
    def is_endless(self) -> Mask:
        """Marks the coordinates that run away from their one bound."""
        return self.at.links.is_log & (self.at.outward > 0)


class Descent:
    """One calibration's search. `steps` counts the gradients taken, apart from a Hessian's."""

    def __init__(
        self,
        program: Program,
        is_default: bool,
        most_steps: int,
        tolerance: float,
        show: Callable[[int], None],
    ) -> None:
        self.history: list[float] = []
        self.steps = 0
        self._program, self._is_default, self._is_noisy = program, is_default, program.loss.is_noisy
        self._most_steps, self._tolerance, self._show = most_steps, tolerance, show
        self._iterate, self._pace, self._has_moved = program.first, 1.0, is_default
        self._keys, self._hessian_keys = _FEWEST_KEYS, 1

    @property
    def _left(self) -> int:
        return self._most_steps - self.steps

    def _record(self, rows: Rows, steps: int) -> None:
        self.history += rows.loss[rows.is_finite].tolist()
        self.steps += steps
        self._show(self.steps)

    def _measure(self, x: Vector, last: Quadratic | None, twice: bool = False) -> Quadratic:
        sampling = Sampling()
        if self._is_noisy:
            keys = max(min(self._keys, self._left), 2)
            groups = min(keys, _ENOUGH_KEYS if len(x) <= MOST_DENSE else 16)
            for_hessian = max(self._hessian_keys, keys // (16 * len(x)))
            sampling = Sampling(groups, keys // groups, for_hessian)
        found = measure(self._program, x, sampling, last, twice or self._is_noisy)
        self._record(found.rows, sampling.total)
        return found

    def _start(self, x: Vector) -> Quadratic:
        """Measure the start, and again while that still changes the size of a coordinate."""
        here, size = self._measure(x, None), np.maximum(abs(x), 1)
        for _ in range(4):
            if (
                not here.rows.is_finite.any()
                or (here.links.is_bounded | (here.size > size / 100)).all()
            ):
                break
            here, size = self._measure(x, here), here.size
        return here

    def _by_optax(self, here: Quadratic) -> Vector:
        """Take one round of the optimiser's steps, and return the best point that they suggest."""
        program, size = self._program, len(here.x)
        steps, keys = min(max(_ROUND, 2 * size), 2 * MOST_DENSE), 1
        if self._is_default:
            axes, fall = here.trust_region
            reach = 8 * here.size * max(self._pace, _CUT**2)
            least_fall = -np.inf if self._is_noisy else here.resolution / 100
            at, origin = program.first, here.x
            frame = Frame(axes * self._pace, fall * self._pace, 1.0, reach, least_fall)
            keys = here.sampling.total // _FEWEST_KEYS or 1
        else:
            at, origin = program.moved(self._iterate, here.x), 0 * here.x
            frame = program.plain._replace(pace=self._pace)
            steps = max(steps, self.steps // 4)
        steps = max(min(steps, self._left // keys), 1)
        origins = np.broadcast_to(origin, (steps, size))
        self._iterate, path = program.steps(at, frame, origins, program.words(steps), keys)
        self._record(path, len(path.x) * keys)
        self._has_moved |= bool((path.x != path.x[0]).any())  # a schedule may start with rates of 0
        path = path.take(path.is_finite)
        if not len(path.x):
            return here.x
        if self._is_noisy:
            return path.x[2 * len(path.x) // 3 :].mean(axis=0)
        return path.x[path.loss.argmin()]

    def _has_arrived(self, here: Quadratic, before: Quadratic | None) -> bool:
        if self._is_noisy:
            return here.is_noise(before.sampling.total if before else math.inf)
        return here.is_last(self._tolerance)

    def _ended(self, here: Quadratic, before: Quadratic, arrivals: int) -> End | None:
        """Return the end, if this point confirms the Newton's step that led to it from `before`."""
        if not self._is_noisy:
            is_done = arrivals > 4 or (arrivals > 1 and here.is_within(1e-6))
            return End(here.x, here, True, _undetermined(here, before)) if is_done else None
        x, keys = here.x + here.bounded_step(), here.sampling.total
        is_precise = (here.newton.error <= self._tolerance * here.size).all()
        is_last = self._left < keys
        if keys < _ENOUGH_KEYS:
            return None
        if (trading := here.flat | here.on_a_ridge(x)).any():
            return End(x, here, True, trading)
        if not (is_last or (is_precise and not here.unsteady.any())):
            return None
        if before.unsteady.any() and _undetermined(here, before).any():  # It had too few keys.
            before = measure(self._program, x, here.sampling._replace(keys=1), here, twice=True)
        undetermined = _undetermined(here, before) | _is_swamped(here)
        is_sound = not undetermined.any()
        return End(x, here, is_sound, undetermined) if is_sound or is_last else None

    def _take_more_keys(self, here: Quadratic) -> None:
        """Plan for as many keys as the tolerance needs, but grow by at most four times."""
        excess = np.max(here.newton.error / here.size) / max(self._tolerance, 1e-100)
        keys = here.sampling.total * np.clip(1.3 * excess**2, 1, 4)
        if here.unsteady.any():
            keys = max(keys, 1.5 * here.sampling.total)
            self._hessian_keys = min(4 * here.sampling.hessian_keys, int(keys) // len(here.x) or 1)
        keys = _ENOUGH_KEYS * math.ceil(keys / _ENOUGH_KEYS)
        self._keys = keys if keys < self._left / 2 else max(3 * self._left // 4, _ENOUGH_KEYS)

    def run(self, start: Vector) -> End:
        """Descend from the start. If that ends on a plateau, try points scattered around it."""
        first = self._start(start)
        if not first.rows.is_finite.any():
            raise InputError(
                "The loss or its gradient is not finite at the starting model. Change the "
                "start, or add bounds."
            )
        best = self._descend(first)
        can_restart = self._is_default and not self._is_noisy and len(start) <= MOST_DENSE
        for _ in range(_RESTARTS * can_restart):
            is_lost = (best.undetermined | best.is_endless | ~best.at.has_slope)[first.has_slope]
            if self._left <= 0 or (best.converged and not is_lost.any()):
                break
            other = self._start(self._best_of_scattered(first))
            if other.is_finite and _has_fallen((end := self._descend(other)).at, best.at):
                best = end
        return best

    def _best_of_scattered(self, around: Quadratic) -> Vector:
        """Return the best of some points that lie ever further out, and furthest on a log scale."""
        reach = np.linspace(0.1, 1, 64)[:, None] * np.where(around.links.is_log, 8, around.size)
        points = around.x + reach * self._program.rng.normal(size=reach.shape)
        found = self._program.evaluate(points, self._program.words(len(points)), 1)
        return points[np.argmin(np.where(found.is_finite, found.loss, np.inf))]

    def _descend(self, here: Quadratic) -> End:
        self._pace = 1.0
        before = None  # the point from which a Newton's step led here
        arrivals = failures = 0
        trusts_newton, has_stalled = True, False
        while failures < _MOST_FAILURES:
            arrivals = (arrivals + 1) * self._has_arrived(here, before)
            if arrivals and (step := here.way_off_a_saddle()) is not None and self._left > 0:
                here, before = self._measure(here.x + step, here), None
                continue
            if arrivals and before and (end := self._ended(here, before, arrivals)):
                return end
            if self._left <= 0:
                break
            if arrivals and self._is_noisy:
                self._take_more_keys(here)
                trusts_newton &= not _is_swamped(here).any() or self._left < 4 * self._keys
            elif self._is_noisy and not here.is_within(_NEAR) and not _is_swamped(here).any():
                self._keys, self._hessian_keys = max(self._keys // 4, _FEWEST_KEYS), 1
            if trusts_newton and (arrivals or has_stalled or here.is_within(_NEAR)):
                there = self._measure(here.x + here.bounded_step(), here, twice=arrivals > 0)
                trusts_newton = not _is_worse(there, here) and (
                    arrivals > 0 or _has_fallen(there, here) or _is_nearer(there, here)
                )
                if trusts_newton:
                    here, before = there, here
                elif self._is_noisy:
                    self._keys = max(self._keys, min(2 * self._keys, _ENOUGH_KEYS))
                    self._hessian_keys = min(2 * self._hessian_keys, self._keys // 2)
                else:
                    failures += has_stalled
            else:
                there = self._measure(self._by_optax(here), here)
                # A long stride may land on a plateau, from which there is no way back.
                is_stranded = self._pace > _CUT**2 and (here.has_slope > there.has_slope).any()
                is_worse = _is_worse(there, here) or (is_stranded and self._is_default)
                has_stalled = self._has_moved and not _has_fallen(there, here)
                if is_worse or (has_stalled and not self._is_default):
                    self._pace *= _CUT
                elif self._is_default:
                    self._pace = min(2 * self._pace, 1)
                here, before, trusts_newton = here if is_worse else there, None, True
                failures *= has_stalled
        # A valley may level out so far that no step gains anything, though Newton's is still long.
        is_level = here.is_finite and here.trust_region[1] < 100 * here.resolution
        adrift = (abs(here.newton.step) > 0.05 * here.size) & (is_level and not self._is_noisy)
        return End(here.x, here, bool(adrift.any()), adrift)


def _undetermined(here: Quadratic, nearby: Quadratic) -> Mask:
    """Mark the coordinates whose curvature changes with the keys, the differences or the place."""
    return here.unsteady | here.with_ratios(nearby.hessian, lambda r: (r < 0.4) | (r > 2.5))


def _is_swamped(here: Quadratic) -> Mask:
    """Mark the coordinates in which the noise of Newton's step is too large for it to be taken."""
    return (here.newton.error > _NEAR * here.size) & ~here.flat.any()


def _doubt(there: Quadratic, here: Quadratic) -> float:
    """Return the standard error of the difference between two losses."""
    return math.hypot(*(each.error_of(each.rows.loss) for each in (there, here)))


def _has_fallen(there: Quadratic, here: Quadratic) -> bool:
    return there.loss < here.loss - _doubt(there, here) - here.resolution


def _is_nearer(there: Quadratic, here: Quadratic) -> bool:
    return there.trust_region[1] < here.trust_region[1] / 2


def _is_worse(there: Quadratic, here: Quadratic) -> bool:
    """Say whether a move lost ground, by more than noise or an adaptive solver could explain."""
    if not there.is_finite:
        return here.is_finite or not _has_fallen(there, here)
    doubt = 3 * math.sqrt(2) * min(each.error_of(each.rows.loss) for each in (there, here))
    has_risen = there.loss > here.loss + doubt + 1e-4 * here.magnitude
    # A noisy loss may be only a device for its gradient, so that must point back as well.
    return has_risen and (not here.noise or there.gradient @ (there.x - here.x) >= 0)
