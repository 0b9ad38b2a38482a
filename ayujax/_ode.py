"""Smooth ODE systems by diffrax, differentiable in forward and reverse mode."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ayujax._derivatives import by_forward_mode


class _Solve(eqx.Module):
    field: Callable[[Array, Array, Any], Array] = eqx.field(static=True)
    start: Array
    args: Any

    def __call__(self) -> tuple[Array, Array]:
        import diffrax

        dtype = self.start.dtype
        tolerance = 1e-11 if dtype == jnp.float64 else 1e-6
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda u, y, args: self.field(jnp.asarray(u), y, args).astype(dtype)),
            diffrax.Tsit5(),
            t0=jnp.zeros((), dtype),
            t1=jnp.ones((), dtype),
            dt0=jnp.full((), 0.01, dtype),
            y0=self.start,
            args=self.args,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-6),
            adjoint=diffrax.ForwardMode(),
            max_steps=4096,
            throw=False,
        )
        arrived = solution.result == diffrax.RESULTS.successful
        return jnp.where(arrived, solution.ys[0], self.start), arrived.astype(dtype)


def _call(solve: Callable[[], Any]) -> Any:
    # A solve that did not arrive may have left anything in its derivatives.
    return jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), solve())


def solve(
    field: Callable[[Array, Array, Any], Array], start: Array, args: Any
) -> tuple[Array, Array]:
    """y(1) for dy/du = field(u, y, args) with y(0) = start, and whether the solver got there.

    `field` must not close over traced values: pass them in `args`.
    """
    end, arrived = by_forward_mode(_Solve(field, start, args), run=_call)
    return end, arrived > 0
