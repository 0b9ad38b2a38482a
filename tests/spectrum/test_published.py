import numpy as np
import pytest
from scipy import linalg

from ayujax import published
from ayujax.spectrum import JacobiSpectrum
from tests import data


def test_the_jacobi_sets_give_their_surveys_mean_by_equation_40():
    names = published.names(JacobiSpectrum)
    assert len(names) == 17
    for name in names:
        model = published.model(name)
        survey = published.survey(int(name[4:8]))
        assert model.sigma**2 <= 2 * model.r / 3
        n = np.arange(4)
        rates = n * model.r / 3 + n * (n - 1) / 2 * model.sigma**2
        system = np.diag(rates[1:], -1) - np.diag(rates)
        cube = (linalg.expm(system * survey.day) @ model.f0 ** (n / 3))[3]
        mean = model.asymptote.alpha * model.asymptote.beta * cube
        assert mean == pytest.approx(survey.mean, rel=0.012), name


@pytest.mark.parametrize(
    ("name", "key", "printed"),
    [
        ("round-whitefish-putter", "8", 0.385),
        ("smallmouth-bass-parks", "9", 1.853),
        ("striped-bass-parks", "10", 3.597),
        ("striped-bass-putter", "10", 3.596),
    ],
)
def test_table_4_fits_its_data_as_well_as_its_rounding_allows(name, key, printed):
    age, mass = data.mass_at_age(key)
    ages, member, fish = np.unique(age, return_inverse=True, return_counts=True)
    misses = np.bincount(member, np.log(mass)) / fish - np.log(published.model(name)(ages))
    assert fish @ misses**2 == pytest.approx(printed, rel=0.15)


@pytest.mark.parametrize("fish", ["walleye-erie-female", "walleye-mille-lacs-female"])
def test_the_two_rows_of_a_walleye_set_are_one_curve(fish):
    parks, best = (published.model(f"{fish}-{row}") for row in ("parks", "putter"))
    np.testing.assert_allclose(parks(np.arange(17.0)), best(np.arange(17.0)), rtol=0.02)


def test_set_11_has_the_asymptote_of_figure_3():
    found = published.model("walleye-erie-male-putter").asymptote
    assert found == pytest.approx((38.483 / 1.529) ** (1 / (0.884 - 0.463)), rel=0.01)
