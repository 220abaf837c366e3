"""JPEG 2000 and ENVI."""

import numpy as np
import pytest
import rasterio

from tests.io.helpers import convert, load, only, values
from tiledenoise import io

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 6e6)}
BANDS = values((5, 40, 50), "uint16")


def test_jpeg_2000_keeps_its_place(tmp_path):
    options = {"dtype": "uint16", "quality": 100, "reversible": True, **PLACE}
    with rasterio.open(source := tmp_path / "a.jp2", "w", "JP2OpenJPEG", 50, 40, 5, **options) as file:
        file.write(BANDS)
    convert(source, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as written:
        np.testing.assert_array_equal(written.read(), BANDS)
        assert (written.crs, written.transform) == tuple(PLACE.values())


@pytest.mark.parametrize(
    ("interleave", "order", "name", "given"),
    [
        ("bsq", (0, 1, 2), "a", "a"),
        ("bil", (1, 0, 2), "a.bil", "a.hdr"),
        ("bip", (1, 2, 0), "a.img", "a.img"),
    ],
)
def test_envi_keeps_its_place_and_its_wavelengths(tmp_path, interleave, order, name, given):
    (tmp_path / name).write_bytes(content := bytes(7) + BANDS.transpose(order).astype(">u2").tobytes())
    (tmp_path / "a.hdr").write_text(
        f"ENVI\nsamples = 50\nlines = 40\nbands = 5\ndata type = 12\ninterleave = {interleave}\n"
        "byte order = 1\nheader offset = 7\ndata ignore value = 0\n"
        "wavelength units = nm\nwavelength = {400,500,600,700,800}\n"
        "map info = {UTM, 1, 1, 500000, 6000000, 10, 10, 33, North, WGS-84}\n"
    )
    image = only(source := tmp_path / given)
    np.testing.assert_array_equal(load(image.raster.pixels), BANDS)
    convert(source, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as written:
        assert (written.crs, written.transform, written.nodata) == (*PLACE.values(), 0)
        assert (written.descriptions[1], written.tags(2)["wavelength"]) == ("500 nm", "500")

    (tmp_path / name).write_bytes(content[:-1])
    with pytest.raises(ValueError, match="truncated"):
        io.open_dataset(source)
