"""A stock as a mixture of year classes, each with normal lengths about one growth curve."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ayujax._base._checks import parameter
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._jax._methods import array_method
from ayujax._jax._tricks._barrier import fusion_barrier
from ayujax._math._numerics import dot
from ayujax.fitting._result._model_file import saved_as

# Old classes cannot be told apart, so they are merged into components with the same moments.
SINGLE_CLASSES = 10
_MERGED = np.repeat(np.eye(SINGLE_CLASSES + 4), [1] * SINGLE_CLASSES + [2, 3, 5, 8], axis=0)
_BIRTHDAYS = np.arange(len(_MERGED)) - 1  # since each class's year; the first is next year's
TINY = 1e-30  # in place of a catch of nothing
EARLIER = 8  # the classes before the first year that have a recruitment of their own


class Components(NamedTuple):
    """The classes on some dates, before the gear selects."""

    weight: Float[Array, "dates components"]
    mean: Float[Array, "dates components"]
    sd: Float[Array, "dates components"]


class ClassMixture(NamedTuple):
    """`YearClasses` with its season as a vector, which is smooth where there is none."""

    Linf: Array
    K: Array
    birth: Array
    season_cos: Array
    season_sin: Array
    cv: Array
    birth_spread: Array
    Z: Array
    L50: Array
    selection_width: Array
    recruitment: Array
    one_cohort: Array
    strays: Array | float = 0.0  # the share of the catch that may have any length

    def left(self, age: Array) -> Array:
        """Return the share of Linf that is still to be grown at this age."""

        def ahead(time: Array) -> Array:
            angle = 2 * jnp.pi * time
            return self.season_cos * jnp.sin(angle) - self.season_sin * jnp.cos(angle)

        return jnp.exp(-self.K * (age + (ahead(self.birth + age) - ahead(self.birth)) / math.tau))

    def components(self, year: Array, phase: Array) -> Components:
        """Return each year class's abundance, mean length and spread on each date.

        `year` counts from the first year, and `phase` is the time of year, from 0 to 1.
        """
        birthdays = _BIRTHDAYS.astype(phase.dtype)
        since = (phase - self.birth)[:, None]
        left = fusion_barrier(self.left(since)) * fusion_barrier(jnp.exp(-self.K * birthdays))
        age = since + birthdays
        # A class fades in about its birth date. Long before that, its curve means nothing.
        earliest = -4 * self.birth_spread
        left = fusion_barrier(jnp.where(age > earliest, left, 1))
        age = jnp.maximum(age, earliest)
        born = (age > earliest) / (1 + jnp.exp(-4 * (age / self.birth_spread + 2)))
        number = (year[:, None] - birthdays).astype(int)
        place = number + EARLIER
        own = (place >= 0) & (place < len(self.recruitment))
        recruits = jnp.where(own, jnp.take(self.recruitment, place, mode="clip"), 0)
        alive = born * jnp.exp(fusion_barrier(recruits) - self.Z * (age - earliest))
        alive = alive * jnp.where(birthdays < birthdays[-1], 1, -1 / jnp.expm1(-self.Z))  # or older
        # A second derivative divides by the cube of the least weight, which must not underflow.
        least = 1e-18 if phase.dtype == jnp.float64 else 1e-12
        weight = fusion_barrier(jnp.where(self.one_cohort > 0, number == 0, alive) + least)
        variance = (self.cv * (1 - left)) ** 2 + (self.birth_spread * self.K * left) ** 2
        merged = _MERGED.astype(phase.dtype)
        total = dot(weight, merged)
        centre = dot(weight * left, merged) / total
        variance = dot(weight * (variance + (left - dot(centre, merged.T)) ** 2), merged) / total
        return Components(total, self.Linf * (1 - centre), self.Linf * jnp.sqrt(variance))

    def selection(self, edges: Array) -> Array:
        """Return the gear's selectivity at the middle of each bin.

        The last bin may be open, so it is judged at its start.
        """
        length = jnp.append((edges[:-2] + edges[1:-1]) / 2, edges[-2])
        logistic = jax.nn.sigmoid(math.log(19) * (length - self.L50) / self.selection_width)
        return jnp.where(self.one_cohort > 0, 1, logistic)

    def caught(self, year: Array, phase: Array, edges: Array) -> Float[Array, "dates classes bins"]:
        """Return the relative number of fish that each class puts in each bin on each date."""
        weight, mean, sd = (part[..., None] for part in self.components(year, phase))
        below = jax.lax.erf((edges - mean) / (sd * math.sqrt(2)))
        return weight * jnp.diff(below) * self.selection(edges)

    def catch(self, year: Array, phase: Array, edges: Array) -> Float[Array, "dates classes bins"]:
        """Return the share of each date's catch that each class puts in each bin."""
        caught = self.caught(year, phase, edges)
        return caught / (caught.sum(axis=(1, 2), keepdims=True) + TINY)


@saved_as("lengths.YearClasses")
class YearClasses(Module):
    """A stock of year classes, which grow along one curve and die at one rate.

    A year class is the fish born in one year. Their lengths are normal about the mean L of von
    Bertalanffy's curve, with variance (cv·L)² + (birth_spread·K·(Linf − L))². Growth may follow the
    seasons, as in Somers (1988). Time is in years, and a time of year runs from 0 to 1.

    Args:
        Linf: The mean length at which growth ends, in any unit of length.
        K: How fast that length is approached, per year.
        birth: The time of year at which a class has length 0.
        C: The strength of the season. At 0 there is none, and at 1 growth stops once a year.
        ts: The time of year of the fastest growth.
        cv: The standard deviation of Linf among fish, divided by its mean.
        birth_spread: The standard deviation of birth dates within a class, in years.
        Z: The total mortality, per year. A share exp(−Z) of the fish survives each year.
        L50, L95: The lengths at which the gear keeps 50% and 95% of fish.
        year: The first calendar year.
        recruitment: The logarithm of each class's relative size at birth, with the shape
            (classes,). The first is the class born 8 years before `year`. Any other class has 0.
        one_cohort: Whether the class of `year` is the only one. The gear then keeps every length.
    """

    Linf: Array
    K: Array
    birth: Array
    C: Array
    ts: Array
    cv: Array
    birth_spread: Array
    Z: Array
    L50: Array
    L95: Array
    year: Array
    recruitment: Array
    one_cohort: Array

    _positive = ("Linf", "K", "cv", "birth_spread", "Z")
    _given = ("year", "one_cohort")

    def __init__(
        self,
        Linf: ArrayLike,
        K: ArrayLike,
        *,
        birth: ArrayLike,
        cv: ArrayLike,
        birth_spread: ArrayLike,
        Z: ArrayLike,
        L50: ArrayLike,
        L95: ArrayLike,
        C: ArrayLike = 0.0,
        ts: ArrayLike = 0.0,
        year: int = 0,
        recruitment: Any = (0.0,),
        one_cohort: bool = False,
    ) -> None:
        self.Linf = parameter("Linf", Linf, above=0)
        self.K = parameter("K", K, above=0)
        self.birth = parameter("birth", birth)
        self.C = parameter("C", C, at_least=0)
        self.ts = parameter("ts", ts)
        self.cv = parameter("cv", cv, above=0)
        self.birth_spread = parameter("birth_spread", birth_spread, above=0)
        self.Z = parameter("Z", Z, above=0)
        self.L50 = parameter("L50", L50)
        self.L95 = parameter("L95", L95)
        parameter("L95 − L50", L95 - L50, above=0)  # type: ignore[operator]
        self.year = parameter("year", year)
        self.recruitment = parameter("recruitment", recruitment)
        if np.ndim(self.recruitment) != 1 or not np.size(self.recruitment):
            raise InputError("recruitment must be one row of numbers.")
        self.one_cohort = parameter("one_cohort", one_cohort)

    @property
    def _mixture(self) -> ClassMixture:
        same = [name for name in ClassMixture._fields if hasattr(self, name)]
        return ClassMixture(
            season_cos=self.C * jnp.cos(2 * jnp.pi * self.ts),
            season_sin=self.C * jnp.sin(2 * jnp.pi * self.ts),
            selection_width=self.L95 - self.L50,
            **{name: getattr(self, name) for name in same},
        )

    @array_method
    def __call__(self, age: ArrayLike) -> Array:
        """Return the mean length at each age, in years since birth. It is 0 before birth."""
        return self.Linf * (1 - self._mixture.left(jnp.maximum(age, 0)))

    @array_method
    def shares(self, time: ArrayLike, edges: ArrayLike) -> Array:
        """Return the catch's expected share in each bin, with the shape (times, bins).

        Args:
            time: The times of the catches in years, such as 2021.25, with the shape (times,).
            edges: The lengths that bound the bins, in rising order, with the shape (bins + 1,).
                Fish outside them are not counted.
        """
        since = jnp.atleast_1d(time) - jax.lax.stop_gradient(self.year)
        year = jnp.floor(since)
        edges = jnp.append(edges, jnp.asarray(edges)[-1])
        return self._mixture.catch(year, since - year, edges).sum(axis=1)[:, :-1]
