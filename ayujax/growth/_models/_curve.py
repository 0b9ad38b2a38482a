"""The interface that every growth curve shares."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import parameter
from ayujax._base._module import Module
from ayujax._jax._methods import array_method, solved
from ayujax._jax._tricks._elementary import fast_log
from ayujax.fitting._parameters._modules import Declared, declarations
from ayujax.growth._models import _landmarks

# A field's unit and range give it its check, its starting values and its default prior.
Size = Annotated[Array, Declared("size", above=0)]
Rate = Annotated[Array, Declared("rate", above=0)]
Age = Annotated[Array, Declared("time")]


_UNSETTLED = (
    "This growth curve has no asymptote that can be found: in old age it goes on swinging or "
    "falling, or its formula fails before it has settled. Give your curve an `asymptote` of its "
    "own, such as `asymptote = 1.0` for a curve that is already a share."
)


def log_size(size: Array) -> Array:
    """Return ln size, or NaN where the size is not positive, which a search steps away from."""
    sound = (size > 1e-300) & (size < jnp.inf)
    return jnp.where(sound, fast_log(jnp.where(sound, size, 1)), jnp.nan)


if TYPE_CHECKING:
    FoundUnlessGiven = property
else:

    class FoundUnlessGiven:
        """A property that a subclass may replace with a field. A plain one would be its default."""

        def __init__(self, find: Callable[["GrowthCurve"], Array]) -> None:
            self.find, self.__doc__ = find, find.__doc__

        def __get__(self, curve: "GrowthCurve | None", owner: type) -> Array:
            if curve is None:
                raise AttributeError(self.find.__name__)
            return self.find(curve)


class Inflection(NamedTuple):
    """Where growth is fastest: at its start if it only slows, at infinity if it never does."""

    age: Array
    size: Array


class GrowthCurve(Module):
    """Size as a function of age, in the units of the parameters.

    A curve of your own needs only `__call__`, for an array of ages. The rest is found numerically.
    Every method takes ages or sizes of any shape, and returns an array of that shape.
    """

    def __check_init__(self) -> None:
        for name, field in declarations(type(self)).items():
            value = parameter(name, getattr(self, name), above=field.above, at_least=field.at_least)
            object.__setattr__(self, name, value)

    @abc.abstractmethod
    def __call__(self, age: ArrayLike) -> Array:
        """Return the size at each age. It is 0 before the curve starts from nothing."""

    def age_at(self, size: ArrayLike) -> Array:
        """Return the age at which each size is first reached, or infinity if it never is."""
        return self._age_of(parameter("size", size, at_least=0))

    @array_method
    def _age_of(self, size: Array) -> Array:
        return _landmarks.age_at(self, size)

    @FoundUnlessGiven
    def asymptote(self) -> Array:
        """The size approached in old age, which is infinite for unbounded growth.

        A curve that never settles is refused, or under a trace gives NaN. Any curve can state its
        own asymptote instead, as a field, a class attribute or a property.
        """
        return solved(self._settled_size(), _UNSETTLED)

    @array_method
    def _settled_size(self) -> Array:
        return _landmarks.asymptote(self)

    @property
    @array_method
    def inflection(self) -> Inflection:
        """The age and size of fastest growth."""
        return Inflection(*_landmarks.inflection(self))

    @array_method
    def rate(self, age: ArrayLike) -> Array:
        """Return the growth in size per unit of age."""
        return jax.jvp(self, (age,), (jnp.ones_like(age),))[1]

    def _formula(self, age: Array) -> Array:
        """Return what a fit compares with the data. It may go below 0, as R's formulas do."""
        return self(age)

    def _log_formula(self, age: Array) -> Array:
        return log_size(self._formula(age))
