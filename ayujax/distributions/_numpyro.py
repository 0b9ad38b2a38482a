"""A law as a NumPyro distribution. This file is imported only when one is asked for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions.util import validate_sample

from ayujax._jax._programs import quick_program

Law = Any  # a `Distribution`, whose file imports this one


@quick_program
def _log_density(law: Law, x: ArrayLike) -> Array:
    return law._log_density_anywhere(x)


class NumPyroLaw(distributions.Distribution):
    """One of our laws, whose draws and log density are differentiable in its parameters."""

    support = distributions.constraints.positive
    pytree_data_fields = ("law",)
    has_rsample = True

    def __init__(self, law: Law) -> None:
        self.law = law
        super().__init__(batch_shape=jax.eval_shape(lambda: law._at_score(jnp.zeros(()))).shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law._from_normals(*jax.random.normal(key, (2, *self.shape(sample_shape))))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return _log_density(self.law, 1.0 * value)

    def cdf(self, value: ArrayLike) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self.law.quantile(q)

    @property
    def mean(self) -> Array:
        return self.law.mean

    @property
    def variance(self) -> Array:
        return self.law.std**2
