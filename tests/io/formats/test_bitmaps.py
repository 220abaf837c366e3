import numpy as np
import pytest
from PIL import Image

from tests.io.helpers import only, read, values
from tiledenoise import io


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.bmp", "L"), ("a.bmp", "RGB"), ("a.bmp", "P"), ("a.webp", "RGB"), ("a.webp", "RGBA")],
)
def test_pixels_are_those_that_pillow_shows(tmp_path, name, mode):
    picture = Image.fromarray(values((21, 33, 4 if mode == "RGBA" else 3))).convert(mode)
    picture.save(path := tmp_path / name, lossless=True, exact=True)
    np.testing.assert_array_equal(read(path), picture.convert("RGB") if mode == "P" else picture)
    assert only(path).raster.alpha == ((3,) if mode == "RGBA" else ())

    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        io.open_dataset(path)
