"""The von Bertalanffy-Pütter family of growth curves."""

import dataclasses
import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, known, nan_with, on_host, parameter
from ayujax._base._errors import InputError, check_choice
from ayujax._jax._methods import array_method, numbers, solved
from ayujax._jax._programs import quick_program
from ayujax._jax._promotion import as_float
from ayujax._math._numerics import logrel
from ayujax._math._ode import Controller, Solver, Stepping
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import GrowthCurve, Inflection
from ayujax.growth._models._flow import Flow, log_sizes
from ayujax.growth._models._presets import PRESETS

Method = Literal["closed", "unbounded", "solved"]
_UNSOLVED = (
    "The growth equation could not be solved at some of these ages. Check the parameters and the "
    'unit of age, or use float64: jax.config.update("jax_enable_x64", True).'
)


@saved_as("growth.Putter")
class Putter(GrowthCurve):
    """Growth as anabolism less catabolism: dm/dt = p·mᵃ − q·mᵇ, with m(age0) = m0.

    On the diagonal a = b the equation is the generalised Gompertz, dm/dt = mᵃ·(p − q·ln m).

    p and q run off to infinity as b approaches a, so the module stores two rates that do not,
    and can be built from those instead. In them it is smooth across the whole family.

    Args:
        a, b: The exponents, 0 ≤ a ≤ b.
        m0: The size at `age0`.
        p, q: The coefficients, in units that follow from the exponents. q = 0 is unbounded.
        rate0: The relative growth rate (dm/dt)/m at `age0`, per unit of age.
        damping: How fast growth is throttled, per unit of age: q·(b − a)·m0^(b−1), or
            q·m0^(a−1) on the diagonal.
        solver, stepsize_controller: These diffrax objects replace Tsit5 and its tolerance, wherever
            the curve has no closed form. They integrate a transformed time, not the size.
    """

    a: Array
    b: Array
    m0: Array
    rate0: Array
    damping: Array
    age0: Array
    solver: Solver | None = eqx.field(static=True, default=None)
    stepsize_controller: Controller | None = eqx.field(static=True, default=None)

    _positive = ("a", "b", "m0", "damping")
    _given = ("age0",)

    def __init__(
        self,
        *,
        a: ArrayLike,
        b: ArrayLike,
        m0: ArrayLike,
        p: ArrayLike | None = None,
        q: ArrayLike | None = None,
        rate0: ArrayLike | None = None,
        damping: ArrayLike | None = None,
        age0: ArrayLike = 0.0,
        solver: Solver | None = None,
        stepsize_controller: Controller | None = None,
    ) -> None:
        Stepping(solver, stepsize_controller)  # which checks them
        self.solver, self.stepsize_controller = solver, stepsize_controller
        self.a = parameter("a", a, at_least=0)
        self.b = parameter("b", b)
        self.m0 = parameter("m0", m0, above=0)
        a, b, m0 = map(on_host, (self.a, self.b, self.m0))
        d = parameter("b - a", b - a, at_least=0)
        self.b = nan_with(d, self.b)
        self.age0 = parameter("age0", age0)
        given = [value is not None for value in (p, q, rate0, damping)]
        if given == [True, True, False, False]:
            xp: Any = jnp if is_traced(a, b, m0, p, q) else np
            gain = on_host(parameter("p", p, at_least=0 if known(lambda d: d > 0, d) else None))
            loss = on_host(parameter("q", q, at_least=0)) * m0 ** (b - 1)
            rate0 = gain * m0 ** (a - 1) - loss * xp.where(d == 0, xp.log(m0), 1)
            damping = loss * xp.where(d == 0, 1, d)
        elif given != [False, False, True, True]:
            raise InputError("Give Putter either p and q, or rate0 and damping.")
        self.rate0 = parameter("rate0", rate0)
        self.damping = parameter("damping", damping, at_least=0)

    @classmethod
    def preset(cls, name: str, **parameters: ArrayLike | Solver | Controller) -> "Putter":
        """Make a named model from the parameters that it leaves free.

        For example `Putter.preset("west", p=3, q=0.5, m0=1)`. "parks" takes `a` and, if the gap
        between the exponents is not to be 1/3, `d`.
        """
        check_choice("growth model", name, PRESETS)
        preset = PRESETS[name]
        values: dict[str, Any] = dict(parameters)
        d = values.pop("d", preset.d) if name == "parks" else preset.d
        implied: dict[str, Any] = {
            k: v for k, v in zip("ab", preset, strict=False) if v is not None
        }
        a = implied.get("a", values.get("a"))
        if a is not None and (d is not None or not preset.bounded):
            implied["b"] = on_host(a) + (0 if d is None else on_host(d))
        if not preset.bounded:
            implied["damping" if "rate0" in values else "q"] = 0
        if clash := sorted(implied.keys() & values.keys()):
            raise InputError(f"The {name} model fixes {' and '.join(clash)}. Use 'putter' instead.")
        if missing := [key for key in ("a", "b", "m0") if key not in implied | values]:
            raise InputError(f"The {name} model needs a value for {missing[0]}.")
        return cls(**implied, **values)

    @property
    def _flow(self) -> Flow:
        return Flow(*map(jnp.asarray, (self.a, self.b, self.rate0, self.damping)))

    @property
    def _loss_at_start(self) -> Array:
        d = jnp.asarray(self.b - self.a)
        return self.damping / jnp.where(d == 0, 1, d)

    @property
    @array_method
    def p(self) -> Array:
        """The coefficient of anabolism."""
        loss = self._loss_at_start * jnp.where(self.a == self.b, jnp.log(self.m0), 1)
        return (self.rate0 + loss) * jnp.power(self.m0, 1 - self.a)

    @property
    @array_method
    def q(self) -> Array:
        """The coefficient of catabolism."""
        return self._loss_at_start * jnp.power(self.m0, 1 - self.b)

    def __call__(self, age: ArrayLike) -> Array:
        """Return the size at each age, by a closed form if there is one, or else by a solver.

        Closed forms exist for a = 1, b = 1 and q = 0. They are used when the parameters are
        concrete, since a derivative in an exponent leads off the line on which they hold.
        """
        return solved(_sizes(self, numbers(age), self._method), _UNSOLVED, missing=age)

    def rate(self, age: ArrayLike) -> Array:
        """Return the growth in size per unit of age."""
        return solved(_rates(self, numbers(age), self._method), _UNSOLVED, missing=age)

    @property
    def _method(self) -> Method:
        if known(lambda a, b: (a == 1) | (b == 1), self.a, self.b):
            return "closed"
        return "unbounded" if known(lambda damping: damping == 0, self.damping) else "solved"

    @property
    @array_method
    def asymptote(self) -> Array:
        return _size(self, self._flow.limit)

    @property
    @array_method
    def inflection(self) -> Inflection:
        flow = self._flow
        a = jnp.where(flow.a > 0, flow.a, 1)
        y = jnp.where(flow.a > 0, flow.limit - logrel((flow.b - flow.a) / a) / a, -jnp.inf)
        return Inflection(_age_at(self, y), _size(self, y))

    def age_at(self, size: ArrayLike) -> Array:
        return self._age_of(parameter("size", size, at_least=0))

    @array_method
    def _age_of(self, size: Array) -> Array:
        y = jnp.log(jnp.where(size == 0, 1, size)) - jnp.log(self.m0)
        return _age_at(self, jnp.where(size == 0, -jnp.inf, y))


def _nan_if_invalid(curve: Putter) -> Array:
    """Return 0, or NaN if a parameter is NaN, which the special cases of the flow would hide."""
    return jax.lax.stop_gradient(0 * jnp.asarray(sum(curve._flow)))


def _size(curve: Putter, y: Array) -> Array:
    unbounded = y == jnp.inf
    m0 = curve.m0 + _nan_if_invalid(curve)
    return jnp.where(unbounded, jnp.inf, m0 * jnp.exp(jnp.where(unbounded, 0, y)))


def _elementwise(function: Any, flow: Flow, value: Array) -> Array:
    dtype = jnp.result_type(*flow, value)
    inputs = [part.astype(dtype) for part in jnp.broadcast_arrays(*flow, value)]
    *flat, values = (part.ravel() for part in inputs)
    return jax.vmap(function)(Flow(*flat), values).reshape(inputs[0].shape)


def _solve(curve: Putter, time: Array) -> Array:
    """Return y = ln(m/m0) for any parameters and times, with one solve for each curve."""
    flow = curve._flow
    dtype = jnp.result_type(*flow, time)
    *parameters, times = (part.astype(dtype) for part in jnp.broadcast_arrays(*flow, time))
    if not times.size:
        return times
    curves = jnp.broadcast_shapes((1,) * times.ndim, *(part.shape for part in flow))
    axes = np.argsort(np.equal(curves, 1), kind="stable")  # those of the curves come first

    def by_curve(part: Array) -> Array:
        return part.transpose(axes).reshape(math.prod(curves), -1)

    stepping = Stepping(curve.solver, curve.stepsize_controller, "Tsit5", rtol=5e-13)
    if times.size == math.prod(curves) and dtype == jnp.float64 and curve.solver is None:
        stepping = dataclasses.replace(stepping, default_solver="Dopri8", rtol=7e-11)
    y = log_sizes(Flow(*(by_curve(part)[:, 0] for part in parameters)), by_curve(times), stepping)
    return y.reshape(times.transpose(axes).shape).transpose(np.argsort(axes))


@quick_program
def _sizes(curve: Putter, age: Array, method: Method) -> Array:
    flow = curve._flow
    time = as_float(age) - curve.age0
    if method == "solved":
        return _size(curve, _solve(curve, time))
    if method == "unbounded":
        flow = flow._replace(b=jnp.ones_like(flow.b))  # b plays no part
    endless = jnp.isinf(time)
    y = flow.own_time.log_size(jnp.where(endless, 0, time))
    return _size(curve, jnp.where(endless, flow.end(time), y))


@quick_program
def _rates(curve: Putter, age: Array, method: Method) -> Array:
    age = as_float(age)
    return jax.jvp(lambda age: _sizes(curve, age, method), (age,), (jnp.ones_like(age),))[1]


def _age_at(curve: Putter, y: Array) -> Array:
    return curve.age0 + _nan_if_invalid(curve) + _elementwise(Flow.time_to, curve._flow, y)
