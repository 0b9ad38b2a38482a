"""The backward sweep through a season, which stores only the times asked for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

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
from ayujax.harvest._grid._mesh import Depletion, MeshLayout, interpolated
from ayujax.harvest._problem._settings import look_up
from ayujax.harvest._problem._utilities import (
    TerminalWeight,
)
from ayujax.harvest._scheme._inputs import SchemeInputs, SweepState, TimeSteps, forcing_before
from ayujax.harvest._scheme._step import BackwardStep, State

# From a step's number: the grid then, and the stocks that its cells hold.
GridAtStep = Callable[[Array], tuple[StockGrid, Array]]

_FIRST_ORDER_ONLY = (
    "Only first derivatives of a harvest policy are offered: a second would miss that the times "
    "move at which the effort meets its limits. Take differences of the gradient, about 1% apart."
)


class Solution(NamedTuple):
    """The results, each of shape (stored times, levels + 1). `Policy` and `State` define them."""

    value: Array
    effort: Array
    terminal_biomass: Array
    catch: Array
    mean_biomass: Array | None
    resume_from: SweepState | None


class _StoredRows(NamedTuple):
    """The results on the whole grid, before the policy's stocks are picked from it.

    `rows` has the shape (stored times, quantities, cells). The quantities are the effort, G, the
    catch, and the mean biomass if it was asked for.
    """

    rows: Array
    stocks: Array
    shown: Array
    resume_from: SweepState | None


@dataclass(frozen=True)
class Scheme:
    """The backward recursion. Calling it returns the policy's stocks and the `Solution`.

    Its fields are what is fixed when it is compiled.
    """

    layouts: tuple[LadderLayout, ...] | tuple[MeshLayout]
    gamma_is_2: bool  # γ is known to be 2
    with_mean: bool
    resumable: bool = False  # the solution says where the sweep stopped

    @property
    def cells(self) -> int:
        return self.layouts[-1].cells

    @property
    def uses_mesh(self) -> bool:
        return isinstance(self.layouts[0], MeshLayout)

    def __call__(self, inputs: SchemeInputs, schedule: TimeSteps) -> tuple[Array, Solution]:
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
        is_sufficient = eqxi.unvmap_all(first.is_sufficient(inputs.settings))
        return jax.lax.cond(is_sufficient, solvers[0], solvers[1], inputs)

    def _solve(
        self, layout: LadderLayout, schedule: TimeSteps, inputs: SchemeInputs
    ) -> tuple[Array, Solution]:
        """Solve on ladders, with as much as possible in one kernel, which compiles and runs sooner.

        That kernel cannot hold the reverse derivative of a gather.
        """

        def on(ladders: Ladders, inputs: SchemeInputs) -> _StoredRows:
            grid = layout.grid(inputs.settings, ladders)
            return self._sweep(schedule, inputs, grid, lambda _: (grid, grid.stocks))

        def whole(inputs: SchemeInputs) -> _StoredRows:
            return on(layout.ladders(inputs.settings), inputs)

        if inputs.suit_one_kernel and not schedule.fixed:
            return as_one_kernel(lambda inputs: _solution(whole(inputs), inputs.eta))(inputs)
        if inputs.suit_one_kernel and layout.most_rungs is None:
            return _solution(as_one_kernel_on_cpu(whole)(inputs), inputs.eta)
        ladders = as_one_kernel_on_cpu(layout.ladders)(inputs.settings)
        return _solution(on(ladders, inputs), inputs.eta)

    def _solve_on_mesh(
        self, mesh: MeshLayout, schedule: TimeSteps, inputs: SchemeInputs
    ) -> tuple[Array, Solution]:
        """Solve on a mesh, which is built outside the kernel as that holds no large constant."""

        def whole(inputs: SchemeInputs, grid: StockGrid) -> _StoredRows:
            depletion = cast(Depletion, inputs.depletion)

            def grid_at(number: Array) -> tuple[StockGrid, Array]:
                alive = grid.stocks / _survival(inputs, number / schedule.steps)
                return mesh.at(grid, inputs.settings, depletion, alive), alive

            return self._sweep(schedule, inputs, grid, grid_at)

        depletion = cast(Depletion, inputs.depletion)
        fused = inputs.suit_one_kernel and not schedule.fixed
        stored = (as_one_kernel(whole) if fused else whole)(
            inputs, mesh.grid(inputs.settings, depletion)
        )
        stocks = mesh.stocks(inputs.settings)
        survival = _survival(inputs, schedule.stored.astype(stocks.dtype) / schedule.steps)
        rows = jax.vmap(interpolated, (0, None, 0))(
            stored.rows, stored.stocks, survival[:, None] * stocks
        )
        return _solution(stored._replace(rows=rows, stocks=stocks), inputs.eta)

    def _sweep(
        self, schedule: TimeSteps, inputs: SchemeInputs, grid: StockGrid, grid_at: GridAtStep
    ) -> _StoredRows:
        """Step from the last day back to the first stored time. An unstable step gives NaN."""
        settings = inputs.settings
        ending = TerminalWeight(inputs.mean_weights[-1], inputs.nodes)
        dt = settings.span / schedule.steps
        zero = _zero_placed_like(inputs)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run_piece(state: State, now: Array, count: Array) -> tuple[State, Array]:
            """Return the state `count` steps before step `now`, and the results at `now`."""
            here, alive = grid_at(now.astype(dt.dtype) - count.astype(dt.dtype) / 2)
            terms = inputs.utility._terms(state.g, inputs.eta, here, ending)
            step = BackwardStep(settings, here, terms, dt, self.gamma_is_2, schedule.length)
            forcing = forcing_before(inputs, schedule.steps, now, alive)
            state = state._replace(g=terms.start + zero)
            new = step.repeat(state, lambda done: forcing(done + 1), count)
            results = [step.effort(state, forcing(jnp.int32(0))), terms.biomass, state.catch]
            if state.mean_biomass is not None:
                results.append(state.mean_biomass)
            return new._replace(g=terms.finish(new.g)), jnp.stack(results)

        def stored_step(slot: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(
                schedule.stored, slot, keepdims=False, allow_negative_indices=False
            )

        def keep(_: Array, carry: SweepState) -> SweepState:
            """Run one piece and store its results. The last to write a slot starts at its time."""
            slot = jnp.maximum(carry.slot - (carry.now == stored_step(carry.slot)), 0)
            count = jnp.minimum(carry.now - stored_step(slot), schedule.length)
            state, results = run_piece(carry.state, carry.now, count)
            rows = jax.lax.dynamic_update_index_in_dim(
                carry.rows, results, carry.slot, 0, allow_negative_indices=False
            )
            return SweepState(state, rows, carry.now - count, slot)

        last = State(
            catch=jnp.zeros_like(grid.stocks),
            mean_biomass=ending.mean * grid.stocks if self.with_mean else None,
            g=inputs.utility._terminal(grid.stocks, ending),
        )
        slots = len(schedule.stored)
        rows = jnp.zeros((slots, 3 + self.with_mean, len(grid.stocks)), dt.dtype)
        last, rows = jax.tree.map(lambda leaf: leaf + zero, (last, rows))
        start = SweepState(last, rows, jnp.int32(schedule.steps), jnp.int32(slots - 1))
        ended = jax.lax.fori_loop(0, schedule.pieces, keep, schedule.resume_from or start)
        stable = (settings.max_effort > 0) & (dt * settings.max_event_rate < 1)
        nan_if_unsound = jnp.where(grid.exact & stable, 1, jnp.nan)
        resume_from = ended if self.resumable else None
        return _StoredRows(ended.rows * nan_if_unsound, grid.stocks, grid.shown, resume_from)


def _survival(inputs: SchemeInputs, share: Array) -> Array:
    """Return the share of fish that escape natural death from this share of the season on."""
    return jnp.exp(
        -cast(Depletion, inputs.depletion).mortality * inputs.settings.span * (1 - share)
    )


def _solution(stored: _StoredRows, eta: Array) -> tuple[Array, Solution]:
    """Pick the policy's stocks from the grid, and add the value Φ = V + η·G."""

    def shown(values: Array) -> Array:
        return jnp.where(stored.shown < 0, 0, look_up(values, jnp.maximum(stored.shown, 0)))

    effort, biomass, catch, *mean = jnp.unstack(shown(stored.rows), axis=1)
    tables = catch + eta * biomass, effort, biomass, catch, mean[0] if mean else None
    return shown(stored.stocks), Solution(*tables, stored.resume_from)


def _zero_placed_like(inputs: SchemeInputs) -> Array:
    """Return a zero that, added to a loop's start, spreads it over the devices of the inputs."""
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves(inputs))
    firsts = [leaf.ravel()[0] for leaf in numbers if leaf.size]
    ties = [first < first for first in firsts]
    return functools.reduce(jnp.logical_or, ties).astype(inputs.mean_weights.dtype)


def _in_precision(leaf: Array, dtype: np.dtype) -> Array:
    return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf
