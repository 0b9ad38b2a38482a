"""Standard errors that allow for the day, since fish caught together are alike.

The estimates stay those of independent fish. About their curve, a day's mean errs with variance
within/precision + between. Those two come from the restricted likelihood of the linearised model,
and give a sandwich for the covariance. This is all JAX, for one data set.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ayujax._base._checks import namespace_of
from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._math._expansion import Point
from ayujax._math._linear import Matrix, times
from ayujax._math._numerics import dot
from ayujax.fitting._solve._levenberg_marquardt import choose
from ayujax.spectrum._likelihood._law import POWERS, Location, deviances, location, mean_residuals
from ayujax.spectrum._models._parameters import LogMoments
from ayujax.spectrum._prepare._rows import SizeSums

ByDay = Float[Any, "*groups days"]
ByGroup = Float[Any, "*groups"]
Slopes = Float[Any, "*groups coordinates days"]

_ROUNDS = 9
_LEAST_WITHIN = 1e-3
_MOST_COMPARED = 256  # rows, up to which comparing every pair is quicker than sorting


class DayResiduals(NamedTuple):
    """How each day's fish lie about the fitted model.

    There is room for as many days as rows. A day with no fish has no precision.

    Attributes:
        index: The day of each row.
        rows: The centre and precision of one size in each row.
        precision: The inverse variance of a day's residual, if its fish are independent.
        residual: The error of a day's mean, as a share of the fitted one.
        mean_slopes, spread_slopes: The slopes of ln(mean) and of ln(CV²) in the coordinates.
        scatter, repeats: A χ² of the fish about their own day's mean, and its degrees of freedom.
    """

    index: Int[Any, "*groups rows"]
    rows: Location
    precision: ByDay
    residual: ByDay
    mean_slopes: Slopes
    spread_slopes: Slopes
    scatter: ByGroup
    repeats: ByGroup


class DayEffects(NamedTuple):
    """The variance components within and between days.

    Attributes:
        within: The variance of fish about their own day, as a share of the fitted variance.
        between: The variance of the day's effect, as a share of the squared mean.
        freedom: The degrees of freedom of a typical day's variance.
        z_score: The normal score of the daily means' scatter, if the day had no effect.
    """

    within: ByGroup
    between: ByGroup
    freedom: ByGroup
    z_score: ByGroup


_Round = tuple[Array, Array, DayEffects]  # the rounds done, whether to go on, and their result


def _rank(values: Array) -> Array:
    """Count the smaller values, which gives equal values one number."""
    if len(values) <= _MOST_COMPARED:
        return jnp.sum(values[:, None] > values, axis=1)
    return jnp.searchsorted(jnp.sort(values), values)


def day_residuals(
    law: str,
    rows: SizeSums,
    group: Array | None,
    point: Point,
    predicted: LogMoments,
    slopes: LogMoments,
) -> DayResiduals:
    """Sum the residuals of the fitted model by day. Different groups share no day.

    `slopes` are the derivatives of `predicted`, with the coordinates on their last axis.
    """
    day = _rank(rows.time)
    if group is not None:
        day = _rank(group * len(day) + day)
    slopes = jax.tree.map(lambda slope: jnp.where(point.interior, slope, 0).T, slopes)
    here, change = jax.linearize(lambda at: location(law, at, rows.fish, jnp), predicted)
    weight, own = rows.k * here.precision, mean_residuals(law, here.centre, rows, jnp)
    deviance = here.precision * deviances(law, here.centre, rows, jnp)
    averaged = jnp.vstack([own, jax.vmap(change)(slopes).centre, slopes.log_cv2])
    columns = fusion_barrier(jnp.vstack([rows.k, deviance, weight, weight * averaged]), firmly=True)
    sums = jax.ops.segment_sum(columns.T, day, len(day)).T
    sizes, deviance, precision = sums[:3]
    divisor = jnp.where(precision > 0, precision, 1)
    means = sums[3:] / divisor
    residual, (mean_slopes, spread_slopes) = means[0], jnp.split(means[1:], 2)
    # The scatter is the deviance that is left about each day's own mean, however rows are pooled.
    power = POWERS[law]
    gain = 2 * (power * residual - jnp.log1p(power * residual)) if power else residual**2
    left = jnp.where(sizes > 1, jnp.maximum(deviance - precision * gain, 0), 0)
    if power:  # Bartlett's correction
        left /= 1 + left * sizes / (6 * divisor * jnp.maximum(sizes - 1, 1))
    repeats = jnp.maximum(sizes.sum() - jnp.sum(precision > 0), 0)
    return DayResiduals(
        day, here, precision, residual, mean_slopes, spread_slopes, left.sum(), repeats
    )


def _unexplained(days: DayResiduals, weight: Array) -> tuple[Array, Array]:
    """Return the squared standardised residuals of weighted least squares, and 1 − each leverage.

    The method is Gram and Schmidt's, which can pass over a coordinate that adds no direction.
    """
    share = max(1e-10, (300 * float(jnp.finfo(weight.dtype).eps)) ** 2)
    least = share * times(days.mean_slopes**2, weight) + 1e-12

    def remove(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        rest, residual_df = state
        products = times(rest, weight * rest[i])
        is_new = products[i] > least[i]
        scaled = rest[i] * jnp.where(is_new, 1 / jnp.where(is_new, products[i], 1), 0)
        return (rest - products[:, None] * scaled, residual_df - weight * rest[i] * scaled), None

    start = jnp.vstack([days.mean_slopes, days.residual]), (weight > 0).astype(weight.dtype)
    (rest, residual_df), _ = lax.scan(remove, varying_with(start, weight), jnp.arange(len(least)))
    return weight * rest[-1] ** 2, jnp.maximum(residual_df, 0)


def _scoring_step(days: DayResiduals, within: Array, between: Array) -> DayEffects:
    """Take a step of Fisher scoring, which regresses the squared residuals on 1/precision."""
    precision, scatter, repeats = days.precision, days.scatter, days.repeats
    own = 1 / (within + precision * between)
    weight = precision * own
    squares, residual_df = _unexplained(days, weight)
    of_within = times(residual_df * own, own) + repeats / within**2
    of_both = times(residual_df * own, weight)
    of_between = times(residual_df * weight, weight)
    for_within = times(squares, own) + scatter / within**2
    for_between = times(squares, weight)
    determinant = of_within * of_between - of_both**2
    left = residual_df.sum()
    separable = (determinant > 1e-6 * of_within * of_between) & (left > 0.5)
    within = (for_within * of_between - for_between * of_both) / jnp.where(
        separable, determinant, 1
    )
    within = jnp.where(separable, jnp.maximum(within, _LEAST_WITHIN), 1)
    between = jnp.maximum(for_between - within * of_both, 0) / jnp.where(separable, of_between, 1)
    between = jnp.where(separable, between, 0)
    typical = within * precision.sum() / times(precision, precision) + between
    freedom = jnp.minimum(of_between * typical**2, left)
    # This is Paulson's normal score of the ratio of the two mean squares.
    ratio = jnp.cbrt(squares.sum() / left * repeats / scatter)
    above = 2 / (9 * left)
    below = 2 / (9 * repeats)
    z_score = ((1 - below) * ratio - 1 + above) / jnp.sqrt(below * ratio**2 + above)
    z_score = jnp.where(separable & ~jnp.isnan(z_score), z_score, 0)
    return DayEffects(within, between, *lax.stop_gradient((freedom, z_score)))


def _iterate_scoring(days: DayResiduals, stops_early: bool) -> DayEffects:
    def improve(state: _Round) -> _Round:
        count, going, old = state
        new = _scoring_step(days, old.within, old.between)
        new = new._replace(z_score=jnp.where(count > 0, old.z_score, new.z_score))
        moved = jnp.abs(new.between - old.between) > 1e-3 * old.between
        return count + 1, going & moved & (new.between > 0), choose(going, new, old)

    zero = jnp.zeros_like(days.scatter)
    start = varying_with((zero, zero == 0, DayEffects(zero + 1, zero, zero, zero)), days)
    if stops_early:
        return lax.while_loop(lambda state: state[1] & (state[0] < _ROUNDS), improve, start)[2]
    return lax.fori_loop(0, _ROUNDS, lambda _, state: improve(state), start)[2]


@jax.custom_jvp
def effects_of(days: DayResiduals) -> DayEffects:
    """Estimate the variances within and between days by restricted maximum likelihood."""
    return _iterate_scoring(days, stops_early=True)


@effects_of.defjvp
def _effects_jvp(
    days: tuple[DayResiduals], change: tuple[DayResiduals]
) -> tuple[DayEffects, DayEffects]:
    """Differentiate a fixed number of rounds, as reverse mode needs. The result is the same."""
    return jax.jvp(lambda days: _iterate_scoring(days, stops_early=False), days, change)


def variance_ratios(days: DayResiduals, effects: DayEffects) -> ByDay:
    """Return each day's variance, over what the fit gives it for independent fish."""
    return effects.within[..., None] + days.precision * effects.between[..., None]


def effective_freedom(freedom: ByGroup, precision: ByDay, ratio: ByDay) -> ByGroup:
    """Raise the days' degrees of freedom smoothly to infinity as their variance vanishes."""
    xp = namespace_of(freedom, precision, ratio)
    share = 1 - precision.sum(axis=-1) / (precision * ratio).sum(axis=-1)
    return xp.maximum(freedom, 1) / xp.sqrt(xp.maximum(share, 1e-30))


def score_variance(
    days: DayResiduals, effects: DayEffects, point: Point, root: Matrix, inflation: Array
) -> tuple[Array, Array]:
    """Return the middle of the sandwich covariance, whitened, and its degrees of freedom.

    No standard error is made smaller than that of independent fish.
    """
    differ, precision = effects.between > 0, days.precision
    ratio = jnp.where(differ, jnp.maximum(variance_ratios(days, effects) / inflation, 1), 1)
    # A day's residual is the score of its mean, and the square of it is a part of the spread's.
    excess = jnp.append(precision * (ratio - 1), inflation * (ratio**2 - 1) / 2 * (precision > 0))
    whitened = fusion_barrier(
        dot(root.T, jnp.hstack([days.mean_slopes, days.spread_slopes])), firmly=True
    )
    added = fusion_barrier(
        dot(fusion_barrier(whitened * excess, firmly=True), whitened.T), firmly=True
    )
    variance = inflation * (jnp.eye(len(root)) + jnp.where(jnp.abs(added).max() < 1e12, added, 0))
    has_residual_df = days.repeats + jnp.sum(precision > 0) > jnp.sum(point.lower < point.upper)
    freedom = jnp.where(differ, effective_freedom(effects.freedom, precision, ratio), jnp.inf)
    return jnp.where(has_residual_df, variance, jnp.nan), freedom
