"""The backward sweep through a season, which stores only the times asked for."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._runtime import varying_with
from ayujax.harvest._grid import Layout
from ayujax.harvest._kernel import as_one_kernel, as_one_kernel_on_cpu
from ayujax.harvest._ladders import Ladders
from ayujax.harvest._settings import Settings, look_up, weight_at
from ayujax.harvest._step import State, Step
from ayujax.harvest._utilities import Ending, Nodes, PowerUtility, Utility
from ayujax.montecarlo._pathwise import differentiable_to

_LONGEST_PIECE = 128
_FIRST_ORDER_ONLY = (
    "Only first derivatives of a harvest policy are offered: a second would miss that the times "
    "move at which the effort meets its limits. Take differences of the gradient, about 1% apart."
)


class Inputs(NamedTuple):
    """A fishery with its spectrum reduced to tables, and the angler's preferences."""

    eta: Array
    utility: Utility
    mean_weights: Array
    nodes: Nodes | None
    settings: Settings


class Clock(NamedTuple):
    """The steps from the end of the season backwards, in pieces that stop at each stored time.

    `pieces` and `length` are arrays, so that one program serves every season and step. Reverse
    mode needs loops of a fixed length: then they are ints, and a piece's spare steps have dt = 0.
    """

    steps: Array
    stored: Array  # increasing, distinct step numbers
    pieces: Array | int
    length: Array | int

    @property
    def fixed(self) -> bool:
        return isinstance(self.length, int)

    @staticmethod
    def of(stored: np.ndarray, steps: int, *, fixed: bool) -> "Clock":
        gaps = np.append(stored[1:], steps) - stored
        gaps = np.sort(gaps[gaps > 0])
        usual = int(gaps[len(gaps) // 2]) if len(gaps) else 1
        # Few steps may be long ones, and g must not underflow within a piece.
        longest = min(_LONGEST_PIECE, max(steps // 32, 1))
        length = -(-usual // -(-usual // longest))
        pieces = int(np.sum(-(-gaps // length))) + 1
        count: Any = int if fixed else np.int32
        return Clock(count(steps), stored.astype(np.int32), count(pieces), count(length))  # type: ignore[arg-type]


class Maps(NamedTuple):
    """Arrays of (stored times, levels + 1). `mean_biomass` is the plain expectation, if asked."""

    value: Array
    effort: Array
    terminal_biomass: Array
    catch: Array
    mean_biomass: Array | None


class _Swept(NamedTuple):
    """`rows` is (stored times, quantities, cells): the effort, G, the catch, perhaps the mean."""

    rows: Array
    stocks: Array
    shown: Array


@dataclass(frozen=True)
class Scheme:
    """What is fixed when the scheme is compiled. Calling it gives the stocks and the `Maps`."""

    layouts: tuple[Layout, ...]
    squared: bool  # γ is known to be 2
    with_mean: bool

    @property
    def cells(self) -> int:
        return self.layouts[-1].cells

    def __call__(self, inputs: Inputs, clock: Clock) -> tuple[Array, Maps]:
        dtype = inputs.mean_weights.dtype
        inputs = jax.tree.map(lambda leaf: _in_precision(leaf, dtype), inputs)
        inputs = differentiable_to(1, varying_with(inputs), _FIRST_ORDER_ONLY)
        solvers = [functools.partial(self._solve, layout, clock) for layout in self.layouts]
        if len(solvers) == 1:
            return solvers[0](inputs)
        # One choice for a whole vmapped batch, which would otherwise be solved both ways.
        fits = eqxi.unvmap_all(self.layouts[0].fits(inputs.settings))
        return jax.lax.cond(fits, solvers[0], solvers[1], inputs)

    def _solve(self, layout: Layout, clock: Clock, inputs: Inputs) -> tuple[Array, Maps]:
        """As much of it as can be is one kernel, which is quicker both to compile and to run.

        That cannot hold a quadrature's matrix product, nor what reverse mode makes of a gather.
        """

        def whole(inputs: Inputs) -> _Swept:
            return self._sweep(layout, clock, inputs, layout.ladders(inputs.settings))

        is_power = isinstance(inputs.utility, PowerUtility)
        if is_power and not clock.fixed:
            return as_one_kernel(lambda inputs: _maps(whole(inputs), inputs.eta))(inputs)
        if is_power and layout.most_rungs is None:
            return _maps(as_one_kernel_on_cpu(whole)(inputs), inputs.eta)
        ladders = as_one_kernel_on_cpu(layout.ladders)(inputs.settings)
        return _maps(self._sweep(layout, clock, inputs, ladders), inputs.eta)

    def _sweep(self, layout: Layout, clock: Clock, inputs: Inputs, ladders: Ladders) -> _Swept:
        settings = inputs.settings
        grid = layout.grid(settings, ladders)
        ending = Ending(inputs.mean_weights[-1], inputs.nodes)
        dt = settings.span / clock.steps
        zero = _zero_from(inputs)

        def weight(number: Array) -> Array:
            return weight_at(inputs.mean_weights, number.astype(dt.dtype) / clock.steps)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run_piece(state: State, now: Array, count: Array) -> tuple[State, Array]:
            """The state `count` steps before step `now`, and the results at `now`."""
            rules = inputs.utility._rules(state.g, inputs.eta, grid, ending)
            step = Step(settings, grid, rules, dt, self.squared, clock.length)
            state = state._replace(g=rules.start + zero)
            new = step.repeat(state, lambda done: weight(now - 1 - done), count)
            results = [step.effort(state, weight(now)), rules.biomass, state.catch]
            if state.mean_biomass is not None:
                results.append(state.mean_biomass)
            return new._replace(g=rules.finish(new.g)), jnp.stack(results)

        def stored_step(slot: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(
                clock.stored, slot, keepdims=False, allow_negative_indices=False
            )

        def keep(_: Array, carry: _Progress) -> _Progress:
            """A slot is written by every piece up to its time, which is the last to do so."""
            slot = jnp.maximum(carry.slot - (carry.now == stored_step(carry.slot)), 0)
            count = jnp.minimum(carry.now - stored_step(slot), clock.length)
            state, results = run_piece(carry.state, carry.now, count)
            rows = jax.lax.dynamic_update_index_in_dim(
                carry.rows, results, carry.slot, 0, allow_negative_indices=False
            )
            return _Progress(state, rows, carry.now - count, slot)

        last = State(
            catch=jnp.zeros_like(grid.stocks),
            mean_biomass=ending.mean * grid.stocks if self.with_mean else None,
            g=inputs.utility._terminal(grid.stocks, ending),
        )
        slots = len(clock.stored)
        rows = jnp.zeros((slots, 3 + self.with_mean, layout.cells), dt.dtype)
        last, rows = jax.tree.map(lambda leaf: leaf + zero, (last, rows))
        start = _Progress(last, rows, jnp.int32(clock.steps), jnp.int32(slots - 1))
        rows = jax.lax.fori_loop(0, clock.pieces, keep, start).rows
        sound = jnp.where(grid.exact & (dt * settings.busiest < 1), 1, jnp.nan)
        return _Swept(rows * sound, grid.stocks, grid.shown)


class _Progress(NamedTuple):
    state: State
    rows: Array
    now: Array
    slot: Array


def _maps(swept: _Swept, eta: Array) -> tuple[Array, Maps]:
    def shown(values: Array) -> Array:
        return jnp.where(swept.shown < 0, 0, look_up(values, jnp.maximum(swept.shown, 0)))

    effort, biomass, catch, *mean = jnp.unstack(shown(swept.rows), axis=1)
    maps = Maps(catch + eta * biomass, effort, biomass, catch, mean[0] if mean else None)
    return shown(swept.stocks), maps


def _zero_from(inputs: Inputs) -> Array:
    """Added to the start of a loop, it spreads that over the devices as the inputs are spread."""
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves(inputs))
    firsts = [leaf.ravel()[0] for leaf in numbers if leaf.size]
    ties = [first < first for first in firsts]
    return functools.reduce(jnp.logical_or, ties).astype(inputs.mean_weights.dtype)


def _in_precision(leaf: Array, dtype: np.dtype) -> Array:
    return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
