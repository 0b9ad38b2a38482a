"""Seasons simulated event by event."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import as_pytree, parameter, whole_number
from ayujax._errors import InputError
from ayujax._numerics import fast_log
from ayujax._random_keys import Key
from ayujax.harvest._fishery import Fishery, weight_at
from ayujax.harvest._solve import Policy
from ayujax.montecarlo._distribution import Tally
from ayujax.montecarlo._random import uniform, words
from ayujax.montecarlo._stream import Seconds, stream

_BINS = 4096


class ConstantEffort(eqx.Module):
    """The same effort whatever the stock, until a closing time if one is given."""

    effort: Array
    until: Array

    def __init__(self, effort: ArrayLike, until: ArrayLike = 1e30) -> None:
        self.effort = parameter("effort", effort, at_least=0)
        self.until = parameter("until", until)

    def __call__(self, t: ArrayLike, stock: ArrayLike) -> Array:
        return jnp.where(t < self.until, self.effort, 0)


class _Season(eqx.Module):
    """Thinning: events are proposed at the highest possible rate, and kept with the true one."""

    fishery: Fishery
    mean_weights: Array
    policy: Callable[[Array, Array], Array]

    def __call__(self, key: Array, path: Array, live: Array) -> dict[str, Array]:
        f, dtype = self.fishery, self.mean_weights.dtype

        def propose(state: Any) -> Any:
            number, t, stock, caught, faults = state
            for_wait, for_kind = words(key, path, number)
            t = t - fast_log(uniform(for_wait, dtype)) / f.busiest
            open_ = (t < f.end) & (stock > 0)
            now = jnp.minimum(t, f.end)
            effort = jax.vmap(self.policy)(now, stock).astype(dtype)
            faults = faults | (open_ & ~((effort >= 0) & (effort <= f.max_effort * (1 + 1e-6))))
            mark = uniform(for_kind, dtype) * f.busiest
            visit = open_ & (mark < effort)
            risk = f.d + f.k * jnp.exp(f.gamma * fast_log(jnp.maximum(effort, 1e-30)))
            catastrophe = open_ & ~visit & (mark < effort + risk)
            taken = visit * jnp.where(stock < f.catch * (1 + 1e-6), stock, f.catch)
            weight = weight_at(self.mean_weights, (now - f.start) / (f.end - f.start))
            stock = (stock - taken) * (1 - f.kappa * catastrophe)
            return number + 1, t, stock, caught + taken * weight, faults

        ones = jnp.ones(len(path), dtype)
        start = jnp.zeros((), np.uint32), f.start * ones, f.stock * ones, 0 * ones, ones < 0
        _, _, stock, caught, faults = jax.lax.while_loop(
            lambda state: ((state[1] < f.end) & (state[2] > 0)).any(), propose, start
        )

        def binned(values: Array, most: Array) -> Array:
            """The count and the sum in each bin. Zero has a bin of its own."""
            index = jnp.clip(jnp.ceil(values / most * _BINS).astype(jnp.int32), 0, _BINS)
            return (
                jnp.zeros((_BINS + 1, 2), dtype)
                .at[index]
                .add(jnp.stack([ones, values], 1) * live[:, None])
            )

        reach = f.catch * (f.max_effort * (f.end - f.start) * 2 + 20)
        return {
            "catch": binned(caught, jnp.minimum(f.stock, reach) * self.mean_weights.max()),
            "stock": binned(stock, f.stock),
            "faults": (faults & live).sum().astype(dtype),
        }


@dataclass(frozen=True)
class Seasons:
    """Distributions over seasons, each fish counted at the mean weight of its day.

    Values are pooled into 4,096 bins, which leaves the means exact.

    Attributes:
        catch: The weight caught.
        stock, biomass, eggs: What is left at the end.
        extinction: The chance that nothing is.
    """

    catch: Tally
    stock: Tally
    biomass: Tally
    eggs: Tally
    extinction: float
    seconds: Seconds


def simulate(
    fishery: Fishery,
    policy: Callable[[Array, Array], Array],
    *,
    key: Key,
    paths: int,
    eggs_per_gram: float = 800.0,
    females: float = 0.5,
    progress: bool | None = None,
) -> Seasons:
    """Simulate seasons exactly, with no time step, on every core.

    Args:
        policy: The result of `solve`, a `ConstantEffort`, or any JAX function of one time and
            one stock that gives an effort between 0 and the fishery's `max_effort`.
        eggs_per_gram: Per gram of a surviving female. The default is for ayu.
        females: Their share of the survivors.
    """
    per_gram = float(parameter("eggs_per_gram", eggs_per_gram, at_least=0))
    per_gram *= float(parameter("females", females, at_least=0, at_most=1))
    if not callable(policy):
        raise InputError("policy must be the result of solve, a ConstantEffort, or a function.")
    if isinstance(policy, Policy):
        slack = 1e-4 * (fishery.end - fishery.start)
        covered = (
            policy.times[0] <= fishery.start + slack and policy.times[-1] >= fishery.end - slack
        )
        if policy.effort.ndim != 2 or not covered or policy.stocks[-1] < fishery.stock * (1 - 1e-6):
            raise InputError(
                "The policy must be a single one, stored over the whole season and stock."
            )
    weights, paths = fishery._mean_weights(), whole_number("paths", paths, least=2)
    proposals = 8 * int(fishery.busiest * (fishery.end - fishery.start) + 1)
    kernel = _Season(
        eqx.tree_at(lambda f: f.spectrum, fishery, None), weights, as_pytree(policy, 2)
    )
    found, seconds = stream(kernel, key, paths, steps=proposals, progress=progress, block=2048)
    if found["faults"]:
        raise InputError(
            f"The policy's effort must stay between 0 and max_effort ({fishery.max_effort:g})."
        )

    def tally(name: str, factor: Any = 1) -> Tally:
        counts, sums = found[name].T
        return Tally.of(float(factor) * sums / np.maximum(counts, 1), counts)

    return Seasons(
        catch=tally("catch"),
        stock=tally("stock"),
        biomass=tally("stock", weights[-1]),
        eggs=tally("stock", weights[-1] * per_gram),
        extinction=float(found["stock"][0, 0] / paths),
        seconds=seconds,
    )
