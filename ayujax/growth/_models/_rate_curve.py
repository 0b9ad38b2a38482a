"""Growth curves that are written as a rate alone."""

import abc
from typing import Annotated

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._methods import array_method, solved
from ayujax._jax._promotion import as_float
from ayujax._math._ode import Controller, Solver, Stepping, solve
from ayujax.fitting._parameters._modules import Declared
from ayujax.growth._models import _landmarks
from ayujax.growth._models._curve import GrowthCurve, Inflection

_RTOL = 1e-9
_UNSOLVED = (
    "The growth equation could not be solved as far as was needed. Check that growth_rate is "
    "finite there. If it is, raise max_steps, or for a stiff equation pass "
    "solver=diffrax.Kvaerno5()."
)


class RateCurve(GrowthCurve):
    """The solution of d(size)/d(age) = growth_rate(age, size), with the size m0 at age0.

    A subclass adds its parameters as fields, and defines `growth_rate`. The curve then has every
    method of a `GrowthCurve`, with derivatives of any order, and can be given to `growth.fit`.

    Args:
        m0: The size at `age0`, which may be a length or a mass.
        age0: A fit holds this age as it is given.
        solver: A diffrax solver, in place of Tsit5.
        stepsize_controller: A diffrax controller, in place of a relative tolerance of 10⁻⁹, or 10⁻⁶
            in float32. Any times that it holds, such as `jump_ts`, are counted from `age0`.
        max_steps: The solve fails after this many steps.
    """

    m0: Annotated[Array, Declared("size", at_least=0)] = eqx.field(kw_only=True)
    age0: Annotated[Array, Declared("time", given="first")] = eqx.field(kw_only=True, default=0.0)
    solver: Solver | None = eqx.field(kw_only=True, static=True, default=None)
    stepsize_controller: Controller | None = eqx.field(kw_only=True, static=True, default=None)
    max_steps: int = eqx.field(kw_only=True, static=True, default=4096)

    def __check_init__(self) -> None:
        whole_number("max_steps", self._stepping.max_steps)

    @abc.abstractmethod
    def growth_rate(self, age: Array, size: Array) -> ArrayLike:
        """Return the growth in size per unit of age, for one age and one size."""

    @property
    def _stepping(self) -> Stepping:
        # A subclass may also have set these two as plain class attributes.
        solver = self.solver or type(self).solver
        controller = self.stepsize_controller or type(self).stepsize_controller
        return Stepping(solver, controller, rtol=_RTOL, max_steps=self.max_steps)

    @property
    def _error(self) -> float:
        """A generous bound on the relative error of a size."""
        return 30 * getattr(self._stepping.stepsize_controller, "rtol", _RTOL)

    def _formula(self, age: Array) -> Array:
        age = as_float(age)
        dtype = jnp.result_type(age, *jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))
        if jnp.ndim(self.m0) or jnp.ndim(self.age0):
            raise InputError("m0 and age0 must be single numbers. For many curves, use jax.vmap.")
        start = jnp.full(1, self.m0, dtype)
        return solve(_field, start, self.age0, age, self, stepping=self._stepping)[0]

    def __call__(self, age: ArrayLike) -> Array:
        """Return the size at each age, from one solve. It is 0 where the solution is negative."""
        return solved(self._sizes(age), _UNSOLVED, missing=age)

    @array_method
    def _sizes(self, age: ArrayLike) -> Array:
        size = self._formula(jnp.asarray(age))
        return jnp.where(size < 0, 0, size)

    def rate(self, age: ArrayLike) -> Array:
        """Return the growth in size per unit of age."""
        return solved(super().rate(age), _UNSOLVED, missing=age)

    @property
    def _since_start(self) -> _landmarks.Curve:
        """Size by the time since `age0`. A search calls it often, so it is traced once a shape."""
        return jax.jit(lambda time: self._formula(self.age0 + time))

    @property
    def asymptote(self) -> Array:
        """The size approached in old age, which is infinite for unbounded growth."""
        return solved(self._asymptote(), _UNSOLVED)

    @array_method
    def _asymptote(self) -> Array:
        return _landmarks.solved_asymptote(self._since_start, self._error)

    @property
    def inflection(self) -> Inflection:
        """The age and size of fastest growth, from `age0` on."""
        return solved(self._inflection(), _UNSOLVED)

    @array_method
    def _inflection(self) -> Inflection:
        time, size = _landmarks.inflection(self._since_start, can_fail=True)
        return Inflection(self.age0 + time, size)

    def age_at(self, size: ArrayLike) -> Array:
        """Return the age at which each size is first reached, or infinity if it never is."""
        return solved(self._age_of(parameter("size", size, at_least=0)), _UNSOLVED)

    @array_method
    def _age_of(self, size: Array) -> Array:
        return self.age0 + _landmarks.solved_age_at(self._since_start, size, self._error)


def _field(age: Array, size: Array, curve: RateCurve) -> Array:
    rate = jnp.asarray(curve.growth_rate(age, size[0]))
    if rate.ndim:
        raise InputError(
            f"growth_rate must give one number for one age and size, not the shape {rate.shape}. "
            "For many curves, use jax.vmap."
        )
    return rate[None]
