"""Curves that are written as a rate, and a user's own diffrax solver."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from ayujax import InputError, fitting, growth
from ayujax.growth import Putter
from tests.models.table import Logistic
from tests.models.tools import both_precisions, precision, quick_jit, quick_programs  # noqa: F401

AGES = np.array([7.0, 0.5, 2.0, -1.0, 7.0, 12.0])


class Bertalanffy(growth.RateCurve):
    Linf: jax.Array
    K: jax.Array

    def growth_rate(self, age, size):
        return self.K * (self.Linf - size)


class Fasting(growth.RateCurve):
    def growth_rate(self, age, size):
        return jnp.where(age < 2, 3.0, 0.0)


def logistic(x, ages=AGES):
    r, top, m0, age0, shift = x
    return top / (1 + (top / m0 - 1) * jnp.exp(-r * (ages + shift - age0)))


@both_precisions
def test_values_and_two_derivatives_are_those_of_the_closed_form(x64):
    def solved(x):
        return Logistic(r=x[0], top=x[1], m0=x[2], age0=x[3])(AGES + x[4])

    def orders(function):
        return quick_jit(lambda x: (function(x), jax.jacrev(function)(x), jax.hessian(function)(x)))

    x = np.array([0.9, 80, 6, 0.5, 0])
    exact = orders(logistic)(x)
    with precision(x64):
        found = orders(solved)(x)
    for ours, theirs in zip(found, exact, strict=True):
        assert_allclose(ours, theirs, atol=(1e-8 if x64 else 1e-5) * np.abs(theirs).max())


def test_landmarks_are_those_of_the_closed_form():
    curve = Logistic(r=0.9, top=80.0, m0=6.0, age0=0.5)
    assert curve.asymptote == pytest.approx(80, rel=1e-8)
    assert_allclose(curve.inflection, [0.5 + np.log(80 / 6 - 1) / 0.9, 40], rtol=1e-7)
    sizes = [*logistic([0.9, 80, 6, 0.5, 0])[:4], 81]
    assert_allclose(curve.age_at(sizes), [*AGES[:4], np.inf], rtol=1e-7)


def test_a_solve_that_fails_is_an_error_or_nan_and_never_a_size():
    exploding = Logistic(r=1.0, top=-1.0, m0=1.0)  # it reaches infinity at ln 2
    ages = np.array([0.5, 0.7, 3.0])
    with pytest.raises(InputError, match="could not be solved"):
        exploding(ages)
    found = quick_jit(lambda curve: curve(ages))(exploding)
    assert_allclose(found, [1 / (2 * np.exp(-0.5) - 1), np.nan, np.nan], rtol=1e-7)
    assert np.isnan(exploding(np.array([0.5, np.nan, 0.1]))).tolist() == [False, True, False]

    starved = Logistic(r=0.9, top=80.0, m0=1.0, max_steps=5)
    with pytest.raises(InputError, match="raise max_steps"):
        _ = starved.asymptote


def test_an_implicit_solver_gets_through_a_stiff_equation():
    stiff = {"Linf": 60.0, "K": 1e6, "m0": 1.0}
    with pytest.raises(InputError, match="Kvaerno5"):
        Bertalanffy(**stiff)(5.0)
    controller = diffrax.PIDController(rtol=1e-7, atol=1e-9)
    curve = Bertalanffy(**stiff, solver=diffrax.Kvaerno3(), stepsize_controller=controller)
    assert_allclose(curve([1e-6, 5.0]), [60 - 59 / np.e, 60], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
def test_a_jump_in_the_rate_is_crossed_with_or_without_notice():
    told = diffrax.ClipStepSizeController(diffrax.PIDController(1e-3, 1e-3), jump_ts=[2.0])
    for controller in (None, told):
        sizes = Fasting(m0=0.0, stepsize_controller=controller)([1.0, 2.0, 5.0])
        assert_allclose(sizes, [3, 6, 6], rtol=1e-5)


def test_putter_uses_the_solver_and_controller_that_it_is_given():
    parameters = {"a": 0.4, "b": 1.3, "p": 3.0, "q": 0.1, "m0": 1.0}
    rough = Putter(
        **parameters, solver=diffrax.Bosh3(), stepsize_controller=diffrax.PIDController(1e-4, 0)
    )
    error = abs(rough(4.0) / Putter(**parameters)(4.0) - 1)
    assert 1e-7 < error < 1e-3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": diffrax.Euler()}, "estimates its own error"),
        ({"solver": diffrax.Tsit5}, "such as diffrax.Dopri8"),
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "must control the error"),
    ],
)
def test_a_solver_whose_error_is_unknown_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        Putter(a=0, b=2, p=1, q=1, m0=1, **options)
    with pytest.raises(InputError, match=words):
        Fasting(m0=1.0, **options)


def test_a_rate_is_fitted_and_saved_like_any_curve(tmp_path):
    def closed_form(age, m0, Linf, K):
        return Linf - (Linf - m0) * np.exp(-K * (age - 1))

    age = np.repeat(np.arange(1.0, 13), 5)
    length = closed_form(age, 20, 60, 0.3) + np.random.default_rng(0).normal(0, 2, 60)
    start = Bertalanffy(Linf=50.0, K=0.5, m0=10.0, age0=1.0)
    fit = growth.fit(age, length, kind="length", model=start)
    estimates, covariance = curve_fit(closed_form, age, length, (10, 50, 0.5), xtol=1e-13)
    names = "m0", "Linf", "K"
    assert_allclose([fit.parameters[name] for name in names], estimates, rtol=1e-5)
    errors = [fit.standard_errors[name] for name in names]
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.derived["asymptote"] == pytest.approx(estimates[1], rel=1e-5)

    fitting.save(tmp_path / "fit.json", fit)
    (again,) = fitting.load(tmp_path / "fit.json", Bertalanffy)
    assert again.model(5.0) == pytest.approx(closed_form(5.0, *estimates), rel=1e-5)


def test_diffrax_is_imported_only_to_solve_and_calls_nothing_on_the_host():
    code = """
import sys, jax, ayujax as ax
for package in ax.spectrum, ax.migration: pass
ax.growth.Putter.preset("west", p=3, q=1, m0=1)(2.0)
assert "diffrax" not in sys.modules
curve = ax.growth.Putter(a=0.4, b=1.3, p=3, q=0.1, m0=1)
text = jax.jit(jax.grad(lambda c: c([1.0, 2.0]).sum())).lower(curve).as_text()
assert "diffrax" in sys.modules and "callback" not in text
"""
    subprocess.run([sys.executable, "-c", code], check=True)
