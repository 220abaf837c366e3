import gzip
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits

from tests.io.helpers import convert, load, only, read, values
from tiledenoise import io


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_type_is_read_and_written(tmp_path, dtype):
    fits.writeto(source := tmp_path / "a.fits", picture := values((9, 14), dtype))
    np.testing.assert_array_equal(read(source), picture, strict=True)
    np.save(tmp_path / "a.npy", picture)
    for origin in (source, tmp_path / "a.npy"):
        convert(origin, target := tmp_path / "b.fits")
        np.testing.assert_array_equal(fits.getdata(target, memmap=False), picture)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_only_the_science_extensions_change(tmp_path, suffix):
    science, errors = values((2, 12, 10), "f4"), values((12, 10), "f4", 1)
    table = fits.BinTableHDU.from_columns(
        [fits.Column("flux", "PE()", array=[[1.0], [2.0, 3.0]])], name="STARS"
    )
    units = [fits.ImageHDU(plane, name="SCI", ver=number + 1) for number, plane in enumerate(science)]
    units[1].header.update(CTYPE1="RA---TAN", CRVAL1=12.5, DATAMAX=1.0)
    others = [fits.ImageHDU(errors, name="ERR"), fits.ImageHDU(np.ones((12, 10), "i2"), name="DQ"), table]
    fits.HDUList([fits.PrimaryHDU(), *units, *others]).writeto(
        source := tmp_path / f"a{suffix}", checksum=True
    )

    dataset = io.open_dataset(source)
    assert [image.name for image in dataset.images] == ["SCI,1", "SCI,2"]
    np.testing.assert_array_equal(read(source, series="ERR"), errors)
    record = {"id": "1", "method": "nlm", "source": "it's & " * 40}
    io.writer_for(target := tmp_path / f"b{suffix}", dataset).finish(str(target), list(science + 1), record)

    assert io.read_record(target) == record
    with fits.open(target, checksum=True) as written:
        written.verify("exception")
        np.testing.assert_array_equal([written["SCI", 1].data, written["SCI", 2].data], science + 1)
        header = written["SCI", 2].header
        assert (header["CRVAL1"], "DATAMAX" in header, "tiledenoise" in header["HISTORY"][0]) == (
            12.5,
            False,
            True,
        )
    old, new = (
        (gzip.decompress if "gz" in suffix else bytes)(path.read_bytes()) for path in (source, target)
    )
    assert old[-6 * 2880 :] == new[-6 * 2880 :]


@pytest.mark.parametrize("dtype", [None, "float32", "uint16"])
def test_scaled_integers_keep_their_physical_values_and_their_blanks(tmp_path, dtype):
    unit = fits.PrimaryHDU(np.arange(60, dtype="i2").reshape(6, 10))
    unit.header.update(BSCALE=0.25, BZERO=100.0, BLANK=7)
    unit.writeto(source := tmp_path / "a.fits")
    assert only(source).raster.nodata == 7
    convert(source, target := tmp_path / "b.fits", dtype=dtype)
    np.testing.assert_array_equal(fits.getdata(target, memmap=False), fits.getdata(source, memmap=False))


def test_blank_is_shifted_with_unsigned_values(tmp_path):
    fits.writeto(source := tmp_path / "a.fits", values((4, 4), "u2"), fits.Header({"BLANK": -32768}))
    assert only(source).raster.nodata == 0


@pytest.mark.parametrize(("dtype", "kind"), [("u2", "RICE_1"), ("i4", "HCOMPRESS_1"), ("f4", "RICE_1")])
def test_compressed_tiles_are_read(tmp_path, dtype, kind):
    picture = values((40, 50), "u2").astype(dtype)
    unit = fits.CompImageHDU(
        picture, fits.PrimaryHDU(picture).header, compression_type=kind, tile_shape=(8, 50)
    )
    unit.writeto(source := tmp_path / "a.fits.fz")
    np.testing.assert_array_equal(read(source), fits.getdata(source))
    assert "without tile compression" in convert(source, tmp_path / "b.fits")
    with fits.open(tmp_path / "b.fits", memmap=False) as written:
        written.verify("exception")
        np.testing.assert_array_equal(written[1].data, fits.getdata(source))


def test_threads_do_not_disturb_each_others_tiles(tmp_path):
    picture = values((400, 300)).astype("i4")
    fits.CompImageHDU(picture, compression_type="HCOMPRESS_1").writeto(source := tmp_path / "a.fits")
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(list(pool.map(load, [only(source).raster.pixels] * 6)), [picture] * 6)


@pytest.mark.parametrize(
    ("shape", "cards", "axes", "mosaic"),
    [
        ((2, 5, 8, 8), {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}, "IZYX", False),
        ((4, 1, 8, 8), {"CTYPE3": "STOKES", "CTYPE4": "VRAD"}, "ZIYX", False),
        ((3, 8, 8), {}, "SYX", False),
        ((8, 8), {"BAYERPAT": "RGGB"}, "YX", True),
    ],
)
def test_the_header_tells_the_axes(tmp_path, shape, cards, axes, mosaic):
    fits.writeto(source := tmp_path / "a.fits", cube := values(shape, "i2"), fits.Header(cards))
    raster = only(source).raster
    assert (raster.axes, raster.mosaic) == (axes, mosaic)
    np.testing.assert_array_equal(load(raster.pixels), cube)


def test_a_file_cut_in_a_later_header_is_refused(tmp_path):
    units = [fits.PrimaryHDU(values((4, 4))), fits.ImageHDU(values((4, 4)))]
    fits.HDUList(units).writeto(source := tmp_path / "a.fits")
    source.write_bytes(source.read_bytes()[: 2 * 2880 + 500])
    with pytest.raises(ValueError, match="truncated"):
        io.open_dataset(source)


@pytest.mark.parametrize("target", ["b.fits", "b.tif"])
def test_a_card_that_breaks_the_standard(tmp_path, target):
    fits.writeto(source := tmp_path / "a.fits", picture := values((9, 14)), fits.Header({"TEMP": "123456"}))
    source.write_bytes(source.read_bytes().replace(b"'123456  '", b"-20.0 degC"))
    convert(source, tmp_path / target)
    np.testing.assert_array_equal(read(tmp_path / target), picture)
