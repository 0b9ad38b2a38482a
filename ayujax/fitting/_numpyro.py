"""A fit as a NumPyro model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ayujax._errors import InputError, check_choice
from ayujax._runtime import in_float64
from ayujax.fitting._fit import Fit
from ayujax.fitting._groups import densities
from ayujax.fitting._inference import Values, inference_of
from ayujax.fitting._solver import stack

Fits = Fit[Any] | Sequence[Fit[Any]]


class Program(eqx.Module):
    """A NumPyro model as a pytree, so that other data or priors need no new compilation."""

    function: Any = eqx.field(static=True)
    vary: tuple[str, ...] | None = eqx.field(static=True)  # None for a single group
    centred: bool = eqx.field(static=True)
    constants: Any
    priors: Values
    start: Values

    def by_group(self, sites: Values) -> Values:
        """The parameters, from the sampled sites."""
        from numpyro.distributions import biject_to

        values = {name: sites[name] for name in self.priors if not name.endswith("_sd")}
        for name in self.vary or ():
            to_value, own = biject_to(self.priors[name].support), sites[f"{name}_by_group"]
            values[name] = to_value(
                own if self.centred else to_value.inv(sites[name]) + sites[f"{name}_sd"] * own
            )
        return values

    def evaluate(self, sites: Values) -> tuple[Any, Values]:
        values = self.by_group(sites)
        if self.vary is None:
            return self.function(values, self.constants)
        axes = {name: 0 if name in self.vary else None for name in values}
        return jax.vmap(self.function, (axes, 0))(values, self.constants)

    def __call__(self) -> Values:
        import numpyro
        import numpyro.distributions as dist

        sites = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
        for name in self.vary or ():
            middle = dist.biject_to(self.priors[name].support).inv(sites[name])
            law = dist.Normal(middle, sites[f"{name}_sd"]) if self.centred else dist.Normal()
            shape = self.start[f"{name}_by_group"].shape
            sites[f"{name}_by_group"] = numpyro.sample(
                f"{name}_by_group", law.expand(shape).to_event(1)
            )
        likelihood, quantities = self.evaluate(sites)
        total = jnp.sum(likelihood)
        numpyro.factor("log_likelihood", jnp.where(jnp.isnan(total), -jnp.inf, total))
        return quantities


def program(fits: Fits, priors: Mapping[str, Any] | None, vary: Sequence[str] | None) -> Program:
    import numpyro.distributions as dist

    if isinstance(fits, Fit):
        if vary:
            raise InputError("vary needs the fits of several groups.")
        inference = inference_of(fits)
        function, constants, defaults, start = inference.density([inference])
        varying, centred = None, False
    else:
        parts, nuisance = densities(fits), inference_of(fits[0]).nuisance
        function, _, defaults, _ = parts[int(np.argmax([fit.n for fit in fits]))]
        varying = tuple(n for n in defaults if n not in nuisance) if vary is None else tuple(vary)
        try:
            constants = stack([part.constants for part in parts])
        except ValueError:
            raise InputError(
                "A hierarchy needs groups that were fitted in one call of compare."
            ) from None
        # A group with much data is easier to sample by its value; with little, by its deviation.
        centred, start = bool(np.median([fit.n for fit in fits]) >= 50), {}
        for name in varying:
            check_choice("parameter", name, defaults)
        for name, prior in list(defaults.items()):
            to_value = dist.biject_to(prior.support)
            own = np.array([to_value.inv(part.start[name]) for part in parts])
            start[name] = to_value(np.median(own))
            if name in varying:
                scale = 0.2 * prior.scale if isinstance(prior, dist.Normal) else 0.3
                defaults[f"{name}_sd"], start[f"{name}_sd"] = dist.HalfNormal(scale), scale / 3
                start[f"{name}_by_group"] = np.full(len(own), np.median(own) * centred)
    for name, prior in (priors or {}).items():
        check_choice("parameter", name, defaults)
        if not isinstance(prior, dist.Distribution):
            raise InputError(f"The prior of {name} must be a numpyro distribution.")
        if not prior.support(start[name]):
            start[name] = dist.biject_to(prior.support)(0.0)
    floats = functools.partial(jax.tree.map, lambda v: np.asarray(v, float))
    return Program(
        function, varying, centred, constants, floats({**defaults, **(priors or {})}), floats(start)
    )


@in_float64
def default_priors(fits: Fits, *, vary: Sequence[str] | None = None) -> dict[str, Any]:
    """The NumPyro priors that `posterior` uses, by parameter. They scale with the data's units."""
    return program(fits, None, vary).priors


@in_float64
def numpyro_model(
    fits: Fits, *, priors: Mapping[str, Any] | None = None, vary: Sequence[str] | None = None
) -> Callable[[], Values]:
    """The model behind `posterior`, to sample yourself or to call inside a larger model.

    It takes no arguments, samples the sites of `default_priors`, adds the log-likelihood as a
    factor, and returns the fit's parameters and derived quantities. Turn on float64 to use it.
    """
    return program(fits, priors, vary)
