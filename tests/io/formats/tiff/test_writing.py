"""Layouts and compressions. interop/ opens the same results in the users' own programs."""

import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from tests.io.formats.tiff import files
from tests.io.helpers import convert, only, read, values
from tiledenoise import io

RGB = (150, 270, 3)


def first_page(path):
    with tifffile.TiffFile(path) as tiff:
        return tiff.pages.first


@pytest.mark.parametrize("tile", [None, (64, 64)])
@pytest.mark.parametrize(("compression", "code"), [("none", 1), ("deflate", 8), ("zstd", 50000), ("lzw", 5)])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((2, 600, 530), "uint16"), (RGB, "uint8"), ((70, 90), "float32")]
)
def test_lossless_compressions(tmp_path, shape, dtype, compression, code, tile):
    tifffile.imwrite(tmp_path / "in.tif", values(shape, dtype), tile=tile)
    convert(tmp_path / "in.tif", tmp_path / "out.tif", compression=compression)
    page = first_page(tmp_path / "out.tif")
    assert (page.compression, page.is_tiled) == (code, bool(tile))
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), values(shape, dtype))


@pytest.mark.parametrize(
    ("target", "compression"),
    [
        ("out.tif", "jpeg"),
        ("out.tif", "webp"),
        ("out.ome.tif", "jpeg"),
        ("out.svs", "jpeg"),
        ("out.jpg", None),
    ],
)
def test_quality_trades_size_for_error(tmp_path, target, compression):
    image, sizes, errors = files.picture(RGB), [], []
    np.save(tmp_path / "in.npy", image)
    for quality in (30, 95):
        convert(tmp_path / "in.npy", tmp_path / target, compression=compression, quality=quality)
        sizes.append((tmp_path / target).stat().st_size)
        errors.append(np.abs(read(tmp_path / target) - image.astype(float)).mean())
    assert sizes[0] < sizes[1] / 2
    assert errors[1] < min(errors[0], 2)


@pytest.mark.parametrize(
    ("shape", "dtype", "target", "options", "message"),
    [
        ((40, 50), "uint16", "out.tif", {"compression": "jpeg"}, "holds uint8 and not uint16"),
        ((40, 50), "uint8", "out.tif", {"compression": "webp"}, "only RGB"),
        ((40, 50, 4), "uint8", "out.tif", {"compression": "jpeg"}, "alpha"),
        ((40, 50), "uint8", "out.tif", {"quality": 80}, "no quality"),
        ((40, 50), "uint8", "out.png", {"compression": "lzw"}, "choose from deflate, none"),
        ((40, 50), "uint8", "out.svs", {}, "holds RGB of uint8"),
        ((2, 40, 50, 3), "uint8", "out.svs", {}, "one plane"),
    ],
)
def test_what_a_codec_or_slide_cannot_hold_is_refused(tmp_path, shape, dtype, target, options, message):
    tifffile.imwrite(tmp_path / "in.tif", values(shape, dtype))
    with pytest.raises(ValueError, match=message):
        io.writer_for(tmp_path / target, io.open_dataset(tmp_path / "in.tif"), **options)


def test_an_uncompressed_png(tmp_path):
    np.save(tmp_path / "in.npy", np.zeros(RGB, np.uint8))
    convert(tmp_path / "in.npy", tmp_path / "out.png", compression="none")
    assert (tmp_path / "out.png").stat().st_size > np.prod(RGB)
    with Image.open(tmp_path / "out.png") as picture:
        assert not np.asarray(picture).any()


def test_deflated_strips_have_no_predictor_since_imagej_ignores_it(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", values((70, 90), "uint16"), compression="lzw", predictor=True)
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    assert first_page(tmp_path / "out.tif").predictor == 1


def test_a_plain_stack_past_4_gb_gets_imagej_s_layout(tmp_path, monkeypatch):
    monkeypatch.setattr("tiledenoise.io.formats.tiff.write._CLASSIC_BYTES", 1000)
    stack, options = files.picture((5, 40, 50), "uint16"), {"resolution": (2e4, 2e4), "resolutionunit": 3}
    tifffile.imwrite(tmp_path / "in.tif", stack, metadata=None, description="run 7", bigtiff=True, **options)
    assert ".btf" in convert(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.imagej_metadata["Info"]) == (False, 1, "run 7")
        assert_array_equal(tiff.asarray(), stack)
    assert only(tmp_path / "out.tif").meta.steps["X"][:2] == (0.5, "micrometer")
    for target, chosen in (("out.btf", {}), ("zstd.tif", {"compression": "zstd"})):
        convert(tmp_path / "in.tif", tmp_path / target, **chosen)
        with tifffile.TiffFile(tmp_path / target) as tiff:
            assert (tiff.is_bigtiff, len(tiff.pages)) == (True, 5)


def test_ome_xml_is_utf_8_with_no_character_references(tmp_path):
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["ядро", "two&#10;lines"]}}
    tifffile.imwrite(tmp_path / "in.ome.tif", values((2, 40, 50)), metadata=metadata)
    xml = tifffile.tiffcomment(tmp_path / "in.ome.tif").replace("&amp;#10;", "&#10;")
    tifffile.tiffcomment(tmp_path / "in.ome.tif", xml.encode())
    convert(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif")
    xml = tifffile.tiffcomment(tmp_path / "out.ome.tif")
    assert "&#" not in xml
    assert 'Name="ядро"' in xml and 'Name="two lines"' in xml


@pytest.mark.parametrize("target", ["out.svs", "out.tif"])
def test_a_slide_stays_a_slide_without_its_label(tmp_path, target):
    files.slide(tmp_path / "in.svs")
    notes = convert(tmp_path / "in.svs", tmp_path / target)
    assert "can name a patient: Thumbnail, Label, Macro" in notes
    assert "--compression jpeg avoids that" in notes
    with tifffile.TiffFile(tmp_path / target) as tiff:
        assert [(each.name, len(each.levels)) for each in tiff.series] == [("Baseline", 3), ("Thumbnail", 1)]
        assert "|AppMag = 20|MPP = 0.4990|" in tiff.pages.first.description
        assert_array_equal(tiff.asarray(), tifffile.imread(tmp_path / "in.svs"))


@pytest.mark.parametrize("quality", [50, 70, 95])
def test_a_jpeg_slide_stays_within_twice_its_size(tmp_path, quality):
    files.slide(tmp_path / "in.svs", quality)
    notes = convert(tmp_path / "in.svs", tmp_path / "out.svs", compression="jpeg")
    assert 0.7 < (tmp_path / "out.svs").stat().st_size / (tmp_path / "in.svs").stat().st_size < 2
    assert "--quality" in notes and "lossless" not in notes


def test_a_slide_s_scale_crosses_ome_tiff_and_its_patient_does_not(tmp_path):
    ome_types = pytest.importorskip("ome_types")
    files.slide(tmp_path / "in.svs")
    convert(tmp_path / "in.svs", tmp_path / "between.ome.tif")
    xml = tifffile.tiffcomment(tmp_path / "between.ome.tif")
    assert ome_types.from_xml(xml, validate=True).instruments[0].objectives[0].nominal_magnification == 20
    assert "StripeWidth" in xml and "Other" not in xml
    convert(tmp_path / "between.ome.tif", tmp_path / "out.svs", pyramid=False)
    with tifffile.TiffFile(tmp_path / "out.svs") as tiff:
        assert tiff.pages.first.description.endswith("|AppMag = 20|MPP = 0.499")
        assert [page.shape[:2] for page in tiff.pages] == [(700, 1100), (175, 275)]


@pytest.mark.parametrize("target", ["out.tif", "out.ome.tif"])
@pytest.mark.parametrize("compression", ["none", "deflate"])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_a_tiled_map_is_a_cog(tmp_path, interleave, compression, target):
    rasterio = pytest.importorskip("rasterio")
    bands = files.picture((3, 1030, 512))
    files.geotiff(tmp_path / "in.tif", bands, masked=True, tiled=True, interleave=interleave)
    convert(tmp_path / "in.tif", tmp_path / target, compression=compression)
    with tifffile.TiffFile(tmp_path / target) as tiff:
        starts = [level.keyframe.dataoffsets[0] for level in tiff.series[0].levels]
        assert len(starts) == 3 and starts == sorted(starts, reverse=True)
        assert max(page.offset for page in tiff.pages) < starts[-1]
    with rasterio.open(tmp_path / "in.tif") as before, rasterio.open(tmp_path / target) as after:
        assert after.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert_array_equal(after.read(), bands)
        assert_array_equal(after.read_masks(), before.read_masks())


@pytest.mark.parametrize("byteorder", "<>")
def test_iptc_keeps_its_bytes_in_tiff_and_jpeg(tmp_path, byteorder):
    block = b"\x1c\x02\x05\x00\x09Test ramp\0\0"
    tags = [(33723, "I", 4, struct.unpack(f"{byteorder}4I", block))]
    tifffile.imwrite(tmp_path / "in.tif", values((40, 50)), byteorder=byteorder, extratags=tags)
    convert(tmp_path / "in.tif", tmp_path / "between.jpg")
    for source in ("in.tif", "between.jpg"):
        convert(tmp_path / source, tmp_path / "out.tif")
        assert block in (tmp_path / "out.tif").read_bytes()


def test_ome_xml_holds_an_instrument_s_metadata(tmp_path):
    ome_types = pytest.importorskip("ome_types")
    np.save(tmp_path / "in.npy", values((40, 50)))
    dataset, facts = io.open_dataset(tmp_path / "in.npy"), {"position": {"X": -1.5, "Y": 20.0}}
    facts |= {"vendor": {"CZI": "<a>&#1; ]]></a>"}, "magnification": 63.0}
    image = replace(dataset.images[0], meta=replace(dataset.images[0].meta, **facts))
    writer = io.writer_for(tmp_path / "out.tif", replace(dataset, images=(image,)))
    writer.finish(str(tmp_path / "out.tif"), [values((40, 50))], {})
    ome_types.from_xml(tifffile.tiffcomment(tmp_path / "out.tif"), validate=True)
    assert {key: getattr(only(tmp_path / "out.tif").meta, key) for key in facts} == facts


def test_strips_of_2_to_4_gb_are_left_uncompressed(tmp_path, monkeypatch):
    monkeypatch.setattr("tiledenoise.io.formats.tiff.write._CLASSIC_BYTES", 10_000)
    tifffile.imwrite(tmp_path / "in.tif", values((70, 90)))
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    assert first_page(tmp_path / "out.tif").compression == 1
