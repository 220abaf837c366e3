"""The TIFF files of instruments, and of programs that write a frame at a time."""

import os

import pytest
import tifffile
from numpy.testing import assert_array_equal

from tests.io.formats.tiff import files
from tests.io.helpers import convert, only, read, values
from tiledenoise import io


@pytest.mark.parametrize(
    ("pages", "settings", "sizes"),
    [
        (10, "1000", {"T": 5, "C": 2}),
        (11, "1000", {"T": 5, "C": 2}),
        (10, "Inf", {"T": 5, "C": 2}),
        (12, "2\nSI.hStackManager.numSlices = 3", {"Z": 3, "T": 2, "C": 2}),
        (10, "2\nSI.hStackManager.numSlices = 3", {"T": 5, "C": 2}),
        (12, "2\nSI.hStackManager.numSlices = 1", {"T": 6, "C": 2}),
        (6, "4\nSI.hStackManager.numSlices = 3\nSI.hScan2D.logAverageFactor = 4", {"Z": 3, "C": 2}),
        (12, "1\nSI.hFastZ.enable = true\nSI.hStackManager.numSlices = 3", {"T": 2, "Z": 3, "C": 2}),
    ],
)
def test_scanimage_has_the_frames_that_were_taken(tmp_path, pages, settings, sizes):
    planes = files.scanimage(tmp_path / "in.tif", pages, files.SETTINGS + settings)
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    for name in ("in.tif", "out.tif"):
        assert list(only(tmp_path / name).sizes.items()) == [*sizes.items(), ("Y", 32), ("X", 40)]
        assert_array_equal(read(tmp_path / name).reshape(-1, 32, 40), planes[: pages // 2 * 2])


def test_scanimage_keeps_its_settings_and_time_stamps(tmp_path):
    planes = files.scanimage(tmp_path / "in.tif")
    assert "stopped after 5 of its 1000 frames" in convert(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.scanimage_metadata["FrameData"]["SI.hRoiManager.scanFrameRate"] == 20
        assert tiff.scanimage_metadata["RoiGroups"] == 1
        assert_array_equal(tiff.asarray(), planes.reshape(5, 2, 32, 40))
        assert tiff.pages[9].aspage().description == "frameNumbers = 5"
    convert(tmp_path / "in.tif", tmp_path / "out.ome.tif")
    meta = only(tmp_path / "out.ome.tif").meta
    assert (meta.steps["T"].size, meta.vendor["ScanImage"]) == (0.05, files.SETTINGS + "1000")


@pytest.mark.parametrize("cut", [100, 2600, 2900])
def test_scanimage_that_was_killed_within_a_page(tmp_path, cut):
    planes = files.scanimage(tmp_path / "in.tif")
    os.truncate(tmp_path / "in.tif", (tmp_path / "in.tif").stat().st_size - cut)
    assert_array_equal(read(tmp_path / "in.tif"), planes[:8].reshape(4, 2, 32, 40))
    assert "within a frame" in convert(tmp_path / "in.tif", tmp_path / "out.tif")


def test_old_scanimage_has_its_settings_in_each_description(tmp_path):
    planes, text = (
        values((8, 32, 40), "uint16"),
        "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfFrames=9",
    )
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for plane in planes:
            tiff.write(plane, description=text, metadata=None)
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    assert_array_equal(read(tmp_path / "out.tif"), planes.reshape(4, 2, 32, 40))
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.pages.first.description) == (False, 8, text)


@pytest.mark.parametrize("target", ["out.tif", "out.ome.tif"])
def test_qptiff_channels_are_named_after_their_markers(tmp_path, target):
    files.qptiff(tmp_path / "in.qptiff")
    convert(tmp_path / "in.qptiff", tmp_path / target)
    meta = only(tmp_path / target).meta
    assert [channel.name for channel in meta.channels] == files.MARKERS
    assert [channel.color for channel in meta.channels] == ["0000FF", "00FF00", "FF0000"]
    assert (meta.magnification, meta.steps["X"].size) == (20, pytest.approx(0.5))
    content = (tmp_path / target).read_bytes()
    assert b"Opal 520" in content and b"secret" not in content


def test_appended_frames_are_one_stack(tmp_path):
    files.appended(tmp_path / "in.tif")
    convert(tmp_path / "in.tif", tmp_path / "out.tif", axes="TYX")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.series[0].axes, tiff.shaped_metadata[0]["exposure"]) == ("TYX", 0.5)
        assert tiff.shaped_metadata[0]["frame"] == list(range(6))
        assert_array_equal(tiff.asarray(), files.picture((6, 40, 50), "uint16"))


@pytest.mark.parametrize(("axes", "shape"), [("YXS", (40, 50, 3)), ("CYX", (2, 40, 50))])
def test_appended_frames_with_colours_or_channels(tmp_path, axes, shape):
    for frame in values((5, *shape)):
        tifffile.imwrite(tmp_path / "in.tif", frame, append=True, metadata={"axes": axes})
    assert_array_equal(read(tmp_path / "in.tif", axes=f"T{axes}"), values((5, *shape)))


def test_appended_batches_with_a_short_last_one(tmp_path):
    movie = values((12, 40, 50), "uint16")
    for start in range(0, 12, 5):
        tifffile.imwrite(tmp_path / "in.tif", movie[start : start + 5], append=True)
    assert_array_equal(read(tmp_path / "in.tif", axes="TYX"), movie)


def test_images_with_names_stay_apart(tmp_path):
    for name in ("dark", "flat"):
        tifffile.imwrite(tmp_path / "in.tif", values((40, 50)), append=True, metadata={"name": name})
    assert len(io.open_dataset(tmp_path / "in.tif").images) == 2


def test_a_colour_mosaic_keeps_its_tags(tmp_path):
    files.raw(tmp_path / "in.tif", 2)
    assert only(tmp_path / "in.tif").raster.mosaic
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    assert only(tmp_path / "out.tif").raster.mosaic
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        kept = [tiff.pages.first.tags[code].value for code in (262, 271, 33422, 50714, 50728)]
        assert kept == [32803, "Maker", b"\0\1\1\2", 64, (1, 2, 1, 1, 2, 3)]
        assert_array_equal(tiff.asarray(), files.picture((48, 60), "uint16"))


def test_a_larger_mosaic_is_refused(tmp_path):
    files.raw(tmp_path / "in.tif", 6)
    with pytest.raises(ValueError, match="mosaic of 6x6"):
        io.open_dataset(tmp_path / "in.tif")
