"""ImageJ hyperstacks and OME-TIFF."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from tests.io.helpers import RECORD, convert, load, only, read, values
from tiledenoise import io

ome_types = pytest.importorskip("ome_types")

STACK = values((2, 5, 3, 40, 50), "uint16")
RAMP = np.arange(256, dtype=np.uint8)
OME = {
    "axes": "TZCYX",
    "Name": "cells <1> & µ",
    "PhysicalSizeX": 0.1,
    "PhysicalSizeY": 0.1,
    "PhysicalSizeZ": 500.0,
    "PhysicalSizeZUnit": "nm",
    "TimeIncrement": 2.5,
    "Channel": {"Name": ["DAPI", "α-tubulin", "a<b"], "Color": [65535, 16711935, -16776961]},  # noqa: RUF001
    "Plane": {"ExposureTime": list(range(30))},
}


def described(path):
    return ome_types.from_xml(tifffile.tiffcomment(path), validate=True)


@pytest.fixture
def hyperstack(tmp_path):
    metadata = {
        "axes": "TZCYX",
        "unit": "\\u00B5m",
        "spacing": 0.5,
        "finterval": 2.5,
        "mode": "composite",
        "Info": "Objective = 63×",  # noqa: RUF001
        "Labels": ["DAPI", "GFP", "RFP"] * 10,
        "Ranges": (0.0, 100.0, 5.0, 200.0, 9.0, 300.0),
        "LUTs": [np.outer(colour, RAMP).astype(np.uint8) for colour in np.eye(3)[::-1]],
    }
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, STACK, imagej=True, byteorder=">", resolution=(10, 10), metadata=metadata)
    return path


def test_imagej_stays_imagej(hyperstack, tmp_path):
    assert only(hyperstack).raster.spacing == pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1})
    convert(hyperstack, tmp_path / "out.tif")
    with tifffile.TiffFile(hyperstack) as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages.first.resolution == (10, 10)
        assert after.series[0].axes == "TZCYX"
    assert_array_equal(tifffile.memmap(tmp_path / "out.tif", mode="r"), STACK)


@pytest.mark.filterwarnings("error")
def test_an_imagej_stack_past_4_gb_has_one_directory(hyperstack, tmp_path, monkeypatch):
    monkeypatch.setattr("tiledenoise.io.formats.tiff.write._CLASSIC_BYTES", 1000)
    convert(hyperstack, tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert len(tiff.pages) == 1
        assert_array_equal(tiff.asarray(), STACK)
    assert_array_equal(read(tmp_path / "out.tif"), STACK)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((40, 50), "float32", {}),
        ((4, 40, 50, 3), "uint8", {"metadata": {"axes": "ZYXS"}}),
        ((4, 40, 50), "uint8", {"metadata": {"axes": "TYX"}, "colormap": values((3, 256), "uint16")}),
        ((4, 40, 50), "uint16", {"metadata": {"axes": "ZYX"}, "compression": "zlib"}),
        ((4, 40, 50), "uint8", {"metadata": {"axes": "ZYX"}, "photometric": "miniswhite"}),
    ],
)
def test_other_imagej_files(tmp_path, shape, dtype, options):
    tifffile.imwrite(tmp_path / "in.tif", values(shape, dtype), imagej=True, **options)
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "in.tif") as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        assert after.is_imagej
        assert after.series[0].axes == before.series[0].axes
        assert after.pages.first.photometric == before.pages.first.photometric
        assert_array_equal(after.pages.first.colormap, before.pages.first.colormap)
        assert_array_equal(after.asarray(), values(shape, dtype))


@pytest.mark.parametrize(("target", "dtype"), [("out.ome.tif", None), ("out.tif", "float64")])
def test_imagej_to_ome(hyperstack, tmp_path, target, dtype):
    convert(hyperstack, tmp_path / target, dtype=dtype)
    pixels = described(tmp_path / target).images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_z, pixels.time_increment) == (0.1, 0.5, 2.5)
    assert pixels.physical_size_z_unit.value == "µm"
    channels = [(channel.name, channel.color.as_rgb_tuple()) for channel in pixels.channels]
    assert channels == [("DAPI", (0, 0, 255)), ("GFP", (0, 255, 0)), ("RFP", (255, 0, 0))]
    assert_array_equal(tifffile.imread(tmp_path / target), STACK)


@pytest.mark.parametrize("target", ["out.ome.tif", "out.tif"])
def test_ome_stays_ome(tmp_path, target):
    tifffile.imwrite(tmp_path / "in.ome.tif", STACK, metadata=OME, byteorder=">")
    assert only(tmp_path / "in.ome.tif").raster.spacing == pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1})
    convert(tmp_path / "in.ome.tif", tmp_path / target)
    before, after = described(tmp_path / "in.ome.tif"), described(tmp_path / target)
    layout = {"tiff_data_blocks", "big_endian", "interleaved"}
    assert after.images[0].pixels.model_dump(exclude=layout) == before.images[0].pixels.model_dump(
        exclude=layout
    )
    assert after.images[0].name == OME["Name"]
    assert RECORD["id"] in after.structured_annotations.comment_annotations[0].value
    assert after.uuid != before.uuid
    assert_array_equal(tifffile.imread(tmp_path / target), STACK)


def test_ome_metadata_survives_ome_zarr(tmp_path):
    tifffile.imwrite(tmp_path / "in.ome.tif", STACK, metadata=OME)
    convert(tmp_path / "in.ome.tif", tmp_path / "between.ome.zarr")
    convert(tmp_path / "between.ome.zarr", tmp_path / "out.tif")
    before, after = only(tmp_path / "in.ome.tif"), only(tmp_path / "out.tif")
    assert (after.meta.steps, after.meta.channels) == (before.meta.steps, before.meta.channels)
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), STACK.swapaxes(1, 2))


def test_axes_override_the_ome_xml(tmp_path):
    tifffile.imwrite(tmp_path / "in.ome.tif", STACK, metadata=OME)
    convert(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif", axes="ZTCYX")
    pixels = described(tmp_path / "out.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.size_t, pixels.physical_size_x, pixels.physical_size_z) == (2, 5, 0.1, None)
    assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif"), STACK)


def test_several_series_each_with_a_pyramid(tmp_path):
    images = [values((2, 1100, 600)), values((70, 1030, 3), "uint16"), values((3, 30, 40)), STACK]
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        tiff.write(images[0], metadata={"axes": "CYX"}, tile=(256, 256), compression="zlib")
        tiff.write(images[1], photometric="rgb")
        tiff.write(images[2], photometric="rgb", planarconfig="separate")
        tiff.write(images[3], metadata=OME)
    convert(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif")
    assert len(described(tmp_path / "out.ome.tif").images) == 4
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as tiff:
        assert [len(series.levels) for series in tiff.series] == [3, 3, 1, 1]
        for series, image in zip(tiff.series, images, strict=True):
            assert_array_equal(series.asarray(), image)
        half = images[0].reshape(2, 550, 2, 300, 2).mean(axis=(2, 4))
        assert_array_equal(tiff.series[0].levels[1].asarray(), np.rint(half))
    for found, image in zip(io.open_dataset(tmp_path / "out.ome.tif").images, images, strict=True):
        assert_array_equal(load(found.raster.pixels), image)
    convert(tmp_path / "in.ome.tif", tmp_path / "last.ome.tif", series=3)
    assert [image.name for image in described(tmp_path / "last.ome.tif").images] == [OME["Name"]]


def write_set(folder, volume, companion):
    """One file per slice, with the XML in each or in a companion file."""
    head = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    data = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(len(volume))
    )
    sizes = f'SizeX="50" SizeY="40" SizeZ="{len(volume)}" SizeC="1" SizeT="1"'
    body = f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" {sizes}>{data}'
    body += "</Pixels></Image></OME>"
    (folder / "set.companion.ome").write_text(head.format("c") + body)
    pointer = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:c"/></OME>'
    for z, plane in enumerate(volume):
        xml = head.format(z) + (pointer if companion else body)
        tifffile.imwrite(folder / f"z{z}.ome.tif", plane, description=xml, metadata=None, compression="png")


@pytest.mark.parametrize("companion", [False, True])
def test_one_image_over_several_files(tmp_path, monkeypatch, companion):
    monkeypatch.setattr("tiledenoise.io.formats.tiff.files._MOST_OPEN", 2)
    volume = values((4, 40, 50))
    write_set(tmp_path, volume, companion)
    assert len(io.open_dataset(tmp_path / "z2.ome.tif").files) == 4 + companion
    for source in (tmp_path / "z2.ome.tif", tmp_path, tmp_path / "set.companion.ome"):
        assert_array_equal(read(source), volume)
    (tmp_path / "z1.ome.tif").unlink()
    with pytest.raises(FileNotFoundError, match=r"z1\.ome\.tif is missing"):
        io.open_dataset(tmp_path / "z2.ome.tif")


def test_a_renamed_file_is_still_its_own(tmp_path):
    write_set(tmp_path, values((3, 40, 50)), companion=False)
    assert_array_equal(read((tmp_path / "z1.ome.tif").rename(tmp_path / "new.tif")), values((3, 40, 50)))


def test_planes_that_were_never_acquired_are_reported(tmp_path):
    path = tmp_path / "in.ome.tif"
    tifffile.imwrite(path, values((5, 40, 50)), metadata={"axes": "TYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="5"', 'SizeT="7"'))
    assert "2 planes" in io.open_dataset(path).notes[0]
    assert_array_equal(read(path), np.pad(values((5, 40, 50)), [(0, 2), (0, 0), (0, 0)]))


def test_extra_ome_dimensions_survive(tmp_path):
    image = values((3, 5, 40, 50))
    tifffile.imwrite(tmp_path / "in.ome.tif", image, metadata={"axes": "AZYX"})
    convert(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif")
    assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif"), tifffile.imread(tmp_path / "in.ome.tif"))


def test_what_ome_cannot_hold_is_refused(tmp_path):
    np.save(tmp_path / "in.npy", values((40, 50), "int64"))
    with pytest.raises(ValueError, match="OME-TIFF cannot hold int64"):
        convert(tmp_path / "in.npy", tmp_path / "out.ome.tif")
    assert not (tmp_path / "out.ome.tif").exists()


def test_an_imagej_unit_is_escaped_once(tmp_path):
    source, target = tmp_path / "in.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, values((20, 30)), imagej=True, resolution=(2, 2), metadata={"unit": "@@@@@@m"})
    source.write_bytes(source.read_bytes().replace(b"@@@@@@", rb"\u00B5"))
    convert(source, target)
    assert rb"unit=\u00b5m" in target.read_bytes().lower()
    assert only(target).meta.steps["X"][:2] == (0.5, "micrometer")
