"""Posteriors, by NUTS or variational inference."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ayujax._base._checks import whole_number
from ayujax._base._errors import InputError, check_choice
from ayujax._base._types import Labels
from ayujax._jax._precision import in_float64
from ayujax._jax._programs import for_each
from ayujax._jax._random_keys import Key, generator
from ayujax.fitting._bayes._modes import other_modes
from ayujax.fitting._bayes._numpyro import Fits, NumPyroModel, PosteriorProblem, program
from ayujax.fitting._bayes._samplers import Sampled, by_nuts, by_variation
from ayujax.fitting._inference._draws import Draws, varying
from ayujax.fitting._parameters._spec import ModelSpec, Values
from ayujax.fitting._result._fit import Fit
from ayujax.fitting._result._optimum import optimum_of
from ayujax.fitting._solve._joint import plain_coordinates


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(Draws):
    """Draws from a posterior. In a hierarchy a group's quantities are named like "Linf[2019]".

    A hierarchy's own `models` and bands are those of the typical group.

    Attributes:
        chains: The number of separate runs of the sampler.
        r_hat, ess: The split R-hat and effective sample size of each sampled parameter.
        divergences: Transitions in which NUTS lost its way.
        groups: In a hierarchy, each group's own draws, with their models and bands.
    """

    chains: int
    r_hat: Mapping[str, float]
    ess: Mapping[str, float]
    divergences: int
    groups: Mapping[str | None, Draws]
    _statistics: Values  # of the sampler, with one entry for each draw
    _setting: PosteriorProblem
    _beta: np.ndarray  # the terms' coordinates, by draw and group

    def _by_row(self) -> np.ndarray:
        joint = self._setting.joint
        if not joint.likelihood.by_row:
            raise InputError("This fit has no likelihood by observation, which LOO needs.")
        if len(self) * sum(sample.weights.sum() for sample in joint.samples) > 2e8:
            raise InputError(
                "The log-likelihood by observation would be too large. Use fewer draws."
            )
        terms = []
        for part, design in enumerate(joint.designs):
            group = self._setting.group_of_pieces(part)
            x = np.empty((len(self), len(design), len(joint.plain_parameters)))
            for own in np.unique(group):
                pieces = group == own
                x[:, pieces] = plain_coordinates(design[pieces], joint.acts_on, self._beta[:, own])
            weights = joint.samples[part].weights.astype(int)
            terms.append(np.repeat(joint.pieces.row_terms(x, part), weights, axis=1))
        return np.hstack(terms)

    def _by_chain(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(self.chains, -1, *draws.shape[1:])

    @in_float64("converting the posterior for ArviZ")
    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """Return the draws in the form that ArviZ plots and checks.

        Args:
            log_likelihood: Whether to include each row's log-likelihood, which `arviz.loo` and
                `arviz.compare` need.
        """
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz

        groups = {"posterior": dict(self.values), "sample_stats": dict(self._statistics)}
        if log_likelihood:
            groups["log_likelihood"] = {"observed": self._by_row()}
        shaped: dict[str, Any] = {
            g: {name: self._by_chain(v) for name, v in found.items()} for g, found in groups.items()
        }
        return (
            arviz.from_dict(**shaped)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(shaped)
        )

    def loo(self) -> dict[str, float]:
        """Return ArviZ's estimate of how well each row is predicted from all the others.

        A larger "elpd" is better. "unreliable" counts the rows for which that estimate is in doubt,
        as their Pareto k is above 0.7.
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


def _coordinates(sites: Values, model: NumPyroModel) -> Any:
    return model.by_group(sites)


def _draws(target: PosteriorProblem, spec: ModelSpec, beta: np.ndarray, method: str) -> Draws:
    joint = dataclasses.replace(target.joint, spec=spec)
    values = joint.quantities(beta)
    values |= {name: np.full(len(beta), value) for name, value in joint.held().items()}
    return Draws(
        values=varying(target.fit, values),
        models=spec.build(values),
        method=method,
        _name=target.fit.name,
        _likelihood=joint.likelihood,
        _all=values,
    )


def _judged(found: Sampled, more_warnings: Sequence[str]) -> Sampled:
    """Add these warnings or, if there are none at all, say that the chains passed their checks."""
    if found.warnings or more_warnings or not found.r_hat:
        return found._replace(warnings=(*more_warnings, *found.warnings))
    return found._replace(
        method=f"{found.method}. The chains agree (R-hat {max(found.r_hat.values()):.3f}), are "
        f"worth {min(found.ess.values()):,.0f} independent draws or more, and never diverged"
    )


def _too_narrow(fit: Fit) -> tuple[str, ...]:
    factors = optimum_of(fit).error_ratios.values()
    most = max((factor for factor in factors if np.isfinite(factor)), default=1)
    warning = (
        "The posterior takes the rows as independent, and so is too narrow: allowing for how they "
        f"were sampled makes the standard errors up to {most:.1f} times as large."
    )
    return (warning,) if most > 1.3 else ()


@in_float64("sampling the posterior")
def posterior(
    fits: Fits,
    *,
    method: Literal["nuts", "vi"] = "nuts",
    priors: Mapping[str, Any] | None = None,
    vary: Sequence[str] | None = None,
    by: Labels = None,
    common_spread: bool = False,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    key: Key = 0,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of a fit's model and data with NumPyro.

    The chains start apart, around the fit's estimates. A warning says if there is another mode.

    Args:
        fits: A fit; or one model's fits to several groups, for a hierarchy in which parameters vary
            around common values.
        method: "nuts", with its chains on separate cores, or "vi", a fitted multivariate normal
            that is quick on large problems but tends to be too narrow.
        priors: NumPyro distributions that replace some of `default_priors`.
        vary: The parameters that differ between groups. By default all but the error.
        by: A label for each row of one fit, for a hierarchy over groups too thin to fit alone.
        common_spread: Whether the groups have one error sigma. By default each has its own.
        draws, warmup: The number of draws that each chain keeps, and of steps that it first takes
            to tune itself.
        chains: The number of separate runs of the sampler.
        key: A JAX key, or an integer seed.
        progress: Whether to show progress. By default it appears when the wait is long.

    Returns:
        The draws, which give intervals and bands, with the checks of the sampler.
    """
    check_choice("method", method, ("nuts", "vi"))
    draws = whole_number("draws", draws, 20, 1_000_000)
    chains = whole_number("chains", chains, most=64)
    target = PosteriorProblem.of(fits, vary, by)
    model = program(target, priors, vary, common_spread)
    seeds = generator(key, 3).integers(2**32, size=(chains, 2), dtype=np.uint32)
    if method == "nuts":
        found = by_nuts(model, seeds, whole_number("warmup", warmup, 50), draws, progress)
    else:
        found = by_variation(model, seeds[0], draws * chains)
    every = [fits] if isinstance(fits, Fit) else fits
    found = _judged(found, [text for fit in every for text in other_modes(fit, model.priors)])
    beta = np.asarray(for_each(_coordinates, found.sites, model))
    typical = _draws(target, target.joint.spec, beta[:, -1], found.method)
    each = enumerate(zip(target.labels, target.specs, strict=True))
    groups = {label: _draws(target, spec, beta[:, i], found.method) for i, (label, spec) in each}
    values = {} if groups else dict(typical.values)
    values |= {name: site for name, site in found.sites.items() if site.ndim == 1}
    for name in (*model.vary, *model.separate):
        values.setdefault(name, typical._all[name])
        values |= {f"{name}[{label}]": part._all[name] for label, part in groups.items()}
    own = (fit.warnings + _too_narrow(fit) for fit in every)
    return Posterior(
        **{
            **vars(typical),
            "values": values,
            "warnings": tuple(dict.fromkeys(sum(own, found.warnings))),
        },
        chains=found.chains,
        r_hat=found.r_hat,
        ess=found.ess,
        divergences=int(found.statistics["diverging"].sum()),
        groups=groups,  # type: ignore[arg-type]
        _statistics=found.statistics,
        _setting=target,
        _beta=beta,
    )
