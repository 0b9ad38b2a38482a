"""A square-root diffusion from a given time and state, for the simulators to follow."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._base._checks import is_traced, known, on_host, parameter
from ayujax._base._errors import InputError
from ayujax.migration._process._diffusion import Dynamics, SquareRootDiffusion


class Conditioned(Dynamics):
    """The rest of a process given X(since) = x, with its own time starting from 0 at `since`.

    Values that would have been refused, had they not been traced, make every path NaN.
    """

    process: SquareRootDiffusion
    since: Array
    x: Array | None  # None for the process's own starting value

    @property  # type: ignore[misc]
    def sigma(self) -> Array:  # type: ignore[override]
        return self.process.sigma

    @property  # type: ignore[misc]
    def horizon(self) -> Array:  # type: ignore[override]
        return self.process.horizon - self.since

    @property
    def _origin(self) -> Array:
        return self.since

    @property
    def _dtype(self) -> np.dtype:
        return self.process._dtype

    @property
    def _start(self) -> Array:
        x = self.process._start if self.x is None else self.x
        allowed = (x >= 0) & (self.since >= 0) & (self.horizon > 0)
        return jnp.where(allowed, x, jnp.nan).astype(self._dtype)

    def _coefficients(self, t: Array) -> tuple[Array, Array, Array]:
        return self.process._coefficients(self.since + t)


def conditioned(process: SquareRootDiffusion, since: ArrayLike, x: ArrayLike | None) -> Dynamics:
    """Check the process, time and state that a user gave, and return what is to be simulated."""
    if not isinstance(process, SquareRootDiffusion):
        raise InputError(
            f"Expected a CIRBridge or CIRProcess, not a {type(process).__name__}. For a fit, pass "
            "fit.model."
        )
    horizon = None if is_traced(process.horizon) else float(on_host(process.horizon).max())
    time = parameter("since", since, at_least=0, below=horizon)
    state = None if x is None else parameter("x", x, at_least=0)
    if time.ndim or (state is not None and state.ndim):
        raise InputError("since and x must be single numbers. For several of them, use jax.vmap.")
    if state is None and known(lambda time: time == 0, time):
        return process
    return Conditioned(process=process, since=time, x=state)  # type: ignore[call-arg]
