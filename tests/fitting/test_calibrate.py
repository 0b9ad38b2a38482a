import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from ayujax import InputError, fitting, growth, montecarlo


class Line(eqx.Module):
    slope: jax.Array
    level: jax.Array


X = np.linspace(0, 1, 40)
Y = 2 * X - 1 + np.random.default_rng(0).normal(0, 0.1, 40)
START = Line(np.array(0.5), np.array(0.0))


def squares(line, x, y):
    return jnp.sum((line.slope * x + line.level - y) ** 2) / (2 * 0.1**2)


def check_noisy(fit, **answer):
    assert fit.status == "ok"
    for name, value in answer.items():
        error = fit.statistics[f"simulation_error[{name}]"]
        assert abs(fit.parameters[name] - value) < 4 * error < 0.1 * abs(value)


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
    check_noisy(fit, slope=best[0], level=best[1])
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


def test_a_noisy_valley_is_followed_to_its_end_and_the_error_of_simulation_is_the_true_one(float32):
    x = np.linspace(20, 30, 40)

    def loss(line, key):
        return jnp.mean(
            (line.level + line.slope * x + jax.random.normal(key, (40,)) - 5 - 2 * x) ** 2
        )

    fit = fitting.calibrate(Line(1.0, 1.0), loss, key=0, steps=20_000, tolerance=0)
    check_noisy(fit, level=5, slope=2)
    # One key gives a regression's errors. The last average takes most of the steps, but not all.
    of_one_key = np.linalg.inv(np.c_[x, x**0].T @ np.c_[x, x**0])[1, 1] ** 0.5
    keys = (of_one_key / fit.statistics["simulation_error[level]"]) ** 2
    assert 5000 < keys < 20_000
    assert "simulation error" in fit.summary()
    assert np.isnan(fit.standard_errors["level"])


def test_simulated_mean_lengths_give_the_curve():
    age = np.arange(1.0, 9)

    def loss(curve, key):
        def one_fish(key):
            return curve(age) * (1 + 0.1 * jax.random.normal(key, (8,)))

        mean = montecarlo.estimate(one_fish, key=key, paths=1024).mean
        return jnp.sum((mean + 60 * np.expm1(-0.3 * (age + 0.5))) ** 2)

    fit = fitting.calibrate(growth.VonBertalanffy(Linf=40, K=0.5, t0=0), loss, key=0)
    check_noisy(fit, Linf=60, K=0.3, t0=-0.5)


def test_a_simulated_mean_goes_far_from_its_start():
    def loss(model, key):
        return (jnp.mean(model["mean"] + 10 * jax.random.normal(key, (100,))) - 500) ** 2

    check_noisy(fitting.calibrate({"mean": 1.0}, loss, key=0), mean=500)


def test_parameters_behind_a_count_or_an_indicator_are_named():
    def loss(model, key):
        def one_path(key):
            z = jax.random.normal(key)
            count, passes = jax.random.poisson(key, model["rate"]), z > model["limit"]
            return jnp.stack([count, passes, model["mean"] + z])

        mean = montecarlo.estimate(one_path, key=key, paths=64).mean
        return jnp.sum((mean - np.array([20, 0.1, 3])) ** 2)

    fit = fitting.calibrate({"limit": 0.0, "mean": 1.0, "rate": 5.0}, loss, key=0)
    (concern,) = fit.concerns
    assert (fit.status, concern.code) == ("unidentified", "no-slope")
    assert concern.numbers == {"names": ["limit", "rate"]}
    assert "jax.random.poisson" in concern.message
    assert abs(fit.parameters["mean"] - 3) < 4 * fit.statistics["simulation_error[mean]"]


def test_a_product_of_independent_errors_has_none_of_the_bias_of_a_square():
    def loss(model, is_square, key):
        squares = (model["sd"] * jax.random.normal(key, (2, 4))) ** 2
        first, second = squares.mean(axis=1) - 9
        return first * jnp.where(is_square, first, second)

    # The mean of n squared normals has the variance 2/n, which the square counts as misfit.
    for is_square, sd in ((True, 3 / (1 + 2 / 4) ** 0.5), (False, 3)):
        args, bounds = (np.array(is_square),), {"sd": (0, None)}
        check_noisy(fitting.calibrate({"sd": 1.0}, loss, args, bounds=bounds, key=0), sd=sd)


def test_standard_errors_are_those_of_the_exact_hessian_in_any_units(float32):
    def loss(line, x, count):
        return -jax.scipy.stats.poisson.logpmf(count, jnp.exp(line.level + line.slope * x)).sum()

    for x, slope in ((np.arange(1990.0, 2020), 0.03), (np.linspace(5e3, 1e5, 30), -2e-5)):
        count = np.random.default_rng(0).poisson(np.exp(4 + slope * (x - x.mean())))
        fit = fitting.calibrate(Line(0.0, 0.0), loss, (x, count), likelihood=True)
        assert fit.status == "ok"
        design = np.c_[x, x**0]
        mean = np.exp(design @ list(fit.parameters.values()))
        covariance = np.linalg.inv(design.T * mean @ design)
        np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
        score = design.T @ (count - mean)
        assert score @ covariance @ score < 1e-8


def test_a_start_far_out_on_a_log_scale_is_no_edge():
    age = 1 + 11 * X
    length = -60 * np.expm1(-0.3 * (age + 0.5)) + 20 * (Y - 2 * X + 1)
    start = growth.VonBertalanffy(Linf=1e6, K=0.3, t0=0)

    def terms(curve, length):
        return -((curve(age) - length) ** 2) / (2 * 2.0**2)

    fit = fitting.calibrate(start, lambda curve: -terms(curve, length).sum(), likelihood=True)
    best, covariance = curve_fit(
        lambda t, L, K, t0: L * -np.expm1(-K * (t - t0)),
        age,
        length,
        (60, 0.3, 0),
        2 + 0 * age,
        True,
    )
    assert fit.status == "ok"
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-5)
    # SciPy's curvature is the expected one, which differs from the observed by the residuals.
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, np.diag(covariance) ** 0.5, 0.05)


def test_a_step_that_collapses_a_fished_stock_is_taken_back():
    years = np.arange(1.0, 21)

    def slope(_, biomass, stock):
        return stock["r"] * biomass * (1 - biomass / stock["K"]) - 70

    def loss(stock):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            *(0.0, 20.0, 0.1, 600.0, stock),
            saveat=diffrax.SaveAt(ts=years),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            max_steps=256,
        )
        return jnp.sum((path.ys - survey) ** 2)

    truth = {"K": 1000.0, "r": 0.3}  # close to the stocks that collapse
    survey = solve_ivp(slope, (0, 20), [600.0], t_eval=years, args=(truth,), rtol=1e-11).y[0]
    fit = fitting.calibrate({"K": 1200.0, "r": 0.35}, loss)
    assert fit.status == "ok"
    assert fit.parameters == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("first", ["a fixed parameter", "an array that it reads"])
def test_a_loop_that_was_written_for_float32_is_fitted(float32, first):
    seen = jnp.asarray(100 * 0.8 ** np.arange(9.0))

    def loss(model):
        start = model["first"] if first == "a fixed parameter" else seen[0]
        _, path = jax.lax.scan(lambda n, _: (n * model["survival"],) * 2, start, length=8)
        return jnp.sum((path - seen[1:]) ** 2)

    model = {"first": jnp.asarray(100, "float32"), "survival": jnp.asarray(0.5, "float32")}
    fit = fitting.calibrate(model, loss, fixed=["first"])
    assert fit.status == "ok"
    assert fit.parameters == pytest.approx({"survival": 0.8}, rel=1e-5)


def test_a_fixed_key_gives_the_users_own_draws(float32):
    def loss(model):
        return jnp.mean((model["mean"] - jax.random.normal(jax.random.key(0), (100,))) ** 2)

    fit = fitting.calibrate({"mean": 1.0}, loss)
    assert fit.status == "ok"
    assert fit.model["mean"] == pytest.approx(
        jax.random.normal(jax.random.key(0), 100).mean(), 1e-4
    )
    assert fit.statistics["loss"] == pytest.approx(loss(fit.model), rel=1e-5)


@pytest.mark.parametrize("key", [None, 0])
def test_parameters_that_only_their_product_determines_are_named(key):
    def loss(model, key=None):
        noise = 0 if key is None else 0.1 * jax.random.normal(key, X.shape)
        return jnp.sum((model["q"] * model["N"] * X + model["level"] + noise - Y) ** 2)

    fit = fitting.calibrate({"N": 0.0, "level": 0.0, "q": 0.0}, loss, key=key)  # from a saddle
    assert fit.status == "unidentified"
    assert fit.concerns[0].numbers["names"] == ["N", "q"]
    assert fit.model["q"] * fit.model["N"] == pytest.approx(
        np.polyfit(X, Y, 1)[0], 1e-6 if key is None else 0.015
    )


@pytest.mark.parametrize("key", [None, 0])
def test_a_model_too_large_for_a_hessian_is_fitted(key):
    seen = 10 + np.sin(np.arange(300.0))
    differences = np.diff(np.eye(300), axis=0)

    def loss(level, key=None):
        noise = 0 if key is None else jax.random.normal(key, (300,))
        return jnp.sum((level + noise - seen) ** 2) + 5 * jnp.sum(jnp.diff(level) ** 2)

    fit = fitting.calibrate(np.zeros(300), loss, key=key)
    misses = fit.model - np.linalg.solve(np.eye(300) + 5 * differences.T @ differences, seen)
    assert fit.status == "ok"
    if key is None:
        assert np.abs(misses).max() < 1e-5
    else:
        errors = [fit.statistics[f"simulation_error[{name}]"] for name in fit.parameters]
        assert np.std(misses / errors) == pytest.approx(1, abs=0.4)  # about 50 are independent
