import pytest

from tests.models.tools import precision, quick_programs  # noqa: F401


@pytest.fixture
def new_user():
    with precision(False):
        yield
