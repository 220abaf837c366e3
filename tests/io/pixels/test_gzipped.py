import gzip

import numpy as np
import pytest

from tests.io.helpers import load, values
from tiledenoise import io
from tiledenoise.io.dataset import make_image
from tiledenoise.io.pixels import cache, gzipped

VOLUME = values((9, 20, 30), "uint16")


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A file that counts as large."""
    monkeypatch.setattr(cache, "CACHE_BYTES", 4000)
    monkeypatch.setattr(gzipped, "BLOCK_BYTES", 500)
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(11) + VOLUME.astype(">u2").tobytes()))
    return tmp_path / "a.gz"


def opened(path):
    return gzipped.stored_array(str(path), 11, VOLUME.shape, np.dtype(">u2"))


def test_planes_are_read_in_any_order(path):
    pixels = opened(path)
    for z in (5, 8, 0, 7, 3):
        np.testing.assert_array_equal(pixels[slice(z, z + 1), slice(0, 20), slice(0, 30)][0], VOLUME[z])


def test_a_large_file_is_unpacked_once_by_one_reader(path, tmp_path):
    image = make_image("0", opened(path), "ZYX")
    assert io.needs_staging(image, (4, 8, 8))
    staged = io.stage(image, str(tmp_path / "copy"), map=None)
    np.testing.assert_array_equal(load(staged.raster.pixels), VOLUME)


@pytest.mark.parametrize(
    "damage", [lambda whole: whole[:-200], lambda whole: whole[:-8] + bytes(4) + whole[-4:]]
)
def test_a_cut_or_a_wrong_checksum_is_an_error(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"a\.gz"):
        load(opened(path))
