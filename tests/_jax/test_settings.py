"""JAX's strict settings, and its other generators, give the usual results."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers

from ayujax import fitting, growth, lengths, migration, montecarlo, spectrum, stochastic, tags
from tests.models.table import ROWS
from tests.samples import cohorts, counts
from tests.samples import growth as fish
from tests.samples import tags as tagged

STRICT = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}


@contextlib.contextmanager
def configured(**settings):
    """Set as a user sets them, for every thread."""
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def of_growth():
    sheet = fish.sheets()["fish"]
    return growth.fit(sheet["age"], sheet["length"], kind="length")


def of_a_run():
    sheet = counts.sheets()["counts"]
    return migration.run(sheet["time"][::6], sheet["fish"][::6], minutes=10).seasons[0].fit


FITS = {
    "growth": of_growth,
    "cohort": lambda: spectrum.fit(*cohorts.sheets()["cohort"].values()),
    "individuals": lambda: stochastic.fit(*tagged.sheets()["tags"].values()),
    "tags": lambda: tags.fit(*tagged.sheets()["returns"].values()),
    "lengths": lambda: lengths.fit(
        *tagged.sheets()["lengths"].values(), bin=2, model="von-bertalanffy"
    ),
    "run": of_a_run,
}


@pytest.mark.parametrize("family", FITS)
def test_a_fit_is_the_same_under_strict_promotion(family):
    with configured(**STRICT):
        strict = FITS[family]()
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert strict.parameters == FITS[family]().parameters


def test_a_numpyro_model_has_a_term_for_each_count_and_its_penalty_apart():
    fit = of_a_run()
    with configured(**STRICT):
        model = handlers.substitute(fitting.numpyro_model(fit), dict(fit.parameters))
        sites = handlers.trace(model).get_trace()
    terms, penalty = (sites[name]["fn"].log_factor for name in ("log_likelihood", "penalty"))
    assert (terms.shape, penalty.shape) == ((fit.n,), ())
    assert terms.sum() + penalty == pytest.approx(fit._estimation.log_likelihood)


@pytest.mark.parametrize(
    "name",
    [
        "growth.Putter",
        "distributions.Gamma",
        "migration.CIRBridge, with a function",
        "migration.sample_paths",
        "stochastic.GammaProcess",
        "harvest.solve",
    ],
)
def test_our_derivative_rules_can_be_traced_under_strict_promotion(name):
    def total(model):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(ROWS[name](model)))

    model = ROWS[name].build()
    with configured(**STRICT):
        gradient = jax.eval_shape(jax.grad(total), model)
    assert jax.tree.map(np.shape, gradient) == jax.tree.map(np.shape, model)


def test_a_posterior_is_the_same_with_another_default_generator():
    fit = of_growth()
    with configured(**STRICT, jax_default_prng_impl="rbg"):
        draws = fitting.posterior(fit, chains=1, key=jax.random.key(0)).values["K"]
    assert draws.mean() == pytest.approx(fit.parameters["K"], abs=0.3 * fit.standard_errors["K"])
    assert draws.std() == pytest.approx(fit.standard_errors["K"], rel=0.2)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_a_simulator_takes_any_kind_of_key(kind):
    def mean(key):
        return float(montecarlo.estimate(jax.random.uniform, key=key, paths=1000).mean)

    with configured(**STRICT, jax_default_prng_impl=kind):
        typed, raw, other = map(mean, (jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2)))
    assert typed == raw != other
    assert typed == pytest.approx(0.5, abs=4 / np.sqrt(12_000))
    assert kind != "rbg" or typed == mean(1)


def test_a_command_is_the_same_under_strict_promotion(ayujax):
    command = "migration simulate --preset nagara-2023 --paths 10000 --json"
    with configured(**STRICT):
        strict = ayujax(command).json
    assert strict["mean"] == ayujax(command).json["mean"]
