"""The backward sweep through a season, which stores only the times asked for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._jax._devices import varying_with
from ayujax._jax._tricks._one_kernel import as_one_kernel, as_one_kernel_on_cpu
from ayujax._jax._tricks._pathwise import differentiable_to
from ayujax.harvest._grid._cells import LadderLayout, StockGrid
from ayujax.harvest._grid._ladders import Ladders
from ayujax.harvest._grid._mesh import Decline, MeshLayout, on_stocks
from ayujax.harvest._problem._settings import FisherySettings, look_up, weight_at
from ayujax.harvest._problem._utilities import Nodes, PowerUtility, TerminalWeight, Utility
from ayujax.harvest._scheme._step import BackwardStep, State

# From a step's number: the grid then, and the stocks that its cells hold.
During = Callable[[Array], tuple[StockGrid, Array]]

_LONGEST_PIECE = 128
_FIRST_ORDER_ONLY = (
    "Only first derivatives of a harvest policy are offered: a second would miss that the times "
    "move at which the effort meets its limits. Take differences of the gradient, about 1% apart."
)


class ImposedRule(NamedTuple):
    """An effort that is imposed from a day on, while the stock is at least `floor`."""

    start: Array
    effort: Array
    floor: Array


class Inputs(NamedTuple):
    """A fishery with its spectrum reduced to tables, and the angler's preferences."""

    eta: Array
    utility: Utility
    mean_weights: Array
    nodes: Nodes | None
    settings: FisherySettings
    decline: Decline | None = None
    rule: ImposedRule | None = None

    def marking(self, *fields: str) -> Any:
        """A tree like this one, which is true at the leaves of these fields."""
        marked = {name: jax.tree.map(lambda _: True, getattr(self, name)) for name in fields}
        return jax.tree.map(lambda _: False, self)._replace(**marked)


class TimeSteps(NamedTuple):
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
    def of(stored: np.ndarray, steps: int, *, fixed: bool, brief: bool) -> "TimeSteps":
        """Pieces are `brief` if the grid drifts, since it is held still within each."""
        gaps = np.append(stored[1:], steps) - stored
        gaps = np.sort(gaps[gaps > 0])
        usual = int(gaps[len(gaps) // 2]) if len(gaps) else 1
        # Few steps may be long ones, and g must not underflow within a piece.
        longest = min(_LONGEST_PIECE, max(steps // 32, 1))
        if brief:
            longest = min(longest, max(steps // 600, 4))
        length = -(-usual // -(-usual // longest))
        pieces = int(np.sum(-(-gaps // length))) + 1
        count: Any = int if fixed else np.int32
        return TimeSteps(count(steps), stored.astype(np.int32), count(pieces), count(length))  # type: ignore[arg-type]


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

    layouts: tuple[LadderLayout, ...] | tuple[MeshLayout]
    squared: bool  # γ is known to be 2
    with_mean: bool

    @property
    def cells(self) -> int:
        return self.layouts[-1].cells

    @property
    def drifts(self) -> bool:
        return isinstance(self.layouts[0], MeshLayout)

    def __call__(self, inputs: Inputs, schedule: TimeSteps) -> tuple[Array, Maps]:
        dtype = inputs.mean_weights.dtype
        inputs = jax.tree.map(lambda leaf: _in_precision(leaf, dtype), inputs)
        inputs = differentiable_to(1, varying_with(inputs), _FIRST_ORDER_ONLY)
        if isinstance(first := self.layouts[0], MeshLayout):
            return self._solve_on_mesh(first, schedule, inputs)
        solvers = [
            functools.partial(self._solve, cast(LadderLayout, each), schedule)
            for each in self.layouts
        ]
        if len(solvers) == 1:
            return solvers[0](inputs)
        # One choice for a whole vmapped batch, which would otherwise be solved both ways.
        fits = eqxi.unvmap_all(first.fits(inputs.settings))
        return jax.lax.cond(fits, solvers[0], solvers[1], inputs)

    def _solve(
        self, layout: LadderLayout, schedule: TimeSteps, inputs: Inputs
    ) -> tuple[Array, Maps]:
        """As much of it as can be is one kernel, which is quicker both to compile and to run.

        That cannot hold a quadrature's matrix product, nor what reverse mode makes of a gather.
        """

        def on(ladders: Ladders, inputs: Inputs) -> _Swept:
            grid = layout.grid(inputs.settings, ladders)
            return self._sweep(schedule, inputs, grid, lambda _: (grid, grid.stocks))

        def whole(inputs: Inputs) -> _Swept:
            return on(layout.ladders(inputs.settings), inputs)

        is_power = isinstance(inputs.utility, PowerUtility)
        if is_power and not schedule.fixed:
            return as_one_kernel(lambda inputs: _maps(whole(inputs), inputs.eta))(inputs)
        if is_power and layout.most_rungs is None:
            return _maps(as_one_kernel_on_cpu(whole)(inputs), inputs.eta)
        ladders = as_one_kernel_on_cpu(layout.ladders)(inputs.settings)
        return _maps(on(ladders, inputs), inputs.eta)

    def _solve_on_mesh(
        self, mesh: MeshLayout, schedule: TimeSteps, inputs: Inputs
    ) -> tuple[Array, Maps]:
        """The grid is made outside the kernel, which can hold no large constant."""

        def whole(inputs: Inputs, grid: StockGrid) -> _Swept:
            def during(number: Array) -> tuple[StockGrid, Array]:
                alive = grid.stocks / _survival(inputs, number / schedule.steps)
                return mesh.at(grid, inputs.settings, cast(Decline, inputs.decline), alive), alive

            return self._sweep(schedule, inputs, grid, during)

        decline = cast(Decline, inputs.decline)
        fused = decline.is_ours and isinstance(inputs.utility, PowerUtility) and not schedule.fixed
        swept = (as_one_kernel(whole) if fused else whole)(
            inputs, mesh.grid(inputs.settings, decline)
        )
        stocks = mesh.stocks(inputs.settings)
        survival = _survival(inputs, schedule.stored.astype(stocks.dtype) / schedule.steps)
        rows = jax.vmap(on_stocks, (0, None, 0))(
            swept.rows, swept.stocks, survival[:, None] * stocks
        )
        return _maps(_Swept(rows, stocks, swept.shown), inputs.eta)

    def _sweep(
        self, schedule: TimeSteps, inputs: Inputs, grid: StockGrid, during: During
    ) -> _Swept:
        settings = inputs.settings
        rule = inputs.rule
        ending = TerminalWeight(inputs.mean_weights[-1], inputs.nodes)
        dt = settings.span / schedule.steps
        zero = _zero_from(inputs)

        def forcing(number: Array) -> tuple[Array, Array | None]:
            share = number.astype(dt.dtype) / schedule.steps
            weight = weight_at(inputs.mean_weights, share)
            if rule is None:
                return weight, None
            opened = settings.start + share * settings.span + dt / 2 >= rule.start
            return weight, opened * rule.effort / settings.max_effort

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run_piece(state: State, now: Array, count: Array) -> tuple[State, Array]:
            """The state `count` steps before step `now`, and the results at `now`."""
            here, alive = during(now.astype(dt.dtype) - count.astype(dt.dtype) / 2)
            terms = inputs.utility._terms(state.g, inputs.eta, here, ending)
            open_ = 1.0 if rule is None else (alive >= rule.floor).astype(dt.dtype)
            step = BackwardStep(settings, here, terms, dt, self.squared, schedule.length, open_)
            state = state._replace(g=terms.start + zero)
            new = step.repeat(state, lambda done: forcing(now - 1 - done), count)
            results = [step.effort(state, *forcing(now)), terms.biomass, state.catch]
            if state.mean_biomass is not None:
                results.append(state.mean_biomass)
            return new._replace(g=terms.finish(new.g)), jnp.stack(results)

        def stored_step(slot: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(
                schedule.stored, slot, keepdims=False, allow_negative_indices=False
            )

        def keep(_: Array, carry: _Progress) -> _Progress:
            """A slot is written by every piece up to its time, which is the last to do so."""
            slot = jnp.maximum(carry.slot - (carry.now == stored_step(carry.slot)), 0)
            count = jnp.minimum(carry.now - stored_step(slot), schedule.length)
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
        slots = len(schedule.stored)
        rows = jnp.zeros((slots, 3 + self.with_mean, len(grid.stocks)), dt.dtype)
        last, rows = jax.tree.map(lambda leaf: leaf + zero, (last, rows))
        start = _Progress(last, rows, jnp.int32(schedule.steps), jnp.int32(slots - 1))
        rows = jax.lax.fori_loop(0, schedule.pieces, keep, start).rows
        sound = jnp.where(grid.exact & (dt * settings.busiest < 1), 1, jnp.nan)
        return _Swept(rows * sound, grid.stocks, grid.shown)


class _Progress(NamedTuple):
    state: State
    rows: Array
    now: Array
    slot: Array


def _survival(inputs: Inputs, share: Array) -> Array:
    """Of natural deaths, from this share of the season to its end."""
    return jnp.exp(-cast(Decline, inputs.decline).mortality * inputs.settings.span * (1 - share))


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
