"""What the backward recursion is given, and the part of it that each time step reads."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ayujax._base._checks import namespace_of
from ayujax.harvest._grid._mesh import Depletion
from ayujax.harvest._problem._daily import DailySettings
from ayujax.harvest._problem._settings import FisherySettings, weight_at
from ayujax.harvest._problem._utilities import PowerUtility, Utility, WeightQuadrature
from ayujax.harvest._scheme._rules import ConstantEffort, Rule, effort_in_step
from ayujax.harvest._scheme._step import Forcing, State

_LONGEST_PIECE = 128
_SHORTEST_TABLE = 2**14


class SchemeInputs(NamedTuple):
    """A fishery with its spectrum reduced to tables, and the angler's preferences.

    Attributes:
        daily: The settings that depend on the day, as `padded` leaves them.
        rule: A rule to follow, in place of the equilibrium.
    """

    eta: Array
    utility: Utility
    mean_weights: Array
    nodes: WeightQuadrature | None
    settings: FisherySettings
    depletion: Depletion | None = None
    daily: DailySettings | None = None
    rule: Rule | None = None

    @property
    def suit_one_kernel(self) -> bool:
        """Whether a step is free of a quadrature's matrix product, and of the user's code."""
        return (
            isinstance(self.utility, PowerUtility)
            and isinstance(self.rule, ConstantEffort | None)
            and (self.depletion is None or self.depletion.is_ours)
        )

    def mask(self, *fields: str) -> PyTree[bool]:
        """Return a tree like this one that is true only at the leaves of these fields."""
        marked = {name: jax.tree.map(lambda _: True, getattr(self, name)) for name in fields}
        return jax.tree.map(lambda _: False, self)._replace(**marked)


class SweepState(NamedTuple):
    """The state at step `now`, the results so far, and the `slot` among them to write next."""

    state: State
    rows: Array
    now: Array
    slot: Array


class TimeSteps(NamedTuple):
    """The steps from the end of the season backwards, in pieces that stop at each stored time.

    `pieces` and `length` are arrays, so that one program serves every season and step. Reverse mode
    and accelerators need loops of a fixed length. Then they are ints, and a short piece is padded
    with steps that change nothing.

    Attributes:
        steps: The number of steps in the season.
        stored: The numbers of the steps whose results are kept, distinct and increasing.
        pieces: The number of pieces.
        length: The most steps in one piece.
        resume_from: Where an earlier call stopped, if this one does not start at the last day.
    """

    steps: Array
    stored: Array
    pieces: Array | int
    length: Array | int
    resume_from: SweepState | None = None

    @property
    def fixed(self) -> bool:
        return isinstance(self.length, int)

    def with_fixed_lengths(self) -> "TimeSteps":
        return TimeSteps(int(self.steps), self.stored, int(self.pieces), int(self.length))  # type: ignore[arg-type]

    @staticmethod
    def of(stored: np.ndarray, steps: int, *, fixed: bool, short_pieces: bool) -> "TimeSteps":
        """Divide the steps into pieces. A mesh is held still within each, so needs short ones."""
        gaps = np.append(stored[1:], steps) - stored
        gaps = np.sort(gaps[gaps > 0])
        usual = int(gaps[len(gaps) // 2]) if len(gaps) else 1
        # Few steps may be long ones, and g must not underflow within a piece.
        longest = min(_LONGEST_PIECE, max(steps // 32, 1))
        if short_pieces:
            longest = min(longest, max(steps // 600, 4))
        length = -(-usual // -(-usual // longest))
        pieces = int(np.sum(-(-gaps // length))) + 1
        found = TimeSteps(*map(np.int32, (steps, stored, pieces, length)))  # type: ignore[arg-type]
        return found.with_fixed_lengths() if fixed else found


def padded(table: Array) -> Array:
    """Pad a table by time step, so that every piece can read a whole window of it.

    Its length becomes a power of two, so that one program serves many numbers of steps.
    """
    length = max(1 << (len(table) + _LONGEST_PIECE).bit_length(), _SHORTEST_TABLE)
    after = length - len(table) - _LONGEST_PIECE
    return namespace_of(table).pad(table, (_LONGEST_PIECE, after), mode="edge")


def forcing_before(
    inputs: SchemeInputs, steps: Array, now: Array, alive: Array
) -> Callable[[Array], Forcing]:
    """Return what gives the forcing of each step, from how far it lies before step `now`.

    `alive` holds the stock in each cell. The tables are cut to the piece first, since in reverse
    mode each step adds to the whole of any array that it reads.
    """
    settings = inputs.settings
    dt = settings.span / steps
    windows = jax.tree.map(lambda table: _slice(table, now, _LONGEST_PIECE + 1), inputs.daily)

    def forcing(back: Array) -> Forcing:
        number = (now - back).astype(dt.dtype)
        weight = weight_at(inputs.mean_weights, number / steps)
        daily = jax.tree.map(lambda window: _slice(window, _LONGEST_PIECE - back, 1)[0], windows)
        if inputs.rule is None:
            return Forcing(weight, daily)
        within = jnp.clip(number, 0, steps - 1)
        return Forcing(weight, daily, *effort_in_step(inputs.rule, settings, within, dt, alive))

    return forcing


def _slice(values: Array, first: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, first, size, allow_negative_indices=False)
