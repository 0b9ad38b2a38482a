"""Seasons simulated event by event."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ayujax._checks import is_traced, parameter, whole_number
from ayujax._errors import InputError
from ayujax._numerics import fast_log
from ayujax._random_keys import Key
from ayujax._snapshot import snapshot
from ayujax.harvest._fishery import Fishery, settings_of
from ayujax.harvest._kernel import power
from ayujax.harvest._policy import Policy, effort_at
from ayujax.harvest._settings import Settings, mean_weights, weight_at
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


class _Table(eqx.Module):
    """What a season needs of a `Policy`."""

    times: Array
    stocks: Array
    effort: Array

    def __call__(self, t: Array, stock: Array) -> Array:
        return effort_at(self.times, self.stocks, self.effort, t, stock)


class _Paths(NamedTuple):
    """Seasons under way. The stock is counted down from `base`, so that no rounding builds up."""

    proposals: Array
    t: Array
    base: Array  # the stock after the last catastrophe
    visits: Array  # since then
    caught: Array
    faults: Array

    def stock(self, catch: Array) -> Array:
        left = self.base - self.visits * catch
        return jnp.where(left > 4 * np.finfo(left.dtype).eps * self.base, left, 0)


class _Season(eqx.Module):
    """Thinning: events are proposed at the highest possible rate, and kept with the true one."""

    settings: Settings
    mean_weights: Array
    policy: Callable[[Array, Array], Array]

    def __call__(self, key: Array, path: Array, live: Array) -> dict[str, Array]:
        dtype = self.mean_weights.dtype
        f = Settings(*(jnp.asarray(setting, dtype) for setting in self.settings))

        def propose(paths: _Paths) -> _Paths:
            for_wait, for_kind = words(key, path, paths.proposals)
            t = paths.t - fast_log(uniform(for_wait, dtype)) / f.busiest
            stock = paths.stock(f.catch)
            open_ = (t < f.span) & (stock > 0)
            now = jnp.minimum(t, f.span)
            effort = jax.vmap(self.policy)(f.start + now, stock).astype(dtype)
            allowed = (effort >= 0) & (effort <= f.max_effort * (1 + 1e-5))
            mark = uniform(for_kind, dtype) * f.busiest
            visit = open_ & (mark < effort)
            risk = f.d + f.k * power(jnp.maximum(effort, 1e-30), f.gamma)
            catastrophe = open_ & ~visit & (mark < effort + risk)
            taken = visit * jnp.minimum(stock, f.catch)
            weight = jax.vmap(weight_at, (None, 0))(self.mean_weights, now / f.span)
            return _Paths(
                proposals=paths.proposals + 1,
                t=t,
                base=jnp.where(catastrophe, stock * (1 - f.kappa), paths.base),
                visits=jnp.where(catastrophe, 0, paths.visits + visit),
                caught=paths.caught + taken * weight,
                faults=paths.faults | (open_ & ~allowed),
            )

        def under_way(paths: _Paths) -> Array:
            return ((paths.t < f.span) & (paths.stock(f.catch) > 0)).any()

        ones = jnp.ones(len(path), dtype)
        zeros = jnp.zeros_like(ones)
        start = _Paths(jnp.zeros((), np.uint32), zeros, f.stock * ones, zeros, zeros, zeros > 0)
        ended = jax.lax.while_loop(under_way, propose, start)

        def binned(values: Array, most: Array) -> Array:
            """The count and the sum in each bin. Zero has a bin of its own."""
            index = jnp.clip(jnp.ceil(values / most * _BINS).astype(jnp.int32), 0, _BINS)
            return (
                jnp.zeros((_BINS + 1, 2), dtype)
                .at[index]
                .add(jnp.stack([ones, values], 1) * live[:, None])
            )

        reach = f.catch * (f.max_effort * f.span * 2 + 20)
        return {
            "catch": binned(ended.caught, jnp.minimum(f.stock, reach) * self.mean_weights.max()),
            "stock": binned(ended.stock(f.catch), f.stock),
            "faults": (ended.faults & live).sum().astype(dtype),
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


def _as_rule(policy: object, known: Settings) -> Callable[[Array, Array], Array]:
    if not callable(policy):
        raise InputError("policy must be the result of solve, a ConstantEffort, or a function.")
    if isinstance(policy, Policy):
        times, stocks = np.asarray(policy.times), np.asarray(policy.stocks)
        slack = 1e-4 * known.span
        covered = times[0] <= known.start + slack and times[-1] >= known.end - slack
        if policy.effort.ndim != 2 or not covered or stocks[-1] < known.stock * (1 - 1e-6):
            raise InputError(
                "The policy must be a single one, stored over the whole season and stock."
            )
    if type(policy) is Policy:
        return _Table(policy.times, policy.stocks, policy.effort)
    if type(policy) is ConstantEffort:
        return policy
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return snapshot(policy, number, number)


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
    settings = settings_of(fishery)
    if is_traced(fishery, policy):
        raise InputError("simulate gives concrete results. Call it outside jit, vmap and grad.")
    known = settings.known()
    rule = _as_rule(policy, known)
    weights = mean_weights(fishery.spectrum, settings.start, settings.end)
    paths = whole_number("paths", paths, least=2)
    proposals = 8 * int(known.busiest * known.span + 1)
    kernel = _Season(settings, weights, rule)
    found, seconds = stream(kernel, key, paths, steps=proposals, progress=progress, block=2048)
    if found["faults"]:
        raise InputError(
            f"The policy's effort must stay between 0 and max_effort ({known.max_effort:g})."
        )

    final = float(np.asarray(weights)[-1])

    def tally(name: str, factor: float = 1) -> Tally:
        counts, sums = found[name].T
        return Tally.of(factor * sums / np.maximum(counts, 1), counts)

    return Seasons(
        catch=tally("catch"),
        stock=tally("stock"),
        biomass=tally("stock", final),
        eggs=tally("stock", final * per_gram),
        extinction=float(found["stock"][0, 0] / paths),
        seconds=seconds,
    )
