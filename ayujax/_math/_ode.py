"""Ordinary differential equations by diffrax, with derivatives of any order in either mode.

We drive a diffrax solver and step-size controller in a loop of our own, because `diffeqsolve`
fails inside `shard_map`, and each of its adjoints lacks either forward or reverse mode. No
derivative passes through that loop. A derivative solves the variational equation beside the
solution, so its error is controlled too.

Importing diffrax takes most of a second, so it waits until an equation is traced.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ayujax._base._errors import InputError
from ayujax._jax._devices import varying_with
from ayujax._jax._promotion import standard_promotion

if TYPE_CHECKING:
    from diffrax import AbstractSolver as Solver
    from diffrax import AbstractStepSizeController as Controller
else:
    Solver = Controller = eqx.Module

Field = Callable[[Array, Array, PyTree], Array]
# The first row is the solution, and any others are its derivatives.
State = Float[Array, "rows components"]
States = Float[Array, "rows components times"]


@dataclasses.dataclass(frozen=True)
class Stepping:
    """How an equation is stepped.

    Attributes:
        solver: A diffrax solver, in place of the `default_solver`.
        stepsize_controller: A diffrax controller, in place of one that keeps to `rtol`.
        default_solver: Dopri8 is quicker at a tight tolerance, if the field is smooth. Its values
            between steps are rougher than its tolerance, so it suits a solve for only one time.
        rtol: The relative error allowed in one step. In float32 it is at least 1e-6.
        min_steps: The fewest steps to take, which lets a narrow feature of the field be seen.
        max_steps: The solve fails after this many steps, whether they were kept or not.
    """

    solver: Solver | None = None
    stepsize_controller: Controller | None = None
    default_solver: Literal["Tsit5", "Dopri8"] = "Tsit5"
    rtol: float = 1e-11
    min_steps: int = 1
    max_steps: int = 20_000

    def __post_init__(self) -> None:
        if self.solver is None and self.stepsize_controller is None:
            return
        import diffrax

        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver | None):
            raise InputError(
                "solver must be a diffrax solver that estimates its own error, such as "
                f"diffrax.Dopri8() or diffrax.Kvaerno5(), not {self.solver!r}."
            )
        if not isinstance(
            self.stepsize_controller, diffrax.AbstractAdaptiveStepSizeController | None
        ):
            raise InputError(
                "stepsize_controller must control the error, as diffrax.PIDController(rtol=1e-6, "
                f"atol=1e-9) does, and {self.stepsize_controller!r} does not."
            )

    def parts(self, rtol: float) -> tuple[Solver, Controller]:
        """Return the solver and the controller, set up as `diffeqsolve` would for forward mode."""
        import diffrax

        solver = self.solver or getattr(diffrax, self.default_solver)()
        ours = diffrax.PIDController(rtol, 0, norm=_max_norm, safety=0.75)
        controller = self.stepsize_controller or ours
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="lax")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            # A root finder takes from the controller any tolerance that it was not given.
            source = self.stepsize_controller or diffrax.PIDController(rtol, 1e-4 * rtol)
            finder, unset = solver.root_finder, diffrax.Kvaerno3().root_finder.rtol
            names = [name for name in ("rtol", "atol", "norm") if getattr(finder, name) is unset]
            finder = dataclasses.replace(finder, **{name: getattr(source, name) for name in names})
            solver = eqx.tree_at(lambda solver: solver.root_finder, solver, finder)
        return solver, controller


class _Problem(NamedTuple):
    """An initial-value problem, as functions of its parameters."""

    initial: Callable[[PyTree], tuple[Array, State]]  # the time and the state at the beginning
    field: Field
    stepping: Stepping


class _Hints(NamedTuple):
    """Arrays that guide the steps, and so have no derivative. `solve` describes them."""

    scale: Array
    dt0: Array | None


class _Loop(NamedTuple):
    steps: Array
    t0: Array  # the next step to try, as times since the beginning
    t1: Array
    y: State
    solver_state: PyTree
    controller_state: PyTree
    made_jump: Array
    doubt: State  # the sum of the steps that were taken without error control
    saved: States


def solve(
    field: Field,
    y0: Float[Array, " components"],
    t0: ArrayLike,
    ts: ArrayLike,
    args: PyTree,
    *,
    scale: ArrayLike = 0.0,
    dt0: ArrayLike | None = None,
    stepping: Stepping = Stepping(),
) -> Array:
    """Solve dy/dt = field(t, y, args) from y(t0) = y0.

    The result has the shape (components, *ts.shape), and is NaN at times that cannot be reached.

    Args:
        field: It must not close over traced values: pass them in `args`.
        ts: The times at which y is wanted, in any order and on either side of `t0`.
        scale: Roughly how large each component gets. Far below that, its error is absolute.
        dt0: The length of the first step. The default is a hundredth of the whole interval.
    """
    t0, ts, scale = (jnp.asarray(value, y0.dtype) for value in (t0, ts, scale))
    dt0 = None if dt0 is None else jnp.asarray(dt0, y0.dtype)

    def as_state(t: Array, y: State, given: tuple[Array, Array, PyTree]) -> State:
        return field(t, y[0], given[2]).astype(y.dtype)[None]

    problem = _Problem(lambda given: (given[0], given[1][None]), as_state, stepping)
    saved = _integrate((t0, y0, args), ts.ravel(), _Hints(scale, dt0), problem=problem)
    return saved[0].reshape(y0.shape + ts.shape)


def rounded(length: Array) -> Array:
    """Round a step's length to four bits, so that it stays put when a parameter moves a little.

    The computed solution then has exactly the computed derivative, which lets a search converge.
    """
    return lax.reduce_precision(lax.stop_gradient(length), jnp.finfo(length.dtype).nexp, 3)


def _max_norm(scaled_error: State) -> Array:
    return jnp.max(jnp.abs(scaled_error))


@eqx.filter_custom_jvp
def _integrate(args: PyTree, ts: Array, hints: _Hints, *, problem: _Problem) -> States:
    t0, y0 = problem.initial(args)

    def towards(saved: States, direction: Array) -> tuple[States, None]:
        def field(elapsed: Array, y: State, _: None) -> State:
            return direction * problem.field(t0 + direction * elapsed, y, args)

        elapsed = direction * (ts - t0)
        return _march(field, y0, elapsed, saved, direction, hints, problem.stepping), None

    saved = varying_with(jnp.where(ts == t0, y0[..., None], jnp.nan), args, hints)
    if len(ts) == 1:
        return towards(saved, jnp.sign(ts[0] - t0))[0]
    return lax.scan(towards, saved, jnp.array([1, -1], y0.dtype))[0]


def _march(
    field: Field,
    y0: State,
    ts: Array,
    saved: States,
    direction: Array,
    hints: _Hints,
    stepping: Stepping,
) -> States:
    """Step from time 0, and fill in `saved` at each positive time of `ts` that is reached."""
    import diffrax

    limits = jnp.finfo(y0.dtype)
    rtol = max(stepping.rtol, 1e-6) if limits.bits < 64 else stepping.rtol
    solver, controller = stepping.parts(rtol)
    controller = controller.wrap(direction)
    term = diffrax.ODETerm(lambda t, y, args: field(jnp.asarray(t), y, args))
    order = cast(float, solver.error_order(term))
    end = jnp.max(ts, initial=0, where=jnp.isfinite(ts))

    def magnitude(y: State) -> State:
        """Return the size that an error is compared with. A derivative may be 0, so y is added."""
        return jnp.abs(y) + jnp.abs(y[:1]) + (1e-4 * hints.scale + limits.tiny / rtol**2)

    def step(now: _Loop) -> _Loop:
        t0, t1 = now.t0, now.t1
        if stepping.stepsize_controller is None:
            t1 = t0 + rounded(t1 - t0)
        shortest = t0 * (1 + 4 * limits.eps) + limits.tiny**0.75
        t1 = jnp.minimum(jnp.clip(t1, shortest, t0 + end / stepping.min_steps), end)
        y, error, dense, solver_state, _ = solver.step(
            term, t0, t1, now.y, None, now.solver_state, now.made_jump
        )
        error = jnp.abs(jnp.asarray(error))
        error = jnp.where(jnp.isfinite(y + error), error, jnp.inf)
        y = jnp.where(error < jnp.inf, y, now.y)
        # Where y is steep, earlier errors have already shifted it in time by about rtol·t, so as
        # much is allowed again. Without the cap, a step could pass over a pole of the field.
        shifted = jnp.abs(y - now.y) * jnp.minimum(t0 / (t1 - t0), 30)
        sizes = magnitude(now.y), magnitude(y) + shifted
        accurate, next_t0, next_t1, made_jump, controller_state, _ = controller.adapt_step_size(
            t0, t1, *sizes, None, error, order, now.controller_state
        )
        # A jump in the field shortens the step until it is lost in rounding. Euler's rule then
        # crosses it, since that has no negative weight. The whole of such a step is in doubt.
        forced = ~accurate & (t1 <= shortest)
        euler = dense["k"][0] if "k" in dense else jnp.nan
        doubt = now.doubt + jnp.where(forced, jnp.abs(euler), 0)
        y = jnp.where(accurate, y, jnp.where(forced, now.y + euler, now.y))
        values = y[..., None]
        if len(ts) > 1:
            interpolation = solver.interpolation_cls(t0=t0, t1=t1, **dense)
            between = jax.vmap(interpolation.evaluate, out_axes=-1)(ts)
            values = jnp.where(forced | (ts >= t1), values, between)
        sound = (doubt < 100 * rtol * (magnitude(y) + hints.scale)).all()
        next_t0 = jnp.where(forced, t1, next_t0)
        reached = (accurate | forced) & sound & (t0 <= ts) & (ts <= next_t0)
        return _Loop(
            steps=now.steps + 1,
            t0=next_t0,
            t1=jnp.where(forced, t1 + 2 * (t1 - t0), next_t1),
            y=y,
            solver_state=jax.tree.map(partial(jnp.where, accurate), solver_state, now.solver_state),
            controller_state=controller_state,
            made_jump=jnp.where(accurate, made_jump, forced | now.made_jump),
            doubt=doubt,
            saved=jnp.where(reached, values, now.saved),
        )

    def unfinished(now: _Loop) -> Array:
        return (now.t0 < end) & (now.steps < stepping.max_steps) & jnp.isfinite(now.y).all()

    zero = jnp.zeros_like(end)
    dt0 = end / 100 if hints.dt0 is None else hints.dt0
    t1, controller_state = controller.init(term, zero, end, y0, dt0, None, solver.func, order)
    solver_state = solver.init(term, zero, t1, y0, None)
    first = 0, zero, t1, y0, solver_state, controller_state, False, 0 * y0, saved
    start = _Loop(*varying_with(jax.tree.map(jnp.asarray, first)))
    return lax.while_loop(unfinished, step, start).saved


def _units(parameters: Array) -> Array:
    """Return the change in each parameter whose effect can be compared with the solution itself."""
    return lax.stop_gradient(jnp.maximum(jnp.abs(parameters), 1))


def _with_sensitivities(problem: _Problem, unravel: Callable[[Array], PyTree]) -> _Problem:
    """Add the variational equations: the rows of the state's derivative in each parameter.

    The new problem's arguments are the parameters, as a vector, and the other old arguments.
    """

    def stacked(value: State, changes: Array) -> State:
        return jnp.concatenate([value, changes.reshape(-1, value.shape[1])])

    def initial(args: tuple[Array, PyTree]) -> tuple[Array, State]:
        parameters, others = args

        def start(parameters: Array) -> tuple[Array, State]:
            return problem.initial(eqx.combine(unravel(parameters), others))

        def along(direction: Array) -> tuple[Array, State]:
            return jax.jvp(start, (parameters,), (direction,))[1]

        t0, y0 = start(parameters)
        delays, changes = jax.vmap(along)(jnp.diag(_units(parameters)))
        slope = problem.field(t0, y0, eqx.combine(unravel(parameters), others))
        return t0, stacked(y0, changes - delays[:, None, None] * slope)

    def field(t: Array, y: State, args: tuple[Array, PyTree]) -> State:
        parameters, others = args
        blocks = y.reshape(1 + parameters.size, -1, y.shape[1])

        def slope(y: State, parameters: Array) -> State:
            return problem.field(t, y, eqx.combine(unravel(parameters), others))

        def along(change: State, direction: Array) -> tuple[State, State]:
            return jax.jvp(slope, (blocks[0], parameters), (change, direction))

        directions = jnp.diag(_units(parameters))
        return stacked(*jax.vmap(along, out_axes=(None, 0))(blocks[1:], directions))

    return _Problem(initial, field, problem.stepping)


@_integrate.def_jvp
@standard_promotion()
def _integrate_jvp(
    primals: PyTree, tangents: PyTree, *, problem: _Problem
) -> tuple[States, States]:
    # The times enter by Leibniz's rule, which still holds if the field jumps between them.
    (args, ts, hints), (args_dot, ts_dot, _) = primals, tangents
    moves = jax.tree.map(lambda _, dot: eqx.is_inexact_array(dot), args, args_dot)
    if any(jax.tree.leaves(moves)):
        moving, others = eqx.partition(args, moves)
        parameters, unravel = ravel_pytree(moving)
        larger = _with_sensitivities(problem, unravel)
        both = _integrate((parameters, others), ts, hints, problem=larger)
        blocks = both.reshape(1 + parameters.size, -1, *both.shape[1:])
        direction = ravel_pytree(eqx.filter(args_dot, eqx.is_inexact_array))[0] / _units(parameters)
        ys = blocks[0]
        ys_dot = jnp.sum(direction.astype(ys.dtype)[:, None, None, None] * blocks[1:], axis=0)
    else:
        ys = _integrate(args, ts, hints, problem=problem)
        ys_dot = jnp.zeros_like(ys)
    if ts_dot is not None:
        slopes = jax.vmap(lambda t, y: problem.field(t, y, args), (0, 2), 2)(ts, ys)
        ys_dot = ys_dot + ts_dot * slopes
    return ys, ys_dot
