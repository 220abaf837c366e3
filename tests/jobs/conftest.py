import pytest

import tiledenoise as td
from tests.jobs.support import picture, save


@pytest.fixture(scope="session")
def expected():
    """What an undisturbed run makes of `source`, with estimated noise."""
    return td.denoise(picture())


@pytest.fixture
def source(tmp_path):
    """An image of 4 x 5 tiles of 64 pixels."""
    return save(tmp_path / "in.zarr", picture())
