"""The pure solve and the simulator, against new fits and the Dirichlet-multinomial law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ayujax import InputError, lengths
from tests.lengths.simulated import SHORT
from tests.models.tools import quick_jit

DATE, LENGTH = SHORT.sample(0)
OPTIONS = {"model": "von-bertalanffy", "bin": 2}
KEYS = jax.random.split(jax.random.key(0), 400)


def agrees(found, fit, rel):
    for name, error in fit.standard_errors.items():
        value = {**found.parameters, **found.derived}[name]
        assert abs(value - {**fit.parameters, **fit.derived}[name]) < rel * error, name
        assert found.standard_errors[name] == pytest.approx(error, rel=rel), name


@pytest.mark.parametrize("dates", [8, 7, 3])
def test_a_solve_is_a_new_fit_with_the_same_jackknife(hauls, dates):
    kept = np.unique(DATE)[dates - 1] >= DATE
    tally = kept * np.random.default_rng(0).integers(1, 6, len(DATE))  # over 1,000 fish a date
    length = np.where(np.arange(len(DATE)) % 7 == 0, LENGTH + 1, LENGTH).clip(max=LENGTH.max())
    # The new fit is given the same bins, by the smallest and the largest fish.
    ends = [LENGTH.argmin(), LENGTH.argmax()]
    length[:2], tally[:2] = LENGTH[ends], 1
    again = lengths.fit(DATE, length, tally, **OPTIONS)
    agrees(hauls.solve(length=length, tally=tally), again, 0.01)
    agrees(hauls.solve(length=length, row_weights=tally), again, 0.01)


def test_the_derivative_in_a_tally_is_that_of_refits_even_in_float32(hauls):
    def estimate(tally):
        found = hauls.solve(tally=tally)
        return jnp.stack([found.parameters["K"], found.standard_errors["K"]])

    ones, direction = np.ones(len(DATE)), 1.0 * (LENGTH > 40) * (DATE < 2020.5)
    with jax.enable_x64(False):
        slope = np.asarray(quick_jit(jax.jacrev(estimate))(ones.astype(np.float32))) @ direction
    # A search stops within about 1e-5 of K, so a shorter step would be lost in that.
    rise = estimate(ones + 0.1 * direction) - estimate(ones - 0.1 * direction)
    assert slope == pytest.approx(np.asarray(rise) / 0.2, rel=0.02)


def test_what_cannot_be_counted_is_refused_or_flagged(hauls):
    with pytest.raises(InputError, match="date was settled"):
        hauls.solve(date=DATE)
    with pytest.raises(InputError, match="3,200 rows"):
        hauls.solve(length=LENGTH[1:])
    assert not hauls.solve(length=np.append(np.nan, LENGTH[1:])).converged
    assert not hauls.solve(tally=np.append(-1, np.ones(len(DATE) - 1))).converged


def test_a_study_in_float32_has_the_spread_that_the_fit_measured(hauls, float32):
    def trial(key):
        new = hauls.simulate(key)
        return new["length"], hauls.solve(**new)

    drawn, found = jax.device_get(quick_jit(jax.vmap(trial))(KEYS[:48]))
    assert found.converged.all()
    for name in ("Linf", "K"):
        estimates, errors = found.parameters[name], found.standard_errors[name]
        assert abs(estimates.mean() - hauls.parameters[name]) < hauls.standard_errors[name]
        assert 0.5 < estimates.std() / np.median(errors) < 1.3
    with jax.enable_x64(True):
        exact = jax.device_get(hauls.solve(length=drawn[0]))
    for name, error in exact.standard_errors.items():
        assert found.standard_errors[name][0] == pytest.approx(error, rel=0.02), name
    assert abs(found.parameters["K"][0] - exact.parameters["K"]) < 0.02 * errors[0]
    assert abs(np.corrcoef(np.arange(400), drawn[:, :400].mean(axis=0))[0, 1]) < 0.2


def test_tallies_are_drawn_about_the_fitted_shares_with_the_design_effect(hauls):
    (date, length), tally = np.unique([DATE, LENGTH], axis=1, return_counts=True)
    fit = lengths.fit(date, length, tally, **OPTIONS)
    new = jax.device_get(quick_jit(jax.vmap(fit.simulate))(KEYS))
    middles, counts, strays = new["length"][0, 0], new["tally"], fit.parameters["strays"]
    shares = np.asarray(fit.model.shares(np.unique(DATE), np.append(middles - 1, 1e3)))
    chance = (1 - strays) * shares + strays / len(middles)
    variance = 400 * chance * (1 - chance) * fit.statistics["design_effect"]
    z = ((counts - 400 * chance) / np.sqrt(variance))[:, chance > 0.01]
    assert (counts.sum(axis=2) == 400).all()
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(KEYS))
    assert z.var() == pytest.approx(1, abs=0.05)
    as_fish = np.repeat(new["length"][0], counts[0].astype(int).ravel())
    found = fit.solve(length=new["length"][0], tally=counts[0]).parameters
    assert found["K"] == pytest.approx(hauls.solve(length=as_fish).parameters["K"], rel=1e-3)
