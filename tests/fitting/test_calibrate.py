import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit

from ayujax import InputError, fitting, growth


class Line(eqx.Module):
    slope: jax.Array
    level: jax.Array


X = np.linspace(0, 1, 40)
Y = 2 * X - 1 + np.random.default_rng(0).normal(0, 0.1, 40)
START = Line(np.array(0.5), np.array(0.0))


def squares(line, x, y):
    return jnp.sum((line.slope * x + line.level - y) ** 2) / (2 * 0.1**2)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_a_likelihood_gives_the_regression_and_its_covariance(optimizer):
    fit = fitting.calibrate(START, squares, (X, Y), optimizer=optimizer, likelihood=True)
    best, covariance = np.polyfit(X, Y, 1, w=np.full(40, 10.0), cov="unscaled")
    assert fit.status == "ok"
    np.testing.assert_allclose([fit.model.slope, fit.model.level], best, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert fit.history[0] == pytest.approx(squares(START, X, Y))


OPTIMISERS = {
    "a schedule": optax.adam(optax.exponential_decay(0.1, 100, 0.9)),
    "a late start": optax.inject_hyperparams(optax.adam)(lambda step: 0.1 * (step > 300)),
    "a key in its state": optax.noisy_sgd(1e-4, key=0),
    "the value": optax.polyak_sgd(),
    "the loss": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(30)),
    "the gradient": optax.contrib.sam(optax.adam(0.1), optax.sgd(1e-5), opaque_mode=True),
}


@pytest.mark.parametrize("needs", OPTIMISERS)
def test_any_optimiser_reaches_the_regression(needs):
    fit = fitting.calibrate(START, squares, (X, Y), optimizer=OPTIMISERS[needs])
    assert fit.status == "ok"
    np.testing.assert_allclose(list(fit.parameters.values()), np.polyfit(X, Y, 1), rtol=1e-4)


def test_bounds_and_fixed_parameters_hold():
    fit = fitting.calibrate(START, squares, (X, Y), fixed=["level"])
    assert fit.model.level == 0
    assert fit.parameters == pytest.approx({"slope": X @ Y / (X @ X)})
    bounded = fitting.calibrate(START, squares, (X, Y), bounds={"slope": (0, 1.5)})
    assert bounded.status == "edge"
    assert bounded.parameters == pytest.approx({"slope": 1.5, "level": np.mean(Y - 1.5 * X)}, 1e-4)


def test_a_stochastic_loss_stops_near_the_optimum():
    def minibatch(line, x, y, key):
        rows = jax.random.choice(key, 40, (20,))
        return squares(line, x[rows], y[rows])

    fit = fitting.calibrate(START, minibatch, (X, Y), key=0)
    best, covariance = np.polyfit(X, Y, 1, cov=True)
    assert fit.status == "ok"
    assert (np.abs(list(fit.parameters.values()) - best) < np.diag(covariance) ** 0.5).all()


def test_a_model_of_the_package_keeps_its_own_limits():
    age, length = 10 * X, 50 * -np.expm1(-3 * X - 0.2) + Y - 2 * X
    start = growth.VonBertalanffy(Linf=20, K=2.0, t0=-1)
    fit = fitting.calibrate(start, lambda curve: jnp.sum((curve(age) - length) ** 2))
    best, _ = curve_fit(lambda t, L, K, t0: L * -np.expm1(-K * (t - t0)), age, length, (50, 0.3, 0))
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-5)


def test_running_out_of_steps_or_into_nan_is_not_a_result():
    assert (
        fitting.calibrate(START, squares, (X, Y), optimizer=optax.adam(1e-3), steps=50).status
        == "not-converged"
    )
    assert (
        fitting.calibrate(START, lambda m: jnp.log(m.slope), optimizer=optax.sgd(1.0)).status
        == "not-converged"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": ["slop"]}, "Did you mean 'slope'"),
        ({"bounds": {"slope": (1, 2)}}, "not strictly inside"),
        ({"loss": lambda m: jnp.log(-m.slope)}, "not finite at the starting model"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
        ({"optimizer": optax.adamw(0.1, mask=Line(True, False))}, "as one vector"),
        ({"loss": lambda m: m.slope * X}, "must be one number"),
    ],
)
def test_bad_set_ups_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        fitting.calibrate(START, **{"loss": lambda m: m.slope**2, **options})
