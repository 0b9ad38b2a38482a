"""The Pütter family as a least-squares problem: its coordinates, edges and starting points.

The coordinates are free of units, and keep the valleys of the loss nearly straight:

    0  ln(m0/top), where top is the largest mean size
    1  ln R; at R = 1 growth without catabolism would reach the top at the oldest age
    2  v ≥ 0, the share of anabolism that catabolism cancels at the top; 0 is unbounded growth
    3  a
    4  b − a, or b itself when the model holds b still
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._checks import assemble
from ayujax._numerics import box_cox, logrel
from ayujax.fitting._solver import Candidates
from ayujax.growth._classes import AgeClasses, Sample
from ayujax.growth._flow import Flow, runge_kutta
from ayujax.growth._putter import Putter

START, RATE, THROTTLE, A, GAP = range(5)
LARGEST_A, LARGEST_GAP = 10.0, 20.0


class Problem(NamedTuple):
    """A sample and what the coordinates cannot say about the model. NaN leaves a value free."""

    sample: Sample
    holds_b: Any
    bounded: Any
    asymptote: Any
    p: Any
    q: Any

    @staticmethod
    def of(sample: Sample, held: Mapping[str, float]) -> "Problem":
        bounded = held.get("q") != 0
        values = {**held, "q": held.get("q") or np.nan}
        pins = (float(values.get(name, np.nan)) for name in ("asymptote", "p", "q"))
        return Problem(sample, "b" in held or not bounded, bounded, *pins)


def decode(x: Array, problem: Problem) -> Flow:
    """The equation at x, with time in units of the span of ages."""
    sample, a = problem.sample, x[A]
    b = jnp.where(problem.holds_b, x[GAP], a + x[GAP])
    d = b - a
    log_m0 = x[START] + jnp.log(sample.top)
    climb = jax.nn.softplus(-4 * x[START]) / 4  # ln(top/m0), kept positive
    to_asymptote = box_cox(jnp.log(problem.asymptote) - log_m0, d)
    ratio = jnp.where(
        jnp.isnan(problem.asymptote), x[THROTTLE] / box_cox(climb, d), 1 / to_asymptote
    )
    P = jnp.exp(x[RATE]) * box_cox(climb, 1 - a)

    # With p or q held, by rate0 = p·m0^(a−1) − offset·damping.
    offset = jnp.where(d == 0, log_m0, 1 / d)
    gain = problem.p * sample.span * jnp.exp((a - 1) * log_m0)
    loss = problem.q * sample.span * jnp.exp((b - 1) * log_m0) * jnp.where(d == 0, 1, d)
    from_p = jnp.where(jnp.isnan(loss), gain / (1 + ratio * offset), gain - offset * loss)
    P = jnp.where(jnp.isnan(gain), P, from_p)
    Q = jnp.where(jnp.isnan(loss), ratio * P, loss)
    return Flow(a, b, P, jnp.where(Q >= 0, Q, jnp.nan))


@dataclass(frozen=True)
class Residuals:
    steps: int

    def __call__(self, x: Array, problem: Problem) -> Array:
        sample = problem.sample
        y = x[START] + runge_kutta(decode(x, problem), sample.time, self.steps)
        return sample.weight * (jnp.where(sample.log, y, jnp.exp(y)) - sample.target)


def curve_at(x: Array, problem: Problem) -> Putter:
    a, b, P, Q = decode(x, problem)
    sample = problem.sample
    return assemble(
        Putter,
        a=a,
        b=jnp.where(problem.bounded, b, a),
        m0=sample.top * jnp.exp(x[START]),
        rate0=P / sample.span,
        damping=Q / sample.span,
        age0=sample.age0,
    )


def quantities(x: Array, problem: Problem) -> dict[str, Array]:
    return describe(curve_at(x, problem))


def describe(curve: Putter) -> dict[str, Array]:
    """Everything a fit may report, in the units of the data."""
    d, P, Q = curve.b - curve.a, curve.rate0, curve.damping
    inflection, asymptote = curve.inflection, curve.asymptote
    # The field's parameters, which mean something for (a, b) = (0, 1) and for a = 1.
    K = jnp.where(curve.a == 1, Q + d * P, Q)
    t0 = curve.age0 - logrel(Q / P) / P
    return {
        **{name: getattr(curve, name) for name in ("a", "b", "p", "q", "m0", "rate0", "damping")},
        "d": d,
        "age0": curve.age0,
        "asymptote": asymptote,
        "inflection_age": inflection.age,
        "inflection_size": inflection.size,
        "Linf": asymptote,
        "K": K,
        "t0": t0,
        "ti": inflection.age,
        "L0": curve.m0 * (1 + P * box_cox(-curve.age0, -Q)),
    }


def heats(classes: AgeClasses, held: Mapping[str, float]) -> list[Candidates]:
    """Starting points: one set for the interior, and one for each edge that needs its own.

    Gauss-Newton is singular on the diagonal, and the fit without an asymptote is also the test
    of whether the data show one.
    """
    size = np.log(classes.size / classes.size.max())
    lower = np.array([size.min() - 20, -20, 0, 0, 0])
    upper = np.array([1.0, 14, 1e8, LARGEST_A, LARGEST_GAP])
    top = classes.size.max()

    def hold(coordinate: int, value: float) -> None:
        lower[coordinate] = upper[coordinate] = value

    if "asymptote" in held:
        upper[START] = np.log(held["asymptote"] / top) - 1e-6
        lower[START] = min(lower[START], upper[START] - 20)
    if "m0" in held:
        hold(START, np.log(held["m0"] / top))
    if "p" in held:
        hold(RATE, 0)
    if "asymptote" in held or "q" in held:
        hold(THROTTLE, 0)
    if held.get("q") == 0:
        hold(GAP, 1)  # b plays no part, and b = 1 is solved exactly
    elif "b" in held:
        hold(GAP, held["b"])
        upper[A] = held["b"]
    elif "d" in held:
        hold(GAP, held["d"])
    if "a" in held:
        hold(A, held["a"])

    boxes = [(lower.copy(), upper.copy())]
    free_a, free_gap = lower[[A, GAP]] < upper[[A, GAP]]
    if (free_gap or (free_a and "b" in held)) and held.get("q") != 0:
        moving, diagonal = (GAP, 0) if free_gap else (A, held["b"])
        boxes.append((lower.copy(), upper.copy()))
        boxes[1][0][moving] = boxes[1][1][moving] = diagonal
        if "p" in held or "q" in held:  # they change meaning there, so no descent may cross onto it
            boxes[0][0 if free_gap else 1][moving] += 1e-3 if free_gap else -1e-3
    if lower[THROTTLE] < upper[THROTTLE]:
        hold(THROTTLE, 0)
        if free_gap:
            hold(GAP, 0)
        boxes.append((lower, upper))

    # Pairs of (ln R, v): nearly unbounded, gently and quickly levelling off, and a jump.
    shapes = ((0.0, 0.05), (0.8, 0.7), (2.0, 1.0), (3.5, 1.3))
    grid = np.array(
        [
            (size[0], *shape, a, gap)
            for shape, a, gap in itertools.product(shapes, (0, 0.7, 1.6, 3.5, 7), (0.4, 2, 9))
        ]
    )
    flat = [np.average(size, weights=classes.count), -3, 0.5, 0, 1]
    grid = np.vstack([grid, flat])
    return [Candidates.within(np.unique(np.clip(grid, *box), axis=0), *box) for box in boxes]
