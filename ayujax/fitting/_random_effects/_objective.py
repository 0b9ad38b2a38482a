"""A likelihood with its random effects integrated out, as a loss for the solver of every fit."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ayujax._base._checks import fields_of
from ayujax._jax._devices import varying_with
from ayujax._math._differences import expansion_from, usual_step
from ayujax._math._expansion import Expansion, Point
from ayujax.fitting._random_effects._hessian import Effects, Hessian, Structure
from ayujax.fitting._random_effects._laplace import Joint, laplace, newton, with_gradient
from ayujax.fitting._solve._batches import Stack
from ayujax.fitting._solve._objective import Objective
from ayujax.fitting._solve._problem import Problem

_LEAST_WORK = 2**15  # at which a search takes its starts one by one
_MANY_ROWS = 1000


class MarginalObjective(Objective):
    """Minus the log marginal likelihood. A subclass says how the effects enter the model.

    Attributes:
        start: Where the search for the effects' mode begins.
        weights: How many times each part of the joint loss counts, as in a bootstrap.
    """

    structure: Structure = eqx.field(kw_only=True)
    start: Float[Any, " effects"] = eqx.field(kw_only=True)
    weights: Float[Any, " parts"] = eqx.field(kw_only=True)

    @abc.abstractmethod
    def joint_loss(self, x: Array, effects: Effects) -> Float[Array, " parts"]:
        """Return minus the log of the joint density of the data and the effects."""

    @abc.abstractmethod
    def predictions(self, x: Array, effects: Effects) -> Float[Array, " predictions"]:
        """Return the quantities that depend on the effects, as the problem names them."""

    @abc.abstractmethod
    def variances(self, x: Array, effects: Effects, hessian: Hessian) -> Array:
        """Return the variances that the predictions would have if the parameters were known."""

    @classmethod
    def around(cls, stack: Stack, weights: Any, **shared: Any) -> Stack:
        """Add random effects to a problem's objectives. `weights` has a row for each group."""
        each, common = (fields_of(part) for part in stack)
        each["has_information"] = common["has_information"] = False
        blank: dict[str, Any] = dict.fromkeys(shared)
        return Stack(cls(**each, **blank, weights=weights), cls(**common, **shared, weights=None))

    @property
    def at_random(self) -> bool:
        return True

    def joint(self, x: Array) -> Joint:
        return Partial(type(self).joint_loss, self, x)

    def loss(self, x: Array, part: int | None = None) -> Array:
        start = jnp.asarray(self.start, x.dtype)
        return jnp.sum(self.weights * laplace(self.joint(x), start, self.structure))

    def _expand(self, point: Point) -> Expansion:
        """Take differences of the gradient. Each other mode is one step from the centre's."""

        def visit(centre: tuple[Effects, Array], x: Array) -> tuple[Any, tuple[Array, Array]]:
            start, is_known = centre
            effects, arrived = newton(self.joint(x), start, self.structure, is_known)
            effects = jnp.where(arrived, effects, jnp.nan)
            found = with_gradient(self.joint, x, effects, self.structure, self.weights)
            return varying_with((jnp.where(is_known, start, effects), jnp.ones((), bool))), found

        first = jnp.asarray(self.start, point.x.dtype), jnp.zeros((), bool)
        first, step = varying_with(first, self, point), usual_step(point.x) / 4
        return expansion_from(lambda points: jax.lax.scan(visit, first, points)[1], point, step)


class MarginalProblem(Problem):
    """A problem with random effects. It is one group, and its searches share one program."""

    rounds = 2  # since every step is dear

    @property
    @abc.abstractmethod
    def predicted(self) -> Sequence[str]:
        """The names of the objective's predictions."""

    @functools.cached_property
    def programs(self) -> dict[Any, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "programs"}

    def of_group(self, group: int) -> Self:
        return self

    @property
    def work(self) -> int:
        return max(super().work, _LEAST_WORK)

    @property
    def is_costly(self) -> bool:
        rows = self.rows * max(sample.likelihood.hints.cost for sample in self.samples)
        return super().is_costly or rows >= _MANY_ROWS

    @property
    def tolerance(self) -> float:
        return max(super().tolerance, 1e-9)
