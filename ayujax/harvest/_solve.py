"""The equilibrium policy."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter, whole_number
from ayujax._errors import InputError
from ayujax._programs import compiled
from ayujax._runtime import in_batches, on_cpu
from ayujax.harvest._fishery import Fishery
from ayujax.harvest._scheme import Inputs, Pieces, Scheme
from ayujax.harvest._utilities import PowerUtility, Utility
from ayujax.montecarlo._stream import check_stored

_LANES = 16


class Opening(NamedTuple):
    """A policy's results at its first time, with the full stock."""

    value: Array
    terminal_biomass: Array
    effort: Array
    catch: Array


class Policy(eqx.Module):
    """The solution by time (rows) and stock (columns), in the spectrum's unit of weight.

    Attributes:
        value: Φ, the expected catch from then on plus eta times `terminal_biomass`.
        effort: The equilibrium rate of visits.
        terminal_biomass: G, the certainty equivalent of the biomass left at the end.
        catch: The expected weight still to be caught.
    """

    times: Array
    stocks: Array
    value: Array
    effort: Array
    terminal_biomass: Array
    catch: Array

    @property
    def opening(self) -> Opening:
        return Opening(*(getattr(self, name)[..., 0, -1] for name in Opening._fields))

    def __call__(self, t: ArrayLike, stock: ArrayLike) -> Array:
        """The effort at any time and stock, by linear interpolation."""
        row = jnp.interp(t, self.times, jnp.arange(len(self.times), dtype=self.effort.dtype))
        column = stock / self.stocks[-1] * (len(self.stocks) - 1)
        return map_coordinates(self.effort, jnp.broadcast_arrays(row, column), 1, "nearest")


def _stored_steps(fishery: Fishery, times: Any) -> np.ndarray:
    if isinstance(times, Integral):
        count = min(whole_number("times", times), fishery.steps + 1)
        return np.linspace(0, fishery.steps, count).round().astype(int)
    if is_traced(times, fishery.start, fishery.end):
        raise InputError("A list of times needs a concrete season. Give a number of times instead.")
    start, end = float(fishery.start), float(fishery.end)
    share = (np.atleast_1d(parameter("times", times, at_least=start, at_most=end)) - start) / (
        end - start
    )
    if share.ndim != 1 or not share.size:
        raise InputError("times must be a number of times, or one row of them.")
    return np.unique((share * fishery.steps).round().astype(int))


_final_weights = eqx.filter_jit(lambda utility, spectrum, end: utility._weights(spectrum, end))


def inputs_of(fishery: Fishery, eta: Any, utility: Utility) -> Inputs:
    names = Inputs._fields[5:]
    return Inputs(
        eta,
        utility,
        fishery._mean_weights(),
        None
        if isinstance(utility, PowerUtility)
        else _final_weights(utility, fishery.spectrum, fishery.end),
        fishery.end - fishery.start,
        *(getattr(fishery, name) for name in names),
    )


def plan(
    fishery: Fishery, times: Any, with_mean: bool = False
) -> tuple[Scheme, Pieces, np.ndarray]:
    def known(value: Any) -> float:
        return np.nan if is_traced(value) else float(value)

    if any(np.ndim(getattr(fishery, name)) for name in ("start", "end", *Inputs._fields[5:])):
        raise InputError("A Fishery's settings must be single numbers. Use jax.vmap for several.")
    stored = _stored_steps(fishery, times)
    check_stored(4 * len(stored) * fishery.levels, "fewer times or levels")
    pieces, length = Pieces.of(stored, fishery.steps)
    drop = known(fishery.catch) / known(fishery.stock) * fishery.levels
    whole = round(drop) if drop > 0.5 and abs(drop - np.round(drop)) < 1e-9 else None
    shortcuts = whole, known(fishery.kappa) == 1, known(fishery.gamma) == 2
    scheme = Scheme(fishery.steps, fishery.levels, len(stored), length, with_mean, *shortcuts)
    return scheme, pieces, stored


def preferences(psi: Any, utility: Utility | None) -> Utility:
    if utility is None:
        return PowerUtility(0.0 if psi is None else psi)
    if psi is not None or not isinstance(utility, Utility):
        raise InputError("Give either psi, or a utility such as ExponentialUtility(psi).")
    return utility


@dataclass(frozen=True)
class _Batch:
    run: Any

    def __call__(self, inputs: Inputs, pieces: Pieces) -> Any:
        return jax.vmap(self.run, (0, None))(inputs, pieces)


def run_many(run: Any, inputs: Inputs, batched: Inputs, pieces: Pieces, size: int) -> Any:
    """`run(inputs, pieces)` on every core, where `batched` marks the leaves with a first axis."""
    inputs = jax.device_get(inputs)

    def take(rows: np.ndarray) -> tuple[Any, ...]:
        def pick(leaf: Any, varies: bool) -> Any:
            return leaf[rows] if varies else np.broadcast_to(leaf, (len(rows), *np.shape(leaf)))

        return jax.tree.map(pick, inputs, batched), pieces

    # Solving side by side shares the cost of dispatch, of which a single kernel has none.
    alone = on_cpu() and isinstance(run, Scheme) and run.fuses(inputs.utility)
    return in_batches(_Batch(run), take, size, 1 if alone else min(_LANES, size))


def sweep(run: Any, inputs: Inputs, pieces: Pieces) -> Any:
    """`run` once, or for each entry of an eta or psi that is a row."""
    psi = getattr(inputs.utility, "psi", 0.0)
    try:
        shape = np.broadcast_shapes(np.shape(inputs.eta), np.shape(psi))
    except ValueError:
        shape = (0, 0)
    if len(shape) > 1 or shape == (0,):
        raise InputError("eta and psi must be numbers, or rows of the same length.")
    if not shape:
        if is_traced(inputs):
            return _call(run, inputs, pieces)
        return compiled(run, inputs, pieces)(inputs, pieces)
    if is_traced(inputs):
        raise InputError("Under jit or grad, use jax.vmap for several values of eta or psi.")
    marks = jax.tree.map(lambda _: False, inputs)._replace(eta=np.size(inputs.eta) > 1)
    inputs = inputs._replace(eta=np.squeeze(inputs.eta))
    if np.ndim(psi):
        inputs = eqx.tree_at(lambda i: i.utility.psi, inputs, np.squeeze(psi))
        marks = eqx.tree_at(lambda i: i.utility.psi, marks, np.size(psi) > 1)
    return run_many(run, inputs, marks, pieces, shape[0])


_call = jax.jit(lambda run, *args: run(*args), static_argnums=0)


def solve(
    fishery: Fishery,
    *,
    eta: ArrayLike,
    psi: ArrayLike | None = None,
    utility: Utility | None = None,
    times: int | ArrayLike = 121,
) -> Policy:
    """The equilibrium harvest policy: the one from which no short deviation gains.

    It works under jit, vmap, grad and jvp in every continuous parameter.

    Args:
        eta: The worth of a unit of biomass left at the end, against a unit caught.
        psi: The shape of the power utility, 0 by default. Rows of eta and psi are solved as one
            batch on every core, and give the results a first axis.
        utility: Another utility, in place of `psi`.
        times: The times to store, each rounded to a time step; or how many, equally spaced from
            the start. Memory depends on these and not on the number of steps.
    """
    eta = parameter("eta", eta, at_least=0)
    scheme, pieces, stored = plan(fishery, times)
    inputs = inputs_of(fishery, eta, preferences(psi, utility))
    unstable = inputs.span / fishery.steps * fishery.busiest >= 1
    message = (
        "The time step is not below 1/(max_effort + d + k*max_effort^gamma). Use a smaller dt."
    )
    if is_traced(unstable):
        inputs = inputs._replace(span=eqx.error_if(inputs.span, unstable, message))
    elif unstable:
        raise InputError(message)
    return policy_from(sweep(scheme, inputs, pieces), fishery, eta, stored)


def policy_from(found: dict[str, Any], fishery: Fishery, eta: Any, stored: np.ndarray) -> Policy:
    xp: Any = jnp if is_traced(found) else np
    found = jax.tree.map(xp.asarray, found)
    if xp is np and not all(np.isfinite(part).all() for part in found.values()):
        raise InputError("The utility overflowed or is undefined at these biomasses. Rescale it.")
    catch, biomass = found["catch"], found["biomass"]
    return Policy(
        times=fishery.start + (fishery.end - fishery.start) * (stored / fishery.steps),
        stocks=fishery.stock * np.linspace(0, 1, fishery.levels + 1),
        value=catch + xp.asarray(eta, catch.dtype)[..., None, None] * biomass,
        effort=found["effort"],
        terminal_biomass=biomass,
        catch=catch,
    )
