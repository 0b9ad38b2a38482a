"""NUTS and variational inference, and whether to trust what they drew."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ayujax._base._errors import InputError
from ayujax._base._progress import progress_bar
from ayujax._jax._devices import side_by_side
from ayujax._jax._programs import compiled, inputs_of
from ayujax._jax._random_keys import key_of
from ayujax._jax._threads import on_cores
from ayujax._math._differences import central_differences
from ayujax._math._expansion import Point
from ayujax._math._numerics import dot
from ayujax.fitting._bayes._numpyro import NumPyroModel
from ayujax.fitting._parameters._spec import Values

_VI_STEPS = 4000
_FEW_VALUES = 20_000  # in the data, below which compiling takes longer than sampling
_MOST_FROM_DRAWS = 14  # parameters


class Sampled(NamedTuple):
    """Each site's draws, chain after chain, and the sampler's statistics under ArviZ's names."""

    sites: Values
    chains: int
    statistics: Values
    r_hat: Mapping[str, float]
    ess: Mapping[str, float]
    method: str
    warnings: tuple[str, ...]


def _curvature(model: NumPyroModel, z: Values) -> Array:
    """The curvature of the potential, or 0 where that is not finite."""
    from numpyro.infer.util import potential_energy

    flat, unflatten = ravel_pytree(z)
    gradient = jax.grad(lambda flat: potential_energy(model.sample, (), {}, unflatten(flat)))
    _, rise = central_differences(gradient, Point.anywhere(flat), jnp.full_like(flat, 1e-6))
    return jnp.where(jnp.isfinite(rise).all(), (rise + rise.T) / 2, 0)


def _dispersed_start(model: NumPyroModel, key: Array) -> Values:
    """Return a chain's start, without its constraints, at twice a draw's distance from the fit.

    R-hat can show a fault only if the chains begin further apart than the posterior is wide. The
    move is shortened until it costs no more density than such a move should.
    """
    from numpyro.distributions import biject_to
    from numpyro.infer.util import potential_energy

    shared, *keys = jax.random.split(key, 1 + len(model.start))
    centre, move = {}, {}
    for (name, value), own in zip(model.start.items(), keys, strict=True):
        freed = biject_to(model.priors[name].support).inv if name in model.priors else jnp.asarray
        row = model.spread.get(name, jnp.zeros(1))
        change = 2 * jnp.sum(row * jax.random.normal(shared, row.shape))
        centre[name], move[name] = jax.jvp(freed, (value,), (jnp.full_like(value, change),))
        if name not in model.spread:
            move[name] = jax.random.normal(own, value.shape) / 2

    def moved(share: Array) -> Values:
        return jax.tree.map(lambda z, move: z + share * move, centre, move)

    shares = jnp.append(0.5 ** jnp.arange(12), 0)
    energy = jax.lax.map(lambda share: potential_energy(model.sample, (), {}, moved(share)), shares)
    most = energy[-1] + 10 + 4 * sum(map(np.size, model.start.values()))
    return moved(jnp.max(jnp.where(energy <= most, shares, 0)))


def _with_mass(state: Any, curvature: Array) -> Any:
    """NumPyro's state, with this curvature made positive for its mass matrix."""
    values, vectors = jnp.linalg.eigh(curvature)
    root = jnp.sqrt(jnp.maximum(jnp.abs(values), 0.05))
    (sites,) = state.adapt_state.inverse_mass_matrix
    adapted = state.adapt_state._replace(
        inverse_mass_matrix={sites: dot(vectors / root**2, vectors.T)},
        mass_matrix_sqrt={sites: vectors * root},
        mass_matrix_sqrt_inv={sites: (vectors / root).T},
    )
    return state._replace(adapt_state=adapted)


@dataclass(frozen=True)
class _Chain:
    """NumPyro learns a dense mass matrix from as few as 25 draws, which cannot span a hierarchy's
    many parameters. Those get a running mean of the curvature instead."""

    warmup: int
    draws: int

    def __call__(self, model: NumPyroModel, seed: Array) -> tuple[Values, Values]:
        from numpyro.infer import NUTS, init_to_value

        size = sum(map(np.size, model.start.values()))
        many = size > _MOST_FROM_DRAWS
        kernel = NUTS(
            model.sample,
            dense_mass=True,
            adapt_mass_matrix=not many,
            target_accept_prob=0.95,
            regularize_mass_matrix=False,
            init_strategy=init_to_value(values=model.start),
        )
        first, second = jax.random.split(key_of(seed))
        state = kernel.init(first, self.warmup, _dispersed_start(model, second), (), {})

        def measure(state: Any, curvature: Array) -> tuple[Any, Array]:
            share = jnp.where(state.i < self.warmup / 8, 1.0, 0.15)
            curvature += share * (_curvature(model, state.z) - curvature)
            return _with_mass(state, curvature), curvature

        def step(carry: tuple[Any, Array], due: Array) -> tuple[Any, Any]:
            state, curvature = jax.lax.cond(due, measure, lambda *c: c, *carry) if many else carry
            state = kernel.sample(state, (), {})
            statistics = {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }
            return (state, curvature), (state.z, statistics)

        steps = np.arange(self.warmup + self.draws)
        due = (steps % (self.warmup // 40) == 0) & (steps < 0.8 * self.warmup)
        _, found = jax.lax.scan(step, (state, jnp.eye(size)), due)
        z, statistics = jax.tree.map(lambda v: v[self.warmup :], found)
        return jax.vmap(kernel.postprocess_fn((), {}))(z), statistics


@dataclass(frozen=True)
class _Variational:
    draws: int

    def __call__(self, model: NumPyroModel, seed: Array) -> tuple[Values, Array]:
        import optax
        from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

        first, second = jax.random.split(key_of(seed))
        guide = autoguide.AutoMultivariateNormal(
            model.sample, init_loc_fn=init_to_value(values=model.start), init_scale=0.01
        )
        pace = optax.warmup_cosine_decay_schedule(0, 0.02, 100, _VI_STEPS, 1e-4)
        svi = SVI(model.sample, guide, optax.adam(pace, b2=0.99), Trace_ELBO(2))
        state, losses = jax.lax.scan(
            lambda s, _: svi.stable_update(s), svi.init(first), length=_VI_STEPS
        )
        return guide.sample_posterior(
            second, svi.get_params(state), sample_shape=(self.draws,)
        ), losses


@dataclass(frozen=True)
class _Chains:
    chain: _Chain

    def __call__(self, model: NumPyroModel, seeds: Array) -> tuple[Values, Values]:
        if len(seeds) == 1:  # vmap would only slow its loops
            return jax.tree.map(lambda leaf: leaf[None], self.chain(model, seeds[0]))
        return jax.vmap(self.chain, (None, 0))(model, seeds)


def _troubles(
    r_hat: Mapping[str, float], ess: Mapping[str, float], diverged: np.ndarray
) -> Iterator[str]:
    if apart := [name for name, value in r_hat.items() if not value < 1.01]:
        yield (
            f"The chains disagree about {', '.join(apart)} (R-hat up to "
            f"{max(r_hat.values()):.3f}, where 1.01 is the limit), so they have not found the "
            "whole posterior. Take more draws, or fix a parameter."
        )
    if thin := [name for name, value in ess.items() if not value >= 400]:
        yield (
            f"The draws of {', '.join(thin)} are worth as few as "
            f"{min(ess.values()):.0f} independent "
            "ones, and interval ends need 400. Take more draws."
        )
    if diverged.any():
        yield (
            f"{diverged.sum()} of {diverged.size:,} transitions diverged: "
            "the sampler could not follow "
            "part of the posterior, and may have missed it. Use firmer priors, or a simpler model."
        )


def by_nuts(
    model: NumPyroModel, seeds: np.ndarray, warmup: int, draws: int, progress: bool | None
) -> Sampled:
    """A chain to each core, or all of them side by side on an accelerator."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    chains = len(seeds)
    batches = np.split(seeds, chains) if side_by_side(chains, 1) == 1 else [seeds]
    small = sum(map(np.size, inputs_of(model))) < _FEW_VALUES
    chain = _Chains(_Chain(warmup, draws))
    run = compiled(chain, model, batches[0], effort="some" if small else "full")
    runs = []
    with progress_bar("Sampling", len(batches), progress) as show:
        for batch in on_cores(lambda seeds: run(model, seeds), batches):
            runs.append(batch)
            show(len(runs))
    by_chain, statistics = jax.tree.map(lambda *parts: np.concatenate(parts), *runs)
    statistics = jax.tree.map(np.ravel, statistics)
    with np.errstate(all="ignore"):
        r_hat = {name: float(split_gelman_rubin(site).max()) for name, site in by_chain.items()}
        ess = {name: float(effective_sample_size(site).min()) for name, site in by_chain.items()}
    sites = {name: site.reshape(-1, *site.shape[2:]) for name, site in by_chain.items()}
    troubles = tuple(_troubles(r_hat, ess, statistics["diverging"]))
    words = f"NUTS, {chains} chains of {draws:,} draws"
    return Sampled(sites, chains, statistics, r_hat, ess, words, troubles)


def by_variation(model: NumPyroModel, seed: np.ndarray, draws: int) -> Sampled:
    sites, losses = jax.device_get(compiled(_Variational(draws), model, seed)(model, seed))
    if np.isfinite(losses[-1000:]).mean() < 0.5:
        raise InputError(
            "The variational fit met undefined likelihoods. Use NUTS, or firmer priors."
        )
    early, late = np.where(np.isfinite(losses), losses, np.nan)[-1000:].reshape(2, 500)
    settled = np.nanmean(early) - np.nanmean(late) < 1 + 4 * np.nanstd(late) / math.sqrt(500)
    troubles = ("The variational fit was still improving when it stopped. Use NUTS.",) * (
        not settled
    )
    words = "variational inference (an approximation)"
    return Sampled(sites, 1, {"diverging": np.zeros(draws, bool)}, {}, {}, words, troubles)
