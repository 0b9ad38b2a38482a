"""The whole of a fit's middle step: its search, its covariance and its flags, in pure JAX."""

import dataclasses
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ayujax._jax._devices import side_by_side, varying_with
from ayujax._math._derivatives import held_constant
from ayujax._math._expansion import Point
from ayujax.fitting._parameters._spec import Box, ModelSpec
from ayujax.fitting._solve._dispersion import residual_df
from ayujax.fitting._solve._estimates import Reported, errors_of, linearise, variance_inflation
from ayujax.fitting._solve._implicit import differentiable
from ayujax.fitting._solve._levenberg_marquardt import FAR, NEAR, Minimum, minimise
from ayujax.fitting._solve._multistart import Schedule, search
from ayujax.fitting._solve._objective import Objective
from ayujax.fitting._solve._optax import minimise_by
from ayujax.fitting._solve._sandwich import sandwich

if TYPE_CHECKING:
    from optax import GradientTransformation

M = TypeVar("M")
_ITERATIONS = 600


class Solution(eqx.Module, Generic[M]):
    """The result of a pure fit. It is a pytree of arrays, so it can leave `jit` and `vmap`.

    If the search did not converge, every number in it is NaN, and so is every derivative.

    Attributes:
        model: The fitted module.
        parameters, derived: The estimates, by the names that a `Fit` gives them.
        standard_errors: Of both. They are 0 for a fixed value, and NaN where none exists.
        covariance: That of the parameters, in the order of `names`.
        degrees_of_freedom: Those of Student's t in a Wald interval. They may be infinite.
        log_likelihood: Its maximum.
        converged: Whether the search arrived at a maximum.
        on_edge: Whether a free parameter is on a bound. Errors and derivatives take it as given.
        names: The parameters in their own order, since JAX sorts a dictionary.
    """

    model: M
    parameters: dict[str, Float[Array, "*batch"]]
    derived: dict[str, Float[Array, "*batch"]]
    standard_errors: dict[str, Float[Array, "*batch"]]
    covariance: Float[Array, "*batch parameters parameters"]
    degrees_of_freedom: Float[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    on_edge: Bool[Array, "*batch"]
    names: tuple[str, ...] = eqx.field(static=True)

    def _completed(self, spec: ModelSpec) -> Self:
        """Put back the leaves of the model that are not arrays, which a program cannot return."""
        return dataclasses.replace(self, model=spec.completed(self.model))


class Method(eqx.Module):
    """How a minimum is looked for. `starts` has one row, or more for a global search."""

    starts: Float[Any, "starts coordinates"]
    tolerance: Any
    is_near: bool = eqx.field(static=True)
    optimizer: "GradientTransformation | None" = eqx.field(static=True)

    @staticmethod
    def find(objective: Objective, limits: Point, method: "Method") -> Minimum:
        starts, tolerance = varying_with(method.starts, objective, limits), method.tolerance
        if starts.dtype != jnp.float64:
            tolerance = jnp.maximum(tolerance, 1e-7)
        first = limits._replace(x=starts[0])
        if method.optimizer is not None:
            return minimise_by(method.optimizer, objective, first)
        if len(starts) == 1:
            damping = NEAR if method.is_near else FAR
            return minimise(objective.expand, first, _ITERATIONS, tolerance, damping)
        every = Point(*jnp.broadcast_arrays(starts, limits.lower, limits.upper))
        one_region, lanes = jnp.zeros(len(starts), int), side_by_side(len(starts), 1)
        ends = search(objective, every, one_region, Schedule(tolerance), lanes)
        return jax.tree.map(lambda leaf: leaf[ends.is_best.argmax()], ends.minima)


class SampleSize(NamedTuple):
    """What the covariance needs to know of the data.

    Attributes:
        n: The number of independent observations.
        used_df: The degrees of freedom that an estimated spread has lost, or minus infinity if
            there is none. With None the likelihood itself is examined.
        unpooled: The objective row by row, if the likelihood's `score_variance` needs that.
    """

    n: Any
    used_df: Any
    unpooled: Objective | None = None


def solution_of(
    objective: Objective,
    box: Box,
    method: Method,
    sampling: SampleSize,
    spec: ModelSpec,
    reported: Reported,
) -> Solution:
    """Solve one group's problem. The arrays have no axis of groups."""
    limits = Point(box.lower, box.lower, box.upper)
    x, (loss, _, curvature), converged = differentiable(objective, limits, method, find=Method.find)
    point = limits._replace(x=x)
    with_effects, sound = objective.effects_at(x)
    converged &= sound
    found = linearise(objective, point, box, curvature)
    n, used_df, unpooled = sampling
    if used_df is None:
        used_df = n - residual_df(*held_constant((objective, point, curvature, n)))
    freedom = n - used_df
    if objective.at_random:
        factor = jnp.sqrt(variance_inflation(n, n - used_df))
        root = jnp.where(point.interior[:, None], found.root * factor, 0)
    else:
        inflation = n / jnp.clip(n - used_df, 1, n)
        design = sandwich(unpooled or objective, point, found.root, inflation)
        root, freedom = design.root, jnp.minimum(freedom, design.freedom)
    errors = errors_of(found, root, reported)

    def if_converged(value: Array) -> Array:
        return value * jnp.where(converged, 1, np.nan).astype(x.dtype)

    values = jax.tree.map(if_converged, {**found.values, **reported.held})
    model = with_effects(spec.build(values))
    return Solution(
        model=eqx.filter(model, eqx.is_array),
        parameters={name: values[name] for name in reported.estimated},
        derived={name: values[name] for name in reported.names[len(reported.estimated) :]},
        standard_errors=jax.tree.map(if_converged, dict(errors.standard_errors)),
        covariance=if_converged(errors.covariance),
        degrees_of_freedom=if_converged(jax.lax.stop_gradient(freedom)),
        log_likelihood=if_converged(objective.likelihoods[0].regularisation(model) - loss),
        converged=converged,
        on_edge=converged & jnp.any((box.lower < box.upper) & ~point.interior),
        names=tuple(reported.estimated),
    )
