"""Posteriors, by NUTS or variational inference."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from ayujax._checks import whole_number
from ayujax._errors import InputError, check_choice
from ayujax._programs import compiled
from ayujax._progress import progress_bar
from ayujax._random_keys import Key, generator
from ayujax._runtime import in_batches, in_float64, on_cores
from ayujax.fitting._draws import Draws, varying
from ayujax.fitting._fit import Fit
from ayujax.fitting._inference import Values, inference_of
from ayujax.fitting._numpyro import Fits, Program, program
from ayujax.fitting._solver import select

_VI_STEPS = 4000


@dataclass(frozen=True)
class _Chain:
    warmup: int
    draws: int

    def __call__(self, model: Program, seed: Array) -> tuple[Values, Array]:
        from numpyro.infer import NUTS, init_to_value

        kernel = NUTS(
            model,
            dense_mass=True,
            target_accept_prob=0.95,
            regularize_mass_matrix=False,
            init_strategy=init_to_value(values=model.start),
        )
        state = kernel.init(jax.random.wrap_key_data(seed), self.warmup, None, (), {})

        def step(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.diverging)

        z, diverged = jax.tree.map(
            lambda v: v[self.warmup :],
            jax.lax.scan(step, state, length=self.warmup + self.draws)[1],
        )
        return jax.vmap(kernel.postprocess_fn((), {}))(z), diverged


@dataclass(frozen=True)
class _Variational:
    draws: int

    def __call__(self, model: Program, seed: Array) -> tuple[Values, Array]:
        import optax
        from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

        first, second = jax.random.split(jax.random.wrap_key_data(seed))
        guide = autoguide.AutoMultivariateNormal(
            model, init_loc_fn=init_to_value(values=model.start), init_scale=0.01
        )
        pace = optax.warmup_cosine_decay_schedule(0, 0.02, 100, _VI_STEPS, 1e-4)
        svi = SVI(model, guide, optax.adam(pace, b2=0.99), Trace_ELBO(2))
        state, losses = jax.lax.scan(
            lambda s, _: svi.stable_update(s), svi.init(first), length=_VI_STEPS
        )
        return guide.sample_posterior(
            second, svi.get_params(state), sample_shape=(self.draws,)
        ), losses


def _quantities(model: Program, sites: Values) -> tuple[Values, Values]:
    """Of each group, and of the typical one."""

    def at(site: Values) -> tuple[Values, Values]:
        each = model.evaluate(site)[1]
        if model.vary is None:
            return {}, each
        common = {name: site[name] for name in model.by_group(site)}
        return each, model.function(common, select(model.constants, 0))[1]

    return jax.vmap(at)(sites)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from a posterior. In a hierarchy a group's quantities are named like "Linf[2019]".

    A hierarchy's own `models` and bands are those of the typical group.

    Attributes:
        r_hat, ess: The split R-hat and effective sample size of each sampled parameter.
        divergences: Transitions in which NUTS lost its way.
        groups: In a hierarchy, each group's own draws, with their models and bands.
    """

    chains: int
    r_hat: Mapping[str, float]
    ess: Mapping[str, float]
    divergences: int
    groups: Mapping[str | None, Draws]
    _diverged: np.ndarray

    def _by_chain(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(self.chains, -1, *draws.shape[1:])

    @in_float64
    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """As ArviZ data. The log-likelihood by observation lets `arviz.loo` and `compare` work."""
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz

        groups = {"posterior": dict(self.values), "sample_stats": {"diverging": self._diverged}}
        if log_likelihood:
            parts = list(self.groups.values()) or [self]
            if len(self) * sum(part._fit.n for part in parts) > 2e8:
                raise InputError(
                    "The log-likelihood by observation would be too large. Use fewer draws."
                )
            each = [inference_of(part._fit).pointwise(part._all) for part in parts]
            groups["log_likelihood"] = {"observed": np.concatenate(each, axis=1)}
        shaped: dict[str, Any] = {
            g: {name: self._by_chain(v) for name, v in found.items()} for g, found in groups.items()
        }
        return (
            arviz.from_dict(**shaped)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(shaped)
        )

    def loo(self) -> dict[str, float]:
        """Leave-one-out predictive accuracy by ArviZ. A larger "elpd" is better.

        "unreliable" counts the observations with a Pareto k above 0.7.
        """
        data = self.to_arviz()
        import arviz

        with warnings.catch_warnings(action="ignore"):  # "unreliable" reports what it would warn of
            found = arviz.loo(
                data,
                pointwise=True,
                reff=min(1, min(self.ess.values(), default=len(self)) / len(self)),
            )
        elpd = found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd
        return {
            "elpd": float(elpd),
            "se": float(found.se),
            "unreliable": int((found.pareto_k > 0.7).sum()),
        }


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


@in_float64
def posterior(
    fits: Fits,
    *,
    method: Literal["nuts", "vi"] = "nuts",
    priors: Mapping[str, Any] | None = None,
    vary: Sequence[str] | None = None,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    key: Key = 0,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of a fit's model and data with NumPyro, starting from its estimates.

    Args:
        fits: A fit; or one model's fits to several groups, for a hierarchy in which parameters
            vary around common values.
        method: "nuts", with its chains on separate cores, or "vi", a fitted multivariate normal
            that is quick on large problems but tends to be too narrow.
        priors: NumPyro distributions that replace some of `default_priors`.
        vary: The parameters that differ between groups. By default all but the error.
        draws, warmup: Per chain.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    check_choice("method", method, ("nuts", "vi"))
    model = program(fits, priors, vary)
    draws, chains = (
        whole_number("draws", draws, 20, 1_000_000),
        whole_number("chains", chains, most=64),
    )
    seeds = generator(key, 3).integers(2**32, size=(chains, 2), dtype=np.uint32)
    r_hat: dict[str, float] = {}
    ess: dict[str, float] = {}
    if method == "nuts":
        run, runs = compiled(_Chain(whole_number("warmup", warmup, 50), draws), model, seeds[0]), []
        with progress_bar("Sampling", chains, progress) as show:
            for chain in on_cores(lambda seed: run(model, seed), seeds):
                runs.append(chain)
                show(len(runs))
        by_chain, diverged = jax.tree.map(lambda *parts: np.stack(parts), *runs)
        with np.errstate(all="ignore"):
            for name, site in by_chain.items():
                r_hat[name], ess[name] = (
                    float(split_gelman_rubin(site).max()),
                    float(effective_sample_size(site).min()),
                )
        sites = {name: site.reshape(-1, *site.shape[2:]) for name, site in by_chain.items()}
        troubles = list(_troubles(r_hat, ess, diverged))
        words = f"NUTS, {chains} chains of {draws:,} draws"
        if not troubles:
            words += (
                f". The chains agree (R-hat {max(r_hat.values()):.3f}), are worth "
                f"{min(ess.values()):,.0f} independent draws or more, and never diverged"
            )
    else:
        sites, losses = jax.device_get(
            compiled(_Variational(draws * chains), model, seeds[0])(model, seeds[0])
        )
        if np.isfinite(losses[-1000:]).mean() < 0.5:
            raise InputError(
                "The variational fit met undefined likelihoods. Use NUTS, or firmer priors."
            )
        losses = np.where(np.isfinite(losses), losses, np.nan)
        early, late = losses[-1000:-500], losses[-500:]
        falling = not np.nanmean(early) - np.nanmean(late) < 1 + 4 * np.nanstd(late) / math.sqrt(
            500
        )
        troubles = ["The variational fit was still improving when it stopped. Use NUTS."] * falling
        words, diverged, chains = (
            "variational inference (an approximation)",
            np.zeros(draws * chains, bool),
            1,
        )
    found, typical = in_batches(
        _quantities, lambda rows: (model, select(sites, rows)), diverged.size, 100
    )

    def draws_of(fit: Fit[Any], values: Values) -> dict[str, Any]:
        models = inference_of(fit).models(values)
        return {
            "values": varying(fit, values),
            "models": models,
            "method": words,
            "_fit": fit,
            "_all": values,
        }

    if isinstance(fits, Fit):
        own, groups = draws_of(fits, typical), {}
        own["values"] = {**own["values"], **sites}
    else:
        groups = {
            f.group: Draws(**draws_of(f, {n: v[:, i] for n, v in found.items()}))
            for i, f in enumerate(fits)
        }
        own = draws_of(fits[0], typical)
        each = {
            f"{n}[{label}]": v
            for n in model.vary or ()
            for label, part in groups.items()
            for v in [part._all[n]]
        }
        own["values"] = {**{name: site for name, site in sites.items() if site.ndim == 1}, **each}
    diagnostics = {
        "r_hat": r_hat,
        "ess": ess,
        "divergences": int(diverged.sum()),
        "_diverged": diverged.ravel(),
    }
    return Posterior(**own, **diagnostics, chains=chains, groups=groups, warnings=tuple(troubles))
