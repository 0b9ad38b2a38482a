import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel
from scipy.stats import linregress

from ayujax import InputError, growth
from ayujax._base._checks import assemble
from ayujax.growth import Putter
from ayujax.growth._models._family import ScaledPutter
from ayujax.growth._models._flow import Flow
from tests.models.tools import quick_jit, quick_programs  # noqa: F401

FREE = {
    "linear": {"p": 4},
    "power-law": {"a": 0.4, "p": 2},
    "bounded-exponential": {"p": 9, "q": 0.3},
    "von-bertalanffy": {"p": 3, "q": 0.7},
    "generalised-von-bertalanffy": {"a": 0.3, "p": 5, "q": 0.4},
    "west": {"p": 3, "q": 1.1},
    "logistic": {"p": 0.9, "q": 0.01},
    "richards": {"b": 3.5, "p": 0.8, "q": 1e-4},
    "gompertz": {"p": 2, "q": 0.5},
    "generalised-gompertz": {"a": 1.6, "p": 0.4, "q": 0.1},
    "parks": {"a": 0.5, "p": 4, "q": 0.9},
    "putter": {"a": 1.4, "b": 2.3, "p": 0.3, "q": 0.01},
}
AGES = np.array([1, 1.3, 2, 4.5, 9, 20])
LENGTH_CURVES = [
    growth.VonBertalanffy(Linf=80, K=0.3, t0=-0.5),
    growth.Gompertz(Linf=80, K=0.3, ti=2),
    growth.Logistic(Linf=80, K=0.3, ti=3),
    growth.Richards(Linf=80, K=0.3, ti=3, d=2.5),
]


def preset(name):
    return Putter.preset(name, m0=2.0, age0=1, **FREE[name])


def slope(a, b, p, q, m):
    return p * m**a - q * m**b * (np.log(m) if a == b else 1)


def by_scipy(a, b, p, q, m0, ages):
    def field(_, m):
        return slope(a, b, p, q, m)

    span = ages[0], ages[-1]
    return solve_ivp(field, span, [m0], "DOP853", ages, rtol=1e-12, atol=1e-14).y[0]


@pytest.mark.parametrize("name", growth.MODELS)
def test_closed_forms_and_the_solver_solve_the_papers_equation(name):
    curve = preset(name)
    paper = float(curve.a), float(curve.b), FREE[name]["p"], FREE[name].get("q", 0)
    exact = by_scipy(*paper, 2.0, AGES)
    np.testing.assert_allclose([curve.p, curve.q], paper[2:], rtol=1e-12)
    np.testing.assert_allclose(curve(AGES), exact, rtol=1e-8)
    np.testing.assert_allclose(_traced(curve, AGES), exact, rtol=1e-8)
    np.testing.assert_allclose(curve.rate(AGES[:4]), slope(*paper, exact[:4]), rtol=1e-6)
    np.testing.assert_allclose(curve.age_at(exact[:4]), AGES[:4], rtol=1e-7)


_traced = quick_jit(lambda curve, age: curve(age))


@pytest.mark.parametrize("name", ["von-bertalanffy", "richards", "generalised-gompertz", "putter"])
def test_asymptote_and_inflection(name):
    curve = preset(name)
    a, b, p, q = map(float, (curve.a, curve.b, curve.p, curve.q))
    limit = np.exp(p / q) if a == b else (p / q) ** (1 / (b - a))
    sizes = np.linspace(0.01, limit, 200_001)
    assert curve.asymptote == pytest.approx(limit)
    assert curve.inflection.size == pytest.approx(sizes[slope(a, b, p, q, sizes).argmax()], 1e-4)
    assert curve(np.full(6, curve.inflection.age))[0] == pytest.approx(curve.inflection.size)
    assert curve.age_at(1.01 * limit) == np.inf


def test_unbounded_curves_and_ages_outside_a_curves_life():
    assert preset("power-law").asymptote == np.inf
    bertalanffy = preset("von-bertalanffy")
    birth = 1 + np.log(1 - 2 ** (1 / 3) * 0.7 / 3) / (0.7 / 3)
    assert bertalanffy.age_at(0) == pytest.approx(birth)
    assert bertalanffy(birth - 0.1) == 0
    parks = preset("parks")
    before = parks(parks.age_at(0) + np.array([-5, -0.01, 0.01, 0.1, 0.2, 0.3]))
    assert (before[:2] == 0).all()
    assert (before[2:] > 0).all()
    assert Putter(a=2, b=2, p=1, q=0, m0=1)(1.5) == np.inf
    assert Putter(a=0, b=1, p=1, q=1, m0=3).age_at(2) == pytest.approx(np.log(2))  # shrinking


def _size(x, age=4.0):
    return Putter(a=x[0], b=x[0] + x[1], m0=x[2], rate0=x[3], damping=x[4])(age)


@quick_jit
def _value(x):
    """The differences step over the edge, where the constructor would give NaN."""
    fields = {"a": x[0], "b": x[0] + x[1], "m0": x[2], "rate0": x[3], "damping": x[4]}
    return assemble(Putter, age0=0.0, **fields)(4.0)


_gradient = quick_jit(jax.grad(_size))


@pytest.mark.parametrize(
    ("a", "d", "damping"), [(0.7, 0.4, 0.3), (1, 0, 0.3), (0, 0, 0), (0.5, 1, 0)]
)
def test_gradients_are_right_on_the_diagonal_and_in_the_unbounded_limit(a, d, damping):
    x = np.array([a, d, 2, 0.8, damping])
    differences = [(_value(x + h) - _value(x - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(_gradient(x), differences, rtol=2e-5, atol=1e-5)


def test_forward_and_reverse_mode_agree_in_float32(float32):
    x = jnp.array([0.7, 0.0, 2, 0.8, 0.3])
    value, change = jax.jvp(_size, (x,), (jnp.ones(5),))
    assert value.dtype == jnp.float32
    q = 0.3 * 2**0.3
    assert value == pytest.approx(
        by_scipy(0.7, 0.7, 0.8 * 2**0.3 + q * np.log(2), q, 2, [0, 4])[1], 1e-4
    )
    assert change == pytest.approx(_gradient(x).sum(), 1e-3)


UNSORTED = np.array([0.7, 0.0, 1.0, 0.2, 0.7, -0.01, 1.3])


def _as_fitted(x):
    """ln m as a fit computes it, for x = (a, b − a, rate0, damping, a shift of every age)."""
    flow = Flow(x[0], x[0] + x[1], x[2], x[3])
    return ScaledPutter(flow, 0.0, 0.0, 1.0, False, False)._log_formula(UNSORTED + x[4])


def _log_size_by_scipy(x):
    def field(_, y):  # every age at once, each in a time that runs from 0 to 1
        return (UNSORTED + x[4]) * np.exp((x[0] - 1) * y) * (x[2] - x[3] * y * exprel(x[1] * y))

    return solve_ivp(field, (0, 1), 0 * UNSORTED, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def _differences(function, x, h):
    """Fourth-order central differences, with the coordinates on the last axis."""

    def along(e):
        return 8 * (function(x + e) - function(x - e)) - function(x + 2 * e) + function(x - 2 * e)

    return np.stack([along(e) / (12 * h) for e in h * np.eye(len(x))], axis=-1)


_fitted_jacobian = quick_jit(
    lambda x: jax.jacfwd(lambda x: (_as_fitted(x),) * 2, has_aux=True)(x)[::-1]
)
_fitted_hessian = quick_jit(jax.jacrev(jax.jacfwd(_as_fitted)))


@pytest.mark.parametrize(
    "x", [(0.3, 0.4, 8, 2, 0), (1, 0, 9, 3, 0), (0, 0, 5, 0, 0), (1.8, 1, 2, 0.3, 0)]
)
def test_the_curve_of_a_fit_has_scipys_values_and_derivatives_in_parameters_and_ages(x):
    x = np.array(x, float)
    values, jacobian = _fitted_jacobian(x)
    np.testing.assert_allclose(values, _log_size_by_scipy(x), atol=2e-6)
    slopes = _differences(_log_size_by_scipy, x, 1e-4)
    np.testing.assert_allclose(jacobian, slopes, rtol=1e-5, atol=1e-5)
    bends = _differences(lambda x: _differences(_log_size_by_scipy, x, 1e-4), x, 1e-4)
    np.testing.assert_allclose(_fitted_hessian(x), bends, rtol=1e-4, atol=1e-4)


def test_the_curve_of_a_fit_has_exactly_the_slope_that_it_reports():
    x = np.array([0.3, 0.4, 8, 2, 0])
    slopes = _differences(lambda x: _fitted_jacobian(x)[0], x, 1e-5)
    np.testing.assert_allclose(_fitted_jacobian(x)[1][:, :4], slopes[:, :4], atol=1e-9)


def test_a_curve_that_blows_up_within_a_fit_is_right_before_that_and_nan_after():
    values, _ = _fitted_jacobian(np.array([3.0, 1, 1, 0, 0]))  # m = 1/√(1 − 2t)
    alive = UNSORTED < 0.5
    np.testing.assert_allclose(values[alive], -np.log1p(-2 * UNSORTED[alive]) / 2, atol=1e-6)
    assert np.isnan(values[~alive]).all()


@pytest.mark.parametrize("curve", LENGTH_CURVES, ids=lambda curve: type(curve).__name__)
def test_length_curves(curve):
    t = np.array([0.5, 2, 7.0])
    formula = {
        "VonBertalanffy": 80 * (1 - np.exp(-0.3 * (t + 0.5))),
        "Gompertz": 80 * np.exp(-np.exp(-0.3 * (t - 2))),
        "Logistic": 80 / (1 + np.exp(-0.3 * (t - 3))),
        "Richards": 80 * (1 + 2.5 * np.exp(-0.3 * (t - 3))) ** -0.4,
    }[type(curve).__name__]
    np.testing.assert_allclose(curve(t), formula)
    np.testing.assert_allclose(curve.age_at(formula), t)
    grid = np.linspace(-2, 10, 12_001)
    assert grid[np.argmax(curve.rate(grid))] == pytest.approx(curve.inflection.age, abs=2e-3)
    assert curve.age_at(80) == np.inf


def test_von_bertalanffy_from_l0_and_before_a_positive_t0():
    assert growth.VonBertalanffy(Linf=80, K=0.3, L0=12)(0) == pytest.approx(12)
    late = growth.VonBertalanffy(Linf=80, K=0.3, t0=1)
    assert late(0) == 0
    mass = jax.grad(lambda curve: growth.LengthWeight(0.01, 2.9)(curve(0.0)))(late)
    assert jax.tree.leaves(mass) == [0, 0, 0]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Putter(a=1, b=0.5, p=1, q=1, m0=1), "b - a must be at least 0"),
        (lambda: Putter(a=0, b=1, p=1, q=1, m0=0), "m0 must be above 0"),
        (lambda: Putter(a=0, b=1, p=1, m0=1), "either p and q"),
        (lambda: Putter.preset("west", a=1, p=1, q=1, m0=1), "fixes a"),
        (lambda: Putter.preset("gompers", p=1, q=1, m0=1), "Did you mean 'gompertz'"),
        (lambda: growth.VonBertalanffy(Linf=np.nan, K=1, t0=0), "Linf must be above 0"),
    ],
)
def test_impossible_parameters_are_refused_by_name(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_length_weight_fit_is_the_log_log_regression():
    rng = np.random.default_rng(1)
    length = rng.uniform(10, 60, 80)
    mass = 0.01 * length**3.1 * rng.lognormal(0, 0.1, 80)
    fit, line = growth.fit_length_weight(length, mass), linregress(np.log(length), np.log(mass))
    a = np.exp(line.intercept)
    assert fit.parameters == pytest.approx({"a": a, "b": line.slope})
    assert fit.standard_errors == pytest.approx({"a": a * line.intercept_stderr, "b": line.stderr})
    assert fit.model.length_at(fit.model(25.0)) == pytest.approx(25)


def test_a_numerical_asymptote_is_not_lost_in_the_rounding_of_the_curve():
    a, b = np.linspace(3.7, 3.9, 40), -21.0
    exact = ((12.4**b - np.exp(-5 * a) * 7.6**b) / -np.expm1(-5 * a)) ** (1 / b)
    found = jax.vmap(lambda a: growth.Schnute(7.6, 12.4, a, b, 0.0, 5.0).asymptote)(a)
    assert np.asarray(found) == pytest.approx(exact, rel=1e-9)


def test_many_curves_broadcast_with_their_ages_and_come_back_in_order():
    rate0 = np.random.default_rng(0).uniform(0.1, 30, 700)
    ages = np.array([[3.0], [-0.001], [0.5]])
    # With a = 0 and b = 2, the equation is dm/dt = p − q·m², and m = √(p/q)·tanh(√(pq)·(t − t0)).
    p, q = rate0 + 0.1, 0.1
    exact = np.sqrt(p / q) * np.tanh(np.sqrt(p * q) * ages + np.arctanh(np.sqrt(q / p)))
    np.testing.assert_allclose(Putter(a=0, b=2, m0=1, p=p, q=q)(ages), exact, rtol=1e-10)
