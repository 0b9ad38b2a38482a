"""The model of fish passing round the clock: a season, a daily rhythm, and a CIR process."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ayujax._base._checks import is_traced, on_host, parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._base._module import Module
from ayujax._base._types import Namespace
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import program, quick_program
from ayujax._jax._random_keys import Key, generator, key_words
from ayujax._math._numerics import dot
from ayujax.fitting._result._model_file import saved_as
from ayujax.migration._process._cir_process import CIRProcess
from ayujax.migration._process._simulate import scan_steps
from ayujax.montecarlo._stream import check_stored

Numbers = ArrayLike | Sequence[float]
AtTimes = Float[Any, "*times"]
_STEP_MINUTES = 2.5  # the longest iVi step of a simulated season


def season_basis(share: AtTimes, size: int, xp: Namespace = np) -> Float[Any, "*times size"]:
    """Evaluate evenly spaced cubic B-splines, which add up to 1, at these shares of the season."""
    distance = xp.abs(xp.clip(share, 0, 1)[..., None] * (size - 3) + 1 - xp.arange(size))
    return (xp.maximum(2 - distance, 0) ** 3 - 4 * xp.maximum(1 - distance, 0) ** 3) / 6


def rhythm_basis(
    day: AtTimes, harmonics: int, width: AtTimes = 0.0, xp: Namespace = np
) -> Float[Any, "*times waves"]:
    """Evaluate the cosine and sine of each daily harmonic, averaged over `width` days."""
    order = xp.arange(1, harmonics + 1)
    angle = 2 * xp.pi * (day % 1)[..., None] * order
    damping = xp.sinc(xp.asarray(width)[..., None] * order)
    waves = xp.stack([damping * xp.cos(angle), damping * xp.sin(angle)], axis=-1)
    return waves.reshape(*angle.shape[:-1], 2 * harmonics)


@saved_as("migration.Passage")
class Passage(Module):
    """A model of fish passing round the clock, which `run` fits to counts of under a day.

    The rate is S(t)·D(t)·X(t)·G(t) fish an hour, t days after the season's first midnight.
    ln S is a cubic spline through the season, and ln D a sum of daily harmonics. X is a stationary
    CIR process with mean 1, for pulses that last hours or days. G is gamma noise with mean 1 and no
    memory, for surges of a few minutes. Given the rate, schools arrive as a Poisson process, with
    sizes from the logarithmic law.

    Args:
        season: Four or more coefficients of ln S, on evenly spaced B-splines.
        rhythm: The coefficients of ln D: the cosine and the sine of each harmonic in turn.
        days: The length of the season, in days.
        shape: X is gamma with this shape, so its CV is 1/√shape.
        memory: The hours in which the correlation of X falls to 1/e.
        clumping: Over m minutes, the mean of G has variance clumping/m.
        company: How many others are in a fish's school, on average. With 0 they come singly.
        slopes: The change in ln rate for each unit of each covariate.
    """

    season: Array
    rhythm: Array
    days: Array
    shape: Array
    memory: Array
    clumping: Array
    company: Array
    slopes: Array

    _positive = ("shape", "memory", "clumping", "company")
    _given = ("days",)

    def __init__(
        self,
        *,
        season: Numbers,
        rhythm: Numbers = (),
        days: ArrayLike,
        shape: ArrayLike,
        memory: ArrayLike,
        clumping: ArrayLike = 0.0,
        company: ArrayLike = 0.0,
        slopes: Numbers = (),
    ) -> None:
        self.season = parameter("season", season)
        self.rhythm = parameter("rhythm", rhythm)
        self.days = parameter("days", days, above=0)
        self.shape = parameter("shape", shape, above=0)
        self.memory = parameter("memory", memory, above=0)
        self.clumping = parameter("clumping", clumping, at_least=0)
        self.company = parameter("company", company, at_least=0)
        self.slopes = parameter("slopes", slopes)
        if self.season.ndim != 1 or len(self.season) < 4:
            raise InputError("season must be a row of 4 or more coefficients.")
        if self.rhythm.ndim != 1 or len(self.rhythm) % 2:
            raise InputError("rhythm must be a row with a cosine and a sine for each harmonic.")

    def mean(self, day: ArrayLike, covariates: ArrayLike | None = None) -> Array:
        """Return the expected fish an hour, so many days after the season's first midnight.

        Args:
            day: Times in days, of any shape, which the result has too.
            covariates: A value for each slope on a last axis, as its difference from the mean in
                the fitted counts. By default all are 0.
        """
        given = None if covariates is None else parameter("covariates", covariates)
        return _mean(self, parameter("day", day), given)

    def process(self, hours: ArrayLike = 24.0) -> CIRProcess:
        """Return X as a `CIRProcess` that runs for so many hours, starting from its mean of 1.

        It can be given to `simulate` and `sample_paths`.

        Args:
            hours: The horizon of the process, whose unit of time is the hour.
        """
        reversion = 1 / on_host(self.memory)
        sigma = (2 * reversion / on_host(self.shape)) ** 0.5
        return CIRProcess(a=reversion, r=reversion, sigma=sigma, x0=1.0, horizon=hours)

    @in_float64("simulating counts")
    def counts(self, *, key: Key, minutes: float = 10.0) -> np.ndarray:
        """Simulate one season, and return the fish in each interval from the first midnight.

        Args:
            key: A seed or a JAX key.
            minutes: The length of each interval.

        Returns:
            Whole numbers of fish, with the shape (days·1440/minutes,).
        """
        if is_traced(self, key, minutes):
            raise InputError("counts gives whole fish. Under jit, vmap or grad use process.")
        minutes = float(parameter("minutes", minutes, at_least=0.1, at_most=1440))
        intervals = whole_number("The intervals", round(float(self.days) * 1440 / minutes))
        parts = int(np.ceil(minutes / _STEP_MINUTES))
        check_stored(intervals * parts, "longer intervals")
        process = self.process(intervals * minutes / 60)
        with jax.core.eval_context():  # so that a caller's jit does not trace these concrete values
            rng = generator(key)
            start = np.asarray(rng.gamma(float(self.shape)) / float(self.shape))
            process = eqx.tree_at(lambda p: p.x0, process, start)
            passed = np.asarray(_expected_fish(self, process, key_words(key), intervals * parts))
        if (clumping := float(self.clumping)) > 0:
            size = minutes / parts / clumping
            passed = passed * rng.gamma(size, 1 / size, len(passed))
        return in_schools(passed.reshape(intervals, parts).sum(axis=1), float(self.company), rng)


def in_schools(mean: np.ndarray, company: float, rng: np.random.Generator) -> np.ndarray:
    """Draw negative binomial counts with this mean, and a variance 1 + company times as large."""
    company = np.maximum(company, 1e-12)
    return rng.poisson(rng.gamma(mean / company, company))


@quick_program
def _mean(model: Passage, day: Array, covariates: Array | None) -> Array:
    season = season_basis(day / model.days, len(model.season), jnp)
    rhythm = rhythm_basis(day, len(model.rhythm) // 2, 0.0, jnp)
    effect = 0 if covariates is None else dot(jnp.atleast_1d(covariates), model.slopes)
    return jnp.exp(dot(season, model.season) + dot(rhythm, model.rhythm) + effect)


@program
def _expected_fish(model: Passage, process: CIRProcess, key: Array, steps: int) -> Array:
    """Return the expected fish in each time step, along one simulated path of X."""
    path = jnp.zeros(1, jnp.uint32)
    integrals = scan_steps(process, steps, key, path, lambda _, integral: integral)[:, 0]
    middles = (jnp.arange(steps) + 0.5) * process.horizon / steps / 24
    return integrals * _mean(model, middles, None)
