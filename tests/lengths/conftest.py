import pytest

from ayujax import lengths
from tests.lengths.simulated import SHORT


@pytest.fixture(scope="package")
def hauls():
    return lengths.fit(*SHORT.sample(0), model="von-bertalanffy", bin=2)
