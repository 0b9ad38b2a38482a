"""Do groups differ? Parameters shared or separate, by likelihood-ratio tests and AICc."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, special

from ayujax._errors import InputError, check_choice
from ayujax._programs import compiled
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Fit
from ayujax.fitting._inference import Density, inference_of
from ayujax.fitting._statistics import small_sample_penalty


class Hypothesis(NamedTuple):
    """The groups have the `shared` parameters in common.

    `p_value` tests that against none shared. `parameters` gives each one's value by group. A
    hypothesis that did not converge has NaN for its statistics.
    """

    shared: tuple[str, ...]
    k: int
    log_likelihood: float
    aicc: float
    weight: float
    p_value: float
    parameters: dict[str, dict[str | None, float]]


def densities(fits: Sequence[Fit[Any]]) -> list[Density]:
    """Of one model's fits to several groups, on a common footing."""
    if len(fits) < 2 or len({fit.name for fit in fits}) > 1:
        raise InputError("Give the fits of one model to two or more groups.")
    peers = [inference_of(fit) for fit in fits]
    found = [inference.density(peers) for inference in peers]
    if len({density.function for density in found}) > 1:
        raise InputError("The groups must be fitted with the same settings.")
    return found


def _transforms(supports: Any) -> dict[str, Any]:
    from numpyro.distributions import biject_to

    return {name: biject_to(support) for name, support in supports.items()}


def _loss(function: Any, x: Any, supports: Any, constants: Any) -> Any:
    to_value = _transforms(supports)
    return -function(
        {name: to_value[name](x[i]) for i, name in enumerate(sorted(supports))}, constants
    )[0]


@functools.cache
def _with_gradient(function: Any) -> Any:
    return jax.value_and_grad(functools.partial(_loss, function))


@in_float64
def compare_groups(
    fits: Sequence[Fit[Any]], shared: Sequence[Sequence[str]] | None = None
) -> list[Hypothesis]:
    """Refit groups together with some parameters in common.

    The parameters are those of `default_priors`. A growth fit's error sigma is always common.

    Args:
        fits: One model's fit to each group, as from `compare` with `by`.
        shared: The sets of parameters to try. By default each one alone, all but each, and all.
            The hypothesis that none is shared always comes first.
    """
    parts = densities(fits)
    supports = {name: prior.support for name, prior in parts[0].priors.items()}
    names, nuisance, to_value = (
        sorted(supports),
        inference_of(fits[0]).nuisance,
        _transforms(supports),
    )
    tested = [name for name in supports if name not in nuisance]
    if shared is None:
        shared = [*([n] for n in tested), *([m for m in tested if m != n] for n in tested), tested]
    sets = [[chosen] if isinstance(chosen, str) else chosen for chosen in shared]
    for name in (name for chosen in sets for name in chosen):
        check_choice("parameter", name, tested)
    start = np.array([[to_value[name].inv(part.start[name]) for name in names] for part in parts])
    runs = [
        compiled(_with_gradient(part.function), start[0], supports, part.constants)
        for part in parts
    ]

    def joint(common: tuple[str, ...], starts: list[np.ndarray]) -> tuple[float, int, np.ndarray]:
        same = np.isin(names, [*common, *nuisance])
        slot = np.arange(start.size).reshape(start.shape)
        _, index = np.unique(np.where(same, slot[0], slot), return_inverse=True)
        index = index.reshape(start.shape)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = [
                run(row, supports, part.constants)
                for run, row, part in zip(runs, x[index], parts, strict=True)
            ]
            value, slopes = sum(float(v) for v, _ in found), np.array([g for _, g in found])
            sound = np.isfinite(value + slopes.sum())
            return (
                (value, np.bincount(index.ravel(), slopes.ravel()))
                if sound
                else (1e100, np.zeros_like(x))
            )

        guesses = (
            np.bincount(index.ravel(), s.ravel()) / np.bincount(index.ravel()) for s in starts
        )
        with np.errstate(all="ignore"):
            best = min((optimize.minimize(loss, x, jac=True) for x in guesses), key=lambda r: r.fun)
        settled = best.fun < 1e100 and abs(best.jac @ best.hess_inv @ best.jac) < 1e-3
        return -best.fun if settled else math.nan, len(best.x), best.x[index]

    hypotheses = list(
        dict.fromkeys([(), *(tuple(n for n in tested if n in chosen) for chosen in sets)])
    )
    pooled = joint(tuple(tested), [start, np.tile(start[0], (len(start), 1))])[2]
    results = [joint(common, [start, pooled]) for common in hypotheses]
    n, (full, most, _) = sum(fit.n for fit in fits), results[0]
    aicc = np.array([-2 * likelihood + small_sample_penalty(k, n) for likelihood, k, _ in results])
    weights = np.exp((np.min(aicc, where=~np.isnan(aicc), initial=np.inf) - aicc) / 2)
    return [
        Hypothesis(
            common,
            k,
            likelihood,
            float(criterion),
            float(weight / np.nansum(weights)) if weight >= 0 else math.nan,
            float(special.chdtrc(most - k, np.maximum(2 * (full - likelihood), 0)))
            if common
            else math.nan,
            {
                name: {
                    f.group: float(to_value[name](v))
                    for f, v in zip(fits, x[:, names.index(name)], strict=True)
                }
                for name in supports
            },
        )
        for common, (likelihood, k, x), criterion, weight in zip(
            hypotheses, results, aicc, weights, strict=True
        )
    ]
