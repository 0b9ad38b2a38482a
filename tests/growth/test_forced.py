"""Curves that follow the water, against SciPy's quadrature and solver."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

from ayujax import InputError, fitting
from ayujax.growth import Q10, Cardinal, DegreeDays, Forced, Gompertz, Putter, VonBertalanffy, fit

TIMES = np.array([-5, 0, 10, 25, 40, 41, 70, 100.0])
CELSIUS = np.array([3, 2, 9, 16, 21, 26, 14, 5.0])
AGES = np.array([0, 7.5, 40, 55, 100])
LINE = VonBertalanffy(Linf=80, K=0.02, t0=-4)


def rosso(T):
    return (3 < T < 24) * (T - 24) * (T - 3) ** 2 / (14 * (14 * (T - 17) + 7 * (20 - 2 * T)))


def thermal_time(f, age):
    def at(t):
        return f(np.interp(t, TIMES, CELSIUS))

    return integrate.quad(at, 0, age, points=TIMES, limit=500, epsabs=1e-11)[0]


@pytest.mark.parametrize(
    ("response", "f", "rtol"),
    [
        (Q10(2.4, reference=12), lambda T: 2.4 ** ((T - 12) / 10), 1e-10),
        (DegreeDays(9), lambda T: max(T - 9, 0), 1e-8),
        (Cardinal(3, 17, 24), rosso, 1e-5),
        (lambda T: jnp.exp(-(((T - 15) / 9) ** 2)), lambda T: np.exp(-(((T - 15) / 9) ** 2)), 1e-7),
    ],
)
def test_one_response_is_the_plain_curve_on_the_thermal_clock(response, f, rtol):
    expected = [80 * -np.expm1(-0.02 * (thermal_time(f, age) + 4)) for age in AGES]
    assert_allclose(Forced(LINE, TIMES, CELSIUS, response)(AGES), expected, rtol=rtol)


def test_the_thermal_growth_coefficient_is_a_case():
    curve = Putter(a=2 / 3, b=1, p=3e-3, q=0, m0=8)
    days, means = np.arange(4).repeat(2)[1:-1], np.repeat([10, 14, 12], 2)  # steps, by repeats
    warm = Forced(curve, days, means, DegreeDays(0))
    assert_allclose(warm([1, 2.5, 3]), (2 + 1e-3 * np.array([10, 30, 36])) ** 3, rtol=1e-10)


def test_in_steady_water_the_landmarks_are_those_of_a_faster_curve():
    plain, faster = (Gompertz(Linf=80, K=0.05 * k, ti=40 / k) for k in (1, 2))
    warm = Forced(plain, [0, 100], [25, 25], Q10(2.0), Q10(2.0))
    assert_allclose(warm.rate(AGES[1:]), faster.rate(AGES[1:]), rtol=1e-9)
    assert_allclose(warm.age_at([0.01, 30, 79.99]), [-np.inf, faster.age_at(30), np.inf], rtol=1e-8)
    assert abs(warm.inflection.age - faster.inflection.age) <= 0.1


def by_scipy(celsius, losses=3.0):
    def change(t, m):
        T = np.interp(t, TIMES, celsius) - 15
        return 2 ** (T / 10) * 0.4 * m**0.6 - losses ** (T / 10) * 0.15 * m**0.9

    sizes = {0: 2.0}
    for start, end in itertools.pairwise(np.union1d(TIMES[1:], AGES)):
        sizes[end] = integrate.solve_ivp(change, (start, end), [sizes[start]], rtol=1e-12).y[0, -1]
    return np.array([sizes[age] for age in AGES])


def apart(celsius, losses=3.0):
    curve = Putter(a=0.6, b=0.9, p=0.4, q=0.15, m0=2)
    return Forced(curve, TIMES, celsius, anabolism=Q10(2.0), catabolism=Q10(losses))


def test_two_responses_are_solved_and_differentiated_in_each_reading(float32):
    def total(celsius):
        sizes = apart(celsius)(AGES)
        return sizes.sum(), sizes

    series = np.stack([CELSIUS, CELSIUS + 2])
    slopes, sizes = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(series)
    assert_allclose(sizes, [by_scipy(each) for each in series], rtol=2e-5)
    expected = optimize.approx_fprime(CELSIUS, lambda celsius: by_scipy(celsius).sum(), 1e-4)
    assert_allclose(slopes[0], expected, atol=1e-3 * np.abs(expected).max())


def test_warm_fish_end_smaller_if_their_losses_respond_more():
    assert_allclose(apart(0 * TIMES + 25).asymptote, (2 * 0.4 / (3 * 0.15)) ** (1 / 0.3))


def test_a_forced_curve_is_fitted_saved_and_loaded(tmp_path):
    age = np.linspace(2, 100, 15)
    noise = np.random.default_rng(0).normal(0, 0.5, 15)
    length = Forced(LINE, TIMES, CELSIUS, Q10(2.4))(age) + noise
    fine = np.union1d(np.linspace(0, 100, 20_001), age)

    def misses(x):
        pace = x[3] ** ((np.interp(fine, TIMES, CELSIUS) - 15) / 10)
        clock = np.interp(age, fine, integrate.cumulative_trapezoid(pace, fine, initial=0))
        return x[0] * -np.expm1(-x[1] * (clock - x[2])) - length

    expected = optimize.least_squares(misses, [80, 0.02, -4, 2], x_scale="jac", ftol=1e-14).x
    found = fit(age, length, kind="length", model=Forced(LINE, TIMES, CELSIUS, Q10(1.5)))
    assert_allclose(list(found.parameters.values())[:4], expected, rtol=1e-4)
    fitting.save(tmp_path / "fit.json", found)
    (loaded,) = fitting.load(tmp_path / "fit.json")
    assert_allclose(loaded.model(AGES), found.model(AGES), rtol=1e-14)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Forced(LINE, TIMES, CELSIUS * 1.8 + 32, Q10(2)), "looks like Fahrenheit"),
        (lambda: Forced(LINE, [0, 1, 2], [9, np.nan, 9], Q10(2)), "missing or infinite"),
        (lambda: Forced(LINE, TIMES[::-1], CELSIUS, Q10(2)), "increasing order"),
        (lambda: Forced(LINE, TIMES, CELSIUS[1:], Q10(2)), "two or more readings"),
        (lambda: Forced(LINE, TIMES, CELSIUS, 2.0), "must be a response"),
        (lambda: Forced(LINE, TIMES, CELSIUS, Q10(2), Q10(3)), "no separate catabolism"),
        (lambda: Forced(apart(CELSIUS).curve, TIMES + 9, CELSIUS, Q10(2)), "the curve's age0"),
        (lambda: apart(CELSIUS)(-1), "solved forwards"),
        (lambda: fit([1, 50, 80, 120], [1, 2, 3, 4], model=apart(CELSIUS)), "do not cover"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
