"""Seasons simulated event by event, with no time step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ayujax._base._checks import parameter, whole_number
from ayujax._base._errors import InputError
from ayujax._jax._devices import on_cpu
from ayujax._jax._random_keys import Key
from ayujax._jax._tricks._elementary import fast_log, power
from ayujax._jax._tricks._one_kernel import as_one_kernel_on_cpu
from ayujax.harvest._grid._ladders import poisson_bound
from ayujax.harvest._grid._mesh import Depletion
from ayujax.harvest._problem._daily import DailySettings
from ayujax.harvest._problem._fishery import Fishery, daily_of, depletion_of, settings_of
from ayujax.harvest._problem._provenance import EGGS_PER_GRAM
from ayujax.harvest._problem._settings import FisherySettings, look_up, mean_weights, weight_at
from ayujax.harvest._scheme._histogram import histogram, tally_of
from ayujax.harvest._scheme._host import outside_transformations, refuse_tracers
from ayujax.harvest._scheme._policy import EffortTable
from ayujax.harvest._scheme._rules import ConstantEffort, Rule, as_rule, is_allowed
from ayujax.montecarlo._distribution import Tally
from ayujax.montecarlo._random._variates import uniform, words
from ayujax.montecarlo._stream import Seconds, stream

_BLOCK = 2048  # seasons that a CPU core runs side by side


class _Paths(NamedTuple):
    """A block of seasons under way. Counting the stock down from `base` avoids rounding drift."""

    elapsed: Array
    stock: Array
    base: Array  # the stock after the last catastrophe
    visits: Array  # since then
    caught: Array
    out_of_range: Array  # whether the policy has left its limits


class _SeasonKernel(eqx.Module):
    """A simulator of seasons that works by thinning.

    Events are proposed at the highest possible rate. Each becomes a visit or a catastrophe with a
    chance of that event's true rate over the highest, and is otherwise ignored.

    Attributes:
        upper_ends: The ends of the last bins, for the weight caught and for the stock left.
        proposals: The events to propose, or None to go on until every season has ended. An
            accelerator takes a fixed number, as it would have to ask the host whether to go on.
    """

    settings: FisherySettings
    mean_weights: Array
    policy: Rule
    upper_ends: Array
    depletion: Depletion | None
    daily: DailySettings | None
    proposals: int | None = eqx.field(static=True)

    def _settings_at(self, settings: FisherySettings, share: Array) -> FisherySettings:
        """Return each season's settings once this share of it has passed."""
        tables = {} if self.daily is None else self.daily._asdict()

        def current(table: Array) -> Array:
            step = jnp.minimum((share * len(table)).astype(jnp.int32), len(table) - 1)
            return look_up(table, step).astype(share.dtype)

        return settings._replace(**{n: current(t) for n, t in tables.items() if t is not None})

    def _propose(self, paths: _Paths, for_wait: Array, for_kind: Array) -> tuple[_Paths, Array]:
        """Advance each season by one proposed event, and say whether any is still open."""
        dtype = self.mean_weights.dtype
        settings = FisherySettings._make(jnp.asarray(setting, dtype) for setting in self.settings)
        elapsed = paths.elapsed - fast_log(uniform(for_wait, dtype)) / settings.max_event_rate
        open_ = (elapsed < settings.span) & (paths.stock > 0)
        now = jnp.minimum(elapsed, settings.span)
        alive = paths.stock
        taken = jnp.minimum(alive, settings.catch)
        if self.depletion is not None:
            waited = now - jnp.minimum(paths.elapsed, settings.span)
            alive = (alive * jnp.exp(-self.depletion.mortality * waited)).astype(dtype)
            taken = jnp.where(alive > 0, self.depletion.taken(settings.catch, alive), 0).astype(
                dtype
            )
        effort = jax.vmap(self.policy)(settings.start + now, alive).astype(dtype)
        allowed = is_allowed(effort, settings)
        today = self._settings_at(settings, now / settings.span)
        effort = jnp.minimum(effort, today.max_effort)
        mark = uniform(for_kind, dtype) * settings.max_event_rate
        visit = open_ & (mark < effort)
        risk = today.d + today.k * power(jnp.maximum(effort, 1e-30), settings.gamma)
        catastrophe = open_ & ~visit & (mark < effort + risk)
        weight = jax.vmap(weight_at, (None, 0))(self.mean_weights, now / settings.span)
        caught = paths.caught + visit * taken * weight
        base = jnp.where(catastrophe, alive * (1 - settings.kappa), paths.base)
        visits = jnp.where(catastrophe, 0, paths.visits + visit)
        stock = base - visits * settings.catch
        stock = jnp.where(stock > 4 * np.finfo(dtype).eps * base, stock, 0)
        if self.depletion is not None:  # there is no ladder to count down
            stock = jnp.where(catastrophe, base, alive - visit * taken)
        out_of_range = paths.out_of_range | (open_ & ~allowed)
        return _Paths(elapsed, stock, base, visits, caught, out_of_range), open_.any()

    def __call__(self, key: Array, path: Array, live: Array) -> tuple[Array, Array]:
        """Simulate a block, and return its histograms and whether any effort was out of range."""
        dtype = self.mean_weights.dtype
        ours = isinstance(self.policy, EffortTable | ConstantEffort)  # a user's rule may sort
        ours &= self.depletion is None or self.depletion.is_ours
        propose = as_one_kernel_on_cpu(self._propose) if ours else self._propose

        def go_on(state: tuple[Array, _Paths, Array]) -> tuple[Array, _Paths, Array]:
            number, paths, _ = state
            return number + 1, *propose(paths, *words(key, path, number))

        zeros = jnp.zeros(len(path), dtype)
        stock = zeros + jnp.asarray(self.settings.stock, dtype)
        start = _Paths(zeros, stock, stock, zeros, zeros, jnp.zeros(len(path), bool))
        state = jnp.uint32(0), start, jnp.array(True)
        if self.proposals is None:
            _, ended, _ = jax.lax.while_loop(lambda state: state[2], go_on, state)
        else:
            _, ended, _ = jax.lax.fori_loop(0, self.proposals, lambda _, state: go_on(state), state)
        values = jnp.stack([ended.caught, ended.stock])
        binned = jax.vmap(histogram, (0, 0, None))(values, self.upper_ends, live)
        return binned, (ended.out_of_range & live).any().astype(dtype)


@dataclass(frozen=True)
class Seasons:
    """The distributions over simulated seasons, with each fish at the mean weight of its day.

    Values are pooled into 4,096 bins, which leaves the means exact.

    Attributes:
        catch: The weight caught.
        stock, biomass, eggs: The fish left at the end, their weight and their eggs. `eggs` is None
            if no fecundity is known.
        extinction: The share of seasons that end with no fish.
    """

    catch: Tally
    stock: Tally
    biomass: Tally
    eggs: Tally | None
    extinction: float
    seconds: Seconds


@outside_transformations("simulating seasons")
def simulate(
    fishery: Fishery,
    policy: Rule,
    *,
    key: Key,
    paths: int,
    eggs_per_gram: float | None = None,
    females: float = 0.5,
    progress: bool | None = None,
) -> Seasons:
    """Simulate seasons exactly, with no time step, on every core.

    Args:
        fishery: The stock, its growth and the season.
        policy: The result of `solve`, a `ConstantEffort`, or any JAX function of one day and one
            stock that gives an effort between 0 and the fishery's `max_effort`. If that
            depends on the day, the effort may reach its highest value, and is cut to each day's.
        key: A JAX key, or a whole-number seed.
        paths: The number of seasons.
        eggs_per_gram: The eggs for each gram of a surviving female. For a bare model the default is
            ayu's 800. A fishery made from a fit may be of any fish, and has no default.
        females: The share of the survivors that are female.
        progress: Whether to show a bar. By default one appears once a run has lasted two seconds.

    Returns:
        The distributions over seasons of the `catch`, and of the `stock`, `biomass` and `eggs` that
        are left. `extinction` is the share of seasons that end with no fish.
    """
    if eggs_per_gram is None and fishery._provenance.fit is None:
        eggs_per_gram = EGGS_PER_GRAM
    per_gram = float(parameter("eggs_per_gram", eggs_per_gram or 0, at_least=0))
    per_gram *= float(parameter("females", females, at_least=0, at_most=1))
    daily = daily_of(fishery)
    settings = settings_of(fishery, daily)
    known = settings.known()
    rule = as_rule(policy, known)
    refuse_tracers("simulating seasons", rule)
    weights = mean_weights(fishery.spectrum, settings.start, settings.end)
    paths = whole_number("paths", paths, least=2)
    events = float(known.max_event_rate * known.span)
    proposals = None if on_cpu() else 32 * math.ceil(poisson_bound(events) / 32)
    on_host = np.asarray(weights)
    largest = known.stock if callable(fishery.catch) else known.catch
    most_fish = largest * (2 * known.max_effort * known.span + 20)
    upper_ends = np.array(
        [np.minimum(known.stock, most_fish) * on_host.max(), known.stock], on_host.dtype
    )
    depletion = depletion_of(fishery)
    kernel = _SeasonKernel(settings, weights, rule, upper_ends, depletion, daily, proposals)  # type: ignore[arg-type]
    ((caught, left), out_of_range), seconds = stream(
        kernel,
        key,
        paths,
        steps=8 * int(events + 1),
        progress=progress,
        block=_BLOCK if on_cpu() else None,
    )
    if out_of_range:
        raise InputError(
            f"The policy's effort must stay between 0 and max_effort ({known.max_effort:g})."
        )

    most_caught, most_left = upper_ends.tolist()
    most_biomass = most_left * float(on_host[-1])
    return Seasons(
        catch=tally_of(caught, most_caught),
        stock=tally_of(left, most_left),
        biomass=tally_of(left, most_biomass),
        eggs=None if eggs_per_gram is None else tally_of(left, most_biomass * per_gram),
        extinction=float(left[0, 0] / paths),
        seconds=seconds,
    )
