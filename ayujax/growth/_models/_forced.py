"""Growth that follows the temperature of the water."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import (
    as_pytree,
    assemble,
    is_traced,
    namespace_of,
    nan_with,
    on_host,
    parameter,
)
from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._jax._methods import array_method, numbers, solved
from ayujax._math._numerics import rising_root
from ayujax._math._ode import Stepping, solve
from ayujax.fitting._result._model_file import saved_as
from ayujax.growth._models._curve import GrowthCurve, Inflection
from ayujax.growth._models._putter import Putter
from ayujax.growth._models._responses import AnyResponse, factor_at
from ayujax.growth._models._water import Water, is_between, nan_outside

_UNSOLVED = (
    "The forced curve has no value at some of these ages. Check that each response is finite at "
    "every temperature of the series, and that the fish do not waste away to nothing."
)
# The exponents and coefficients; the two responses; and one interval's temperatures and length.
_Interval = tuple[tuple[Array, ...], tuple[AnyResponse, AnyResponse], tuple[Array, Array, Array]]


@saved_as("growth.Forced")
class Forced(GrowthCurve):
    """A growth curve whose pace follows a series of water temperatures T(t).

    With one response f, it is the plain curve read on the thermal clock τ(t) = ∫f(T) dt. The clock
    agrees with the calendar at the curve's `age0`. If the curve has none, they agree at age 0, or
    at the first reading if that is later.

    With two responses, dm/dt = f(T)·p·mᵃ − h(T)·q·mᵇ is solved forwards from `age0`, one reading
    at a time. If h rises faster than f, warm fish grow faster at first, and end smaller.

    An age that the series does not cover is refused, or under a transformation gives NaN.

    Args:
        curve: The growth at a response of 1. For two responses it must be a `Putter`.
        times: The age at each reading, in the curve's unit and in rising order, with the shape
            (readings,). Readings are joined by straight lines. Repeat a time to make a jump.
        celsius: The temperature of each reading in °C. A fit holds both arrays as they are given.
        anabolism: The response f. It is a `Q10`, `DegreeDays` or `Cardinal`, or any JAX function
            of one temperature. An Equinox module's parameters are fitted with the curve's.
        catabolism: The response h of the losses. By default it is the same as f.
    """

    curve: GrowthCurve
    times: Array
    celsius: Array
    anabolism: AnyResponse
    catabolism: AnyResponse | None = None

    _given = ("times", "celsius")

    def __init__(
        self,
        curve: GrowthCurve,
        times: ArrayLike,
        celsius: ArrayLike,
        anabolism: AnyResponse,
        catabolism: AnyResponse | None = None,
    ) -> None:
        if not isinstance(curve, GrowthCurve) or isinstance(curve, Forced):
            raise InputError("curve must be a plain growth curve, such as a VonBertalanffy.")
        self.curve = curve
        self.times, self.celsius = Water.checked(times, celsius)
        self.anabolism = checked_response("anabolism", anabolism)
        self.catabolism = None if catabolism is None else checked_response("catabolism", catabolism)
        if not isinstance(curve, Putter):
            if not self._responds_alike:
                raise InputError(
                    f"A {type(curve).__name__} has no separate catabolism. Leave that out, or use "
                    'a Putter: Putter.preset("von-bertalanffy", ...) is that curve of mass, and '
                    '"bounded-exponential" that of length.'
                )
            self.catabolism = None
        if hasattr(curve, "age0"):
            _refuse_outside("the curve's age0", curve.age0, self.times, None)

    @property
    def _responds_alike(self) -> bool:
        """Whether the responses are known to be equal. Traced ones may be about to differ."""
        if self.catabolism is None or self.catabolism is self.anabolism:
            return True
        both = self.anabolism, self.catabolism
        if is_traced(both) or len(set(map(jax.tree.structure, both))) > 1:
            return False
        return jax.tree.all(jax.tree.map(np.array_equal, *both))

    @property
    def _simplest(self) -> "Forced":
        return (
            assemble(Forced, **vars(self) | {"catabolism": None}) if self._responds_alike else self
        )

    @property
    def _start(self) -> Array:
        """The age at which the forced curve is the plain one."""
        times = on_host(self.times)
        nearest_to_zero = namespace_of(times).clip(0, times[0], times[-1])
        return on_host(getattr(self.curve, "age0", nearest_to_zero))

    @property
    def _first(self) -> Array:
        """The youngest age at which the curve has a value."""
        return self.times[0] if self.catabolism is None else self._start

    def _covering(self, age: ArrayLike, what: str = "the age") -> "Forced":
        """Return the curve in its simplest form, and refuse ages at which it has no value."""
        simplest = self._simplest
        solved_from = None if simplest.catabolism is None else simplest._start
        _refuse_outside(what, age, self.times, solved_from)
        return simplest

    def _clock(self) -> Callable[[Array], Array]:
        until, start = Water(self.times, self.celsius).integral(self.anabolism), self._start
        behind = start - until(jnp.asarray(start))
        return lambda age: behind + until(nan_outside(age, self.times[0], self.times[-1]))

    @array_method
    def _thermal_age(self, age: Array) -> Array:
        return self._clock()(age)

    def _path(self) -> Callable[[Array], Array]:
        """Pass through the series once, and return the size as a function of any ages."""
        if self.catabolism is not None:
            return _solution(self, rtol=1e-10, max_steps=2000)
        clock = self._clock()
        return lambda age: self.curve(clock(age))

    @array_method
    def _sizes(self, age: Array) -> Array:
        return self._path()(age)

    @array_method
    def _rough_sizes(self, age: Array) -> Array:
        """Solve for a search, which tries wild points and must give them up in few steps."""
        return _solution(self, rtol=1e-7, max_steps=20 + 200 // len(self.times))(age)

    def _formula(self, age: Array) -> Array:
        if self.catabolism is not None:
            return self._rough_sizes(age)
        return self.curve._formula(self._thermal_age(age))

    def __call__(self, age: ArrayLike) -> Array:
        """Return the size at each age, in an array of the same shape."""
        own, ages = self._covering(age), numbers(age)
        size = own.curve(own._thermal_age(ages)) if own.catabolism is None else own._sizes(ages)
        return solved(size, _UNSOLVED, missing=age)

    def rate(self, age: ArrayLike) -> Array:
        """Return the growth in size per unit of age, at the temperature of each age."""
        return solved(GrowthCurve.rate(self._covering(age), age), _UNSOLVED, missing=age)

    @property
    def asymptote(self) -> Array:
        """The size at which gains and losses would balance, at their means over the series."""
        return self.curve.asymptote if self._responds_alike else self._balanced_size()

    @array_method
    def _balanced_size(self) -> Array:
        water, curve = Water(self.times, self.celsius), self.curve
        assert isinstance(curve, Putter)
        assert self.catabolism is not None
        gain, loss = (water.integral(f)(self.times[-1]) for f in (self.anabolism, self.catabolism))
        gap = curve.b - curve.a
        factor = (gain / loss) ** (1 / jnp.where(gap == 0, 1, gap))
        return jnp.where(gap == 0, curve.asymptote**factor, curve.asymptote * factor)

    def _grid(self) -> Array:
        """Return the ages of the readings and a thousand evenly spaced ones, in order."""
        even = jnp.linspace(self._first, self.times[-1], 1001)
        return jnp.sort(jnp.append(even, jnp.maximum(self.times, self._first)))

    @property
    def inflection(self) -> Inflection:
        """The age and size of the fastest growth within the series, to a thousandth of its span."""
        return solved(self._simplest._fastest(), _UNSOLVED)

    @array_method
    def _fastest(self) -> Inflection:
        ages = self._grid()
        sizes, rates = jax.jvp(self._path(), (ages,), (jnp.ones_like(ages),))
        fastest = jnp.argmax(rates)
        return Inflection(nan_with(sizes, ages[fastest]), nan_with(sizes, sizes[fastest]))

    def age_at(self, size: ArrayLike) -> Array:
        """Return the age at which each size is first reached.

        It is ∞ if that is not within the series, and −∞ if the fish are larger when it begins.
        """
        return solved(self._simplest._age_of(parameter("size", size, at_least=0)), _UNSOLVED)

    @array_method
    def _age_of(self, size: Array) -> Array:
        path, ages = self._path(), self._grid()
        largest = jax.lax.cummax(jax.lax.stop_gradient(path(ages)))
        after = jnp.clip(jnp.searchsorted(largest, size), 1, len(ages) - 1)
        age = rising_root(lambda age: path(age) - size, ages[after - 1], ages[after])
        age = jnp.where(size > largest[-1], jnp.inf, jnp.where(size < largest[0], -jnp.inf, age))
        return nan_with(largest, age + 0 * size)


def checked_response(name: str, response: AnyResponse) -> AnyResponse:
    """Return a response as a pytree, and refuse anything that is not a function."""
    if isinstance(response, type) or not callable(response):
        raise InputError(
            f"{name} must be a response such as growth.Q10(2.0), or a function of the temperature, "
            f"not {response!r}."
        )
    return as_pytree(response)


def _refuse_outside(what: str, age: ArrayLike, times: Array, solved_from: Array | None) -> None:
    if is_traced(age, times):
        return
    ages, (first, last) = np.ravel(numbers(age)), np.asarray(times)[[0, -1]]
    if (outside := ~is_between(ages, first, last) & ~np.isnan(ages)).any():
        raise InputError(
            f"The temperatures run from {first:g} to {last:g}, and do not cover {what}, "
            f"{ages[outside][0]:g}. Give a longer series, with the curve's unit and origin of time."
        )
    if solved_from is not None and not is_traced(solved_from) and (ages < solved_from).any():
        raise InputError(
            f"With two responses the curve is solved forwards from its age0, {solved_from:g}, so "
            f"it has no size at the age {np.nanmin(ages):g}. Give the Putter an earlier age0."
        )


def _change(share: Array, size: Array, interval: _Interval) -> Array:
    """Return the growth per interval, when this share of the interval has passed."""
    (a, b, p, q), responses, (first, last, length) = interval
    f, h = (factor_at(response, first + share * (last - first)) for response in responses)
    return length * (f * p * size**a - h * q * size**b * jnp.where(a == b, jnp.log(size), 1))


def _solution(forced: Forced, rtol: float, max_steps: int) -> Callable[[Array], Array]:
    """Solve the equation with two responses, and return the size as a function of any ages.

    Each interval is a solve of its own. So no step crosses a kink, and the variational equations
    hold only two readings, however many of them are being differentiated.
    """
    curve, water = forced.curve, Water(forced.times, forced.celsius)
    assert isinstance(curve, Putter)
    stepping = Stepping(curve.solver, curve.stepsize_controller, rtol=rtol, max_steps=max_steps)
    equation = (curve.a, curve.b, curve.p, curve.q), (forced.anabolism, forced.catabolism)
    times = jnp.where(water.times < curve.age0, curve.age0, water.times)

    def advance(size: Array, i: Array, until: Array) -> Array:
        interval = water.at(i, times[i]), water.at(i, until), until - times[i]
        args = *equation, interval
        return solve(_change, size[None], 0, 1, args, dt0=1, stepping=stepping)[0]

    def step(size: Array, i: Array) -> tuple[Array, Array]:
        return advance(size, i, times[i + 1]), size

    m0 = jnp.asarray(curve.m0, jnp.result_type(curve.m0, times, water.celsius))
    _, sizes = jax.lax.scan(step, varying_with(m0, forced), jnp.arange(len(times) - 1))

    def path(age: Array) -> Array:
        ages = nan_outside(age.ravel(), curve.age0, water.times[-1])
        i = water.interval(ages)
        # A failing solve would take every step that it is allowed, so NaN is put in afterwards.
        found = jax.vmap(advance)(sizes[i], i, jnp.where(jnp.isnan(ages), times[i], ages))
        return (found + 0 * ages).reshape(age.shape)

    return path
