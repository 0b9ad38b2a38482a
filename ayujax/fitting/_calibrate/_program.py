"""The one compiled program of a calibration: a user's loss, and the optax steps that follow it.

Compiling is most of the wait, so the program that takes steps also measures the loss, at a pace
of 0. The host chooses the coordinates, the keys and the number of steps, which are all inputs.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ayujax._base._errors import InputError
from ayujax._base._types import Model
from ayujax._jax._failures import errors_as_nan
from ayujax._jax._programs import compiled, inputs_of, quick_program, split
from ayujax._jax._random_keys import key_of
from ayujax._jax._snapshot import Snapshot, Traced, snapshot
from ayujax._math._linear import times
from ayujax.fitting._calibrate._vector import FreeParameters, Links, Matrix, Vector, in_double
from ayujax.fitting._solve._optax import Iterate, first_iterate, step_by

if TYPE_CHECKING:
    from optax import GradientTransformation

MOST_DENSE = 200  # parameters. Beyond this a matrix is too large, and its diagonal stands for it
_ROWS = 32  # of one call of the program
_LARGE = 1_000_000  # values in the model and data, from which XLA may use several cores


class Loss(eqx.Module):
    """A user's loss and its gradient in the coordinates. Where a solve fails, both are NaN."""

    function: Snapshot
    links: Links
    arrays: Any
    is_noisy: bool = eqx.field(static=True)
    x64: bool = eqx.field(static=True)  # JAX's setting, under which it was traced
    eps: float = eqx.field(static=True)  # the relative rounding of the parameters

    def __call__(self, x: Array, words: Array, keys: Array) -> tuple[Array, Array]:
        """Return the mean of each over so many keys."""
        if not self.is_noisy:
            return self.function(x, self.links, self.arrays, words)

        def add(i: Array, mean: tuple[Array, Array]) -> tuple[Array, Array]:
            new = self.function(x, self.links, self.arrays, words + i.astype(words.dtype))
            return jax.tree.map(lambda mean, new: mean + (new - mean) / (i + 1), mean, new)

        return lax.fori_loop(0, keys, add, (jnp.zeros((), x.dtype), jnp.zeros_like(x)))


def _traced(
    loss: Callable[..., Array], free: FreeParameters, given: Any, is_noisy: bool, x64: bool
) -> Loss:
    arrays, static = split(given)

    def value(x: Array, links: Links, arrays: Any, words: Array) -> Array:
        model, args = static.join(arrays)
        model = free.insert(links.values(x, jnp), model, jnp)
        found = loss(model, *args, key_of(words)) if is_noisy else loss(model, *args)
        if jnp.shape(found) != ():
            raise InputError(f"The loss must be one number, but has shape {jnp.shape(found)}.")
        return jnp.asarray(found, float)

    with jax.enable_x64(x64):
        links, arrays = jax.device_put((free.links, arrays))
        words = np.zeros(2, np.uint32)
        now = snapshot(jax.value_and_grad(value), free.start, links, arrays, words)
        quiet = Snapshot(now.constants, Traced(errors_as_nan(now.traced.jaxpr), now.traced.result))
    leaves = jax.tree.leaves(static.join(arrays)[0])
    eps = max(float(jnp.finfo(leaves[position].dtype).eps) for position in free.masks)
    return Loss(quiet, links, arrays, is_noisy, x64, eps)


def traced(
    loss: Callable[..., Array], free: FreeParameters, args: Any, is_noisy: bool, x64: bool
) -> tuple[Loss, Model]:
    """Trace a loss in float64 if that leaves it the same function, and else as the user has it.

    Code that was written for float32 may mix the two types in a loop. And a key gives other
    numbers in float64. The second result is the starting model, in the chosen precision.
    """
    given = free.model, args
    wide = in_double(given)
    is_wide = x64 and jax.tree.all(
        jax.tree.map(lambda a, b: not eqx.is_array(a) or a.dtype == b.dtype, given, wide)
    )
    if not is_wide and not (is_noisy and not x64):
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            found = _traced(loss, free, wide, is_noisy, True)
            if x64 or "random_bits" not in str(found.function.traced.jaxpr):
                return found, wide[0]
    return _traced(loss, free, given, is_noisy, x64), free.model


class Frame(NamedTuple):
    """The coordinates z that an optimiser sees, where x = origin + basis·z, and its other terms.

    Attributes:
        unit: What the loss is divided by.
        pace: The share of each of its steps that is taken.
        reach: How far each of x may go from the origin. Halfway there the steps end.
        least_fall: The steps also end at one that lowers the loss by no more than this.
    """

    basis: Matrix
    unit: float
    pace: float
    reach: Vector
    least_fall: float = -np.inf


class Rows(NamedTuple):
    """Points, with the loss and its gradient at each."""

    x: Float[Any, "rows parameters"]
    loss: Float[Any, " rows"]
    gradient: Float[Any, "rows parameters"]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.loss + self.gradient.sum(axis=-1))

    def take(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(field[rows] for field in self))

    @staticmethod
    def join(parts: list["Rows"]) -> "Rows":
        return Rows(*(np.concatenate(field, dtype=float) for field in zip(*parts, strict=True)))


def _chosen(optimizer: "GradientTransformation | None", is_noisy: bool) -> "GradientTransformation":
    import optax

    if optimizer is not None:
        return optimizer
    return optax.adam(0.25, b1=0.5, b2=0.9) if is_noisy else optax.lbfgs()


@quick_program
def _first(optimizer: "GradientTransformation | None", is_noisy: bool, z: Vector) -> Iterate:
    return first_iterate(_chosen(optimizer, is_noisy), jnp.asarray(z))


def _steps(
    loss: Loss,
    optimizer: "GradientTransformation | None",
    at: Iterate,
    frame: Frame,
    origins: Array,
    words: Array,
    counts: Array,
) -> tuple[Array, Iterate, Rows]:
    """Take a step for each origin, and return how many were taken, their end and their path."""
    rows, keys = counts

    def through(basis: Matrix, vector: Array) -> Array:
        matrix = jnp.asarray(basis)
        return times(matrix, vector) if matrix.ndim == 2 else matrix * vector

    def step(state: tuple[Array, Iterate, Rows]) -> tuple[Array, Iterate, Rows]:
        i, at, path = state

        def evaluate(z: Array) -> tuple[Rows, Array, Array]:
            move = through(frame.basis, z)
            found = Rows(origins[i] + move, *loss(origins[i] + move, words[i], keys))
            value = jnp.where((abs(move) <= frame.reach).all(), found.loss, jnp.nan)
            return found, value / frame.unit, through(frame.basis.T, found.gradient / frame.unit)

        def for_line_search(z: Array) -> Array:
            """Return the loss in a form whose derivative is the gradient as it was traced."""
            _, value, slope = evaluate(still := lax.stop_gradient(z))
            return value + times(slope, z - still)

        found, value, slope = evaluate(at.x)
        chosen = _chosen(optimizer, loss.is_noisy)
        at = lax.cond(
            frame.pace > 0,
            lambda: step_by(chosen, for_line_search, at, value, slope, frame.pace),
            lambda: at,
        )
        return i + 1, at, jax.tree.map(lambda path, new: path.at[i].set(new), path, found)

    def goes_on(state: tuple[Array, Iterate, Rows]) -> Array:
        i, at, path = state
        is_level = (i > 1) & (path.loss[i - 2] - path.loss[i - 1] <= frame.least_fall)
        is_far = (abs(through(frame.basis, at.last_finite)) > frame.reach / 2).any()
        return (i < rows) & ~is_level & ~is_far

    empty = Rows(origins, origins[:, 0], origins)
    return lax.while_loop(goes_on, step, (jnp.zeros_like(rows), at, empty))


class Program:
    """The compiled program, as the host calls it. Each call draws keys that are new."""

    def __init__(
        self,
        loss: Loss,
        optimizer: "GradientTransformation | None",
        start: Vector,
        rng: np.random.Generator,
    ) -> None:
        self.loss, self.rng, size = loss, rng, len(start)
        self._dtype = np.float64 if loss.x64 else np.float32
        self._rows = int(np.clip(4 * _LARGE // size, 4, _ROWS))
        identity = np.eye(size) if size <= MOST_DENSE else np.ones(size)
        self.plain = Frame(identity, 1.0, 1.0, np.full(size, np.inf))
        z = np.zeros(size) if optimizer is None else start
        self.first = _first(optimizer, loss.is_noisy, z.astype(self._dtype))
        self._constants = inputs_of(loss)
        example = self._arguments(self.first, self.plain, start[None], self.words(1), 1)
        is_small = sum(map(np.size, self._constants)) < _LARGE
        self._run = compiled(_steps, loss, optimizer, *example, tuned=is_small, effort="some")

    def words(self, rows: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(rows, 2), dtype=np.uint32)

    def _arguments(
        self, at: Iterate, frame: Frame, origins: np.ndarray, words: np.ndarray, keys: int
    ) -> tuple[Any, ...]:
        padded = np.arange(self._rows) % len(origins)
        frame = Frame._make(np.asarray(field, self._dtype) for field in frame)
        counts = np.array([len(origins), keys], np.int32)
        return at, frame, origins[padded].astype(self._dtype), words[padded], counts

    def steps(
        self, at: Iterate, frame: Frame, origins: np.ndarray, words: np.ndarray, keys: int
    ) -> tuple[Iterate, Rows]:
        """Take a step for each origin, on the mean loss of so many keys."""
        parts = []
        for first in range(0, len(origins), self._rows):
            some = slice(first, first + self._rows)
            arguments = self._arguments(at, frame, origins[some], words[some], keys)
            taken, at, path = self._run.of_inputs(*self._constants, *inputs_of(arguments))
            parts.append(Rows(*map(np.asarray, path)).take(slice(int(taken))))
            if int(taken) < self._rows:
                break
        return at, Rows.join(parts)

    def evaluate(self, points: np.ndarray, words: np.ndarray, keys: int) -> Rows:
        """Return the mean loss and gradient of so many keys at each point."""
        still = self.plain._replace(basis=0 * self.plain.basis, pace=0.0)
        return self.steps(self.first, still, points, words, keys)[1]

    def moved(self, at: Iterate, z: Vector) -> Iterate:
        return Iterate(z.astype(self._dtype), z.astype(self._dtype), at.memory)  # type: ignore[arg-type]
