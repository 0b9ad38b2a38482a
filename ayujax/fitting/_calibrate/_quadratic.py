"""The expected loss about one point, to second order, and how well that is known.

With g the mean gradient of n keys, Σ the covariance of one key's gradient and H the Hessian,
Newton's step −H⁻¹g leads to the optimum, with an error of simulation whose covariance is
H⁻¹·Σ·H⁻¹/n. Neither depends on the start or on the units, however narrow the valley is.

H is from differences of the gradient, since diffrax's default adjoint has no second derivative.
They are taken along the axes of the last H, so that a valley's steep sides do not hide its floor.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ayujax.fitting._calibrate._program import MOST_DENSE, Program, Rows
from ayujax.fitting._calibrate._vector import Links, Mask, Matrix, Vector
from ayujax.fitting._solve._levenberg_marquardt import Step

_SINGULAR = 1e-13  # the least eigenvalue of a correlation matrix that can be told from 0


def _diagonal(matrix: Matrix) -> Vector:
    return np.diag(matrix) if matrix.ndim == 2 else matrix


def _part(matrix: Matrix, free: Mask) -> Matrix:
    return matrix * (np.outer(free, free) if matrix.ndim == 2 else free)


def _times(rows: np.ndarray, matrix: Matrix) -> np.ndarray:
    return rows @ matrix if matrix.ndim == 2 else rows * matrix


def _made_convex(hessian: Matrix, size: Vector) -> Matrix:
    """Reverse the negative eigenvalues, so that a step always goes downhill."""
    if hessian.ndim == 1:
        return abs(hessian)
    beside = 1e-8 * abs(hessian * size).max(axis=1) / size
    scale = np.sqrt(np.maximum(abs(np.diag(hessian)), beside))
    outer = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(hessian / np.where(outer > 0, outer, 1))
    values = np.maximum(abs(values), _SINGULAR * abs(values).max())
    return outer * ((vectors * values) @ vectors.T)


def _root(curvature: Matrix, most: Vector) -> Matrix:
    """Return R, where R·Rᵀ inverts the curvature, but moves no coordinate by more than `most`."""
    if curvature.ndim == 1:
        return (curvature + most**-2) ** -0.5
    whole = curvature + np.diag(most**-2)
    scale = np.diag(whole) ** -0.5
    return scale[:, None] * np.linalg.inv(np.linalg.cholesky(scale[:, None] * whole * scale)).T


class Sampling(NamedTuple):
    """The keys of one measurement: groups of them for the gradient, and more for the Hessian."""

    groups: int = 1
    keys: int = 1  # in each group
    hessian_keys: int = 1  # for each of its two estimates

    @property
    def total(self) -> int:
        return self.groups * self.keys


class Newton(NamedTuple):
    """Newton's step and its error of simulation, in the coordinates."""

    step: Vector
    error: Vector


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The loss and its derivatives at one point.

    Attributes:
        rows: The loss and gradient of each group of keys for which they were finite.
        is_finite: Whether that was all of the groups, and the Hessian is finite too.
        hessians: One estimate, or two from other keys and shorter differences.
        has_slope: Whether the gradient differs from 0 for any key, here or at any point nearby.
        size: A large change in each coordinate. That is 1 on a log or logit scale. Otherwise it is
            the coordinate's own magnitude or, near 0, the change that would double the loss.
    """

    program: Program
    x: Vector
    sampling: Sampling
    rows: Rows
    is_finite: bool
    hessians: tuple[Matrix, ...]
    has_slope: Mask
    size: Vector

    @functools.cached_property
    def links(self) -> Links:
        return Links(*map(np.asarray, self.program.loss.links))

    def error_of(self, by_group: np.ndarray) -> np.ndarray:
        """Return the standard error of a mean over the groups of keys."""
        return by_group.std(axis=0) / math.sqrt(max(len(by_group) - 1, 1))

    @functools.cached_property
    def loss(self) -> float:
        return float(self.rows.loss.mean())

    @functools.cached_property
    def noise(self) -> float:
        """The standard deviation of one key's loss."""
        return float(self.error_of(self.rows.loss)) * math.sqrt(self.sampling.total)

    @functools.cached_property
    def gradient(self) -> Vector:
        return self.rows.gradient.mean(axis=0)

    @functools.cached_property
    def hessian(self) -> Matrix:
        return np.mean(self.hessians, axis=0)

    @functools.cached_property
    def magnitude(self) -> float:
        """The size of the loss. For a perfect fit, that which rounding of the parameters allows."""
        x = np.where(self.links.is_bounded, 1, self.x)
        least = math.sqrt(self.program.loss.eps) * np.max(abs(_diagonal(self.hessian)) * x**2)
        return max(abs(self.loss) + self.noise, float(least), 1e-100)

    @functools.cached_property
    def resolution(self) -> float:
        """A change in the loss that is too small to matter."""
        return max(1e-10, 10 * self.program.loss.eps) * self.magnitude + 1e-5 * self.noise

    @functools.cached_property
    def outward(self) -> Vector:
        """1 or −1 for a coordinate that is running to an end of its log or logit scale, or else 0.

        There the loss has all but stopped changing, while Newton's step stays as long as ever.
        """
        slope, bend = abs(self.gradient), _diagonal(self.hessian)
        doubt = 3 * self.error_of(self.rows.gradient)
        is_level = self.links.is_bounded & (slope + abs(bend) < 10 * self.resolution)
        runs = is_level & (slope + doubt > 0.1 * abs(bend)) & ((bend > 0) | (slope < doubt))
        return runs * np.where(slope > doubt, -np.sign(self.gradient), np.sign(self.x))

    @functools.cached_property
    def free(self) -> Mask:
        return self.has_slope & (self.outward == 0)

    @functools.cached_property
    def curvature(self) -> Matrix:
        return _made_convex(_part(self.hessian, self.free), self.size)

    @functools.cached_property
    def root(self) -> Matrix:
        return _part(_root(self.curvature, 1e30 * self.size), self.free)

    @functools.cached_property
    def newton(self) -> Newton:
        steps = -_times(_times(self.rows.gradient, self.root), self.root.T)
        if self.root.ndim == 1 and (abs(steps.mean(axis=0)) < self.size).all():
            steps = self._by_conjugate_gradients()
        rounding = max(1e-7, 30 * self.program.loss.eps) * self.size
        return Newton(steps.mean(axis=0), np.hypot(self.error_of(steps), rounding))

    @property
    def simulation_error(self) -> Vector:
        """The error at the end of Newton's step, which the noise of the Hessian adds to."""
        slip = _times(self.newton.step, self.hessians[0] - self.hessian)
        return np.hypot(self.newton.error, _times(_times(slip, self.root), self.root.T))

    def _by_conjugate_gradients(self) -> np.ndarray:
        """Return each group's Newton step, for a Hessian that is too large to form."""
        from scipy.sparse.linalg import LinearOperator, cg

        words, reach = self.program.words(1), self.probes(self.size, self.sampling)

        def product(z: Vector) -> Vector:
            length = np.max(abs(self.root * z) / reach) or 1.0
            move = self.root * z / length
            points, keys = self.x + np.array([move, -move]), 2 * self.sampling.hessian_keys
            ahead, behind = self.program.evaluate(points, words[[0, 0]], keys).gradient
            return self.root * (ahead - behind) * length / 2 + 1e-10 * z

        hessian = LinearOperator((len(self.x),) * 2, product, dtype=float)
        rights = -self.root * self.rows.gradient
        return self.root * [cg(hessian, b, rtol=1e-3, maxiter=MOST_DENSE)[0] for b in rights]

    @functools.cached_property
    def trust_region(self) -> tuple[Matrix, float]:
        """Axes that reach about as far as Newton's step, or one `size`, and the fall along each."""
        gradient = self.gradient * self.free
        fall = max(np.mean(abs(gradient) * self.size), 1e-20 * self.magnitude)
        for _ in range(8):
            axes = _root(self.curvature / fall, self.size)
            fall = max(math.sqrt(np.mean(_times(gradient, axes) ** 2)), 1e-20 * self.magnitude)
        return _part(axes, self.free), fall

    def is_within(self, share: float) -> bool:
        """Say whether Newton's step changes no coordinate by more than this share of its size."""
        return self.is_finite and bool((abs(self.newton.step) <= share * self.size).all())

    def bounded_step(self) -> Vector:
        if self.is_within(1):
            return self.newton.step
        axes, fall = self.trust_region
        return -_times(_times(self.gradient, axes), axes.T) / fall

    def is_last(self, tolerance: float) -> bool:
        """Apply the solver's test to a loss without noise: Newton's step is negligible."""
        fall = self.gradient @ self.newton.step / 2
        step = Step(self.newton.step / self.size, fall)
        is_last = step.is_last(0, tolerance * self.magnitude)  # type: ignore[arg-type]
        return self.is_finite and bool(is_last or (abs(self.newton.step) < self.newton.error).all())

    def is_noise(self, earlier_keys: float) -> bool:
        """Say whether the gradient is 0 within its noise, and that of the keys that led here."""
        limit = max(3.5, 1.5 + math.sqrt(2 * math.log(len(self.x))))
        limit *= math.sqrt(1 + self.sampling.total / earlier_keys)
        slopes = _times(self.rows.gradient, self.root)
        is_level = (abs(slopes.mean(axis=0)) <= limit * self.error_of(slopes)).all()
        is_here = (abs(self.newton.step) <= limit * self.newton.error).all()
        return self.is_finite and bool(is_here and (is_level or self.is_within(0.05)))

    def with_ratios(self, hessian: Matrix, test: Callable[[Vector], Mask]) -> Mask:
        """Mark the coordinates of each axis on which a Hessian's ratio to ours meets the test."""
        if hessian.ndim == 1 or not self.free.any():
            return np.zeros_like(self.free)
        root = self.root[:, self.free]
        ratios, vectors = np.linalg.eigh(root.T @ hessian @ root)
        return self._moved_by(root @ vectors[:, test(ratios)])

    def _moved_by(self, directions: np.ndarray) -> Mask:
        shares = abs(directions) * np.sqrt(np.diag(self.curvature))[:, None]
        return (shares > 0.1 * shares.max(axis=0)).any(axis=1)

    @property
    def unsteady(self) -> Mask:
        """Marks the coordinates along which the two estimates of the Hessian disagree."""
        return self.with_ratios(self.hessians[0], lambda ratio: abs(ratio - 1) > 0.33)

    @property
    def flat(self) -> Mask:
        """Marks the coordinates that trade exactly against others."""
        return self.with_ratios(self.hessian, lambda ratio: abs(ratio) < 0.1)

    def _unseen_by(self, gradients: np.ndarray) -> np.ndarray:
        """Return, as columns, the directions in which none of these gradients has a component."""
        scale = np.abs(gradients[:, self.free]).max(axis=0) + 1e-100
        _, values, vectors = np.linalg.svd(gradients[:, self.free] / scale, full_matrices=False)
        is_unseen = values < max(1e-8, 1e3 * self.program.loss.eps) * values.max(initial=0)
        directions = np.eye(len(self.x))[:, self.free] @ (vectors[is_unseen] / scale).T
        return directions / np.abs(directions / self.size[:, None]).max(axis=0)

    def on_a_ridge(self, x: Vector) -> Mask:
        """Mark the coordinates that trade along a curve, as q and N do if only q·N counts.

        Noise gives such a ridge a false curvature. But no key's gradient points along it, and at
        the optimum x that curvature has a mean of 0 over the keys.
        """
        if self.hessian.ndim == 1 or not self._unseen_by(self.rows.gradient).size:
            return np.zeros_like(self.free)
        words = self.program.words(self.sampling.groups)

        def gradients(move: Vector | float) -> np.ndarray:
            return self.program.evaluate(np.tile(x + move, (len(words), 1)), words, 1).gradient

        moves = self.program.loss.eps**0.33 * self._unseen_by(np.nan_to_num(gradients(0)))
        if not moves.size:
            return np.zeros_like(self.free)
        bends = np.stack([(gradients(v) - gradients(-v)) @ moves for v in moves.T], axis=1)
        _, axes = np.linalg.eigh(np.nan_to_num(bends.mean(axis=0)))
        along = np.einsum("ia,kij,ja->ka", axes, bends, axes)
        return self._moved_by(moves @ axes[:, along.mean(axis=0) <= 5 * self.error_of(along)])

    def way_off_a_saddle(self) -> Vector | None:
        """Return a step in a direction along which the loss clearly bends downwards, if any."""
        if self.hessian.ndim == 1:
            return None
        hessian = _part(self.hessian, self.free) * np.outer(self.size, self.size)
        values, vectors = np.linalg.eigh(hessian)
        step = 0.1 * self.size * vectors[:, 0]
        bends = [step @ each @ step for each in self.hessians]
        is_clear = values[0] < -0.05 * abs(values).max() and max(bends) < 0.5 * min(bends)
        return step if is_clear else None

    def probes(self, size: Vector, sampling: Sampling) -> Matrix:
        """Return the steps of the differences, as columns."""
        share = _share(self.program, sampling)
        rise = 100 * self.program.loss.eps**0.5 * self.magnitude + self.noise
        return _root(_made_convex(self.hessian, size) / rise, share * size)


def _share(program: Program, sampling: Sampling) -> float:
    """Return the longest step of a difference, as a share of the coordinate's size.

    That of a noisy loss is long, since its gradient may change by jumps even under common keys. It
    shortens as the keys grow, as in the method of Kiefer and Wolfowitz.
    """
    if program.loss.is_noisy:
        return 0.5 * sampling.total**-0.25
    return 1e-4 if program.loss.eps < 1e-10 else 4e-3


def _hessian(program: Program, x: Vector, probes: Matrix, keys: int) -> tuple[Matrix, Mask]:
    """Return the Hessian from differences with common keys, and which gradients were not 0.

    For many parameters, return the length of each row, from a few steps with random signs.
    """
    words = program.words(1)
    is_dense = probes.ndim == 2
    moves = probes.T if is_dense else probes * program.rng.choice([-1, 1], (4, len(x)))
    for _ in range(3):
        found = program.evaluate(x + np.vstack([moves, -moves]), words[[0] * 2 * len(moves)], keys)
        if found.is_finite.all():
            break
        moves = moves / 100
    rise, run = (np.subtract(*np.split(each, 2)) for each in (found.gradient, found.x))
    has_slope = found.gradient.any(axis=0)
    if not is_dense:
        return np.sqrt(np.mean(rise**2, axis=0)) / abs(2 * moves[0]), has_slope
    run = run if np.diag(run).all() else 2 * moves  # as they were rounded, unless that was to 0
    along = rise @ run.T
    hessian = np.linalg.solve(run, np.linalg.solve(run, (along + along.T) / 2).T)
    return _part((hessian + hessian.T) / 2, has_slope), has_slope


def measure(
    program: Program, x: Vector, sampling: Sampling, last: Quadratic | None, twice: bool = False
) -> Quadratic:
    """Measure the loss at x with new keys. `last` was measured nearby, and guides the steps."""
    points = np.tile(x, (sampling.groups, 1))
    rows = program.evaluate(points, program.words(len(points)), sampling.keys)
    is_bounded = np.asarray(program.loss.links.is_bounded)
    size = np.where(is_bounded, 1, np.maximum(abs(x), 1 if last is None else last.size))
    if last is None:
        probes = _root(0 * program.plain.basis, _share(program, sampling) * size)
    else:
        probes = last.probes(size, sampling)
    hessians: tuple[Matrix, ...] = (0 * probes,)
    has_slope, is_finite = np.ones(len(x), bool), False
    if rows.is_finite.any():
        lengths = (1, 0.5) if twice else (1,)
        found = [_hessian(program, x, k * probes, sampling.hessian_keys) for k in lengths]
        if is_finite := all(np.isfinite(hessian).all() for hessian, _ in found):
            hessians, sloping = zip(*found, strict=True)
            has_slope = np.any(sloping, axis=0) | rows.gradient.any(axis=0)
        is_finite &= bool(rows.is_finite.all())
        rows = rows.take(rows.is_finite)
    here = Quadratic(program, x, sampling, rows, is_finite, hessians, has_slope, size)
    bend = abs(_diagonal(here.hessian))
    doubling = np.where(bend > 0, np.sqrt(here.magnitude / bend), size)
    size = np.maximum(abs(x), np.clip(doubling, 1e-3 * size, 10 * size))
    return replace(here, size=np.where(is_bounded, 1, size))
