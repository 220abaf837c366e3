"""PNG and JPEG."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, PngImagePlugin

from tests.io.helpers import convert, load, only, read, values
from tests.pictures import clean, noisy
from tiledenoise import io
from tiledenoise.io.formats import png
from tiledenoise.io.pixels import inflate


@pytest.mark.parametrize("banded", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_of_every_depth_and_colour_type(tmp_path, monkeypatch, samples, dtype, banded):
    if banded:
        monkeypatch.setattr(inflate, "STREAM_ABOVE", 3000)
        monkeypatch.setattr(png, "BLOCK_BYTES", 3000)
    image = (noisy((101, 80, samples), 2).squeeze() * (np.iinfo(dtype).max // 255)).astype(dtype)
    (tmp_path / "in.PNG").write_bytes(imagecodecs.png_encode(image))
    found = only(tmp_path / "in.PNG")
    assert (found.chunks[0] < 101) == banded
    assert found.raster.alpha == {2: (1,), 4: (3,)}.get(samples, ())
    convert(tmp_path / "in.PNG", tmp_path / "out.png")
    assert_array_equal(imagecodecs.imread(tmp_path / "out.png"), image)


def write_png(path, header, rows):
    parts = [(b"IHDR", struct.pack(">IIBBxxB", *header)), (b"IDAT", zlib.compress(rows)), (b"IEND", b"")]
    chunks = (struct.pack(">I", len(c)) + n + c + struct.pack(">I", zlib.crc32(n + c)) for n, c in parts)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    return path


def test_interlaced_and_four_bit_png(tmp_path, capfd):
    interlaced = write_png(tmp_path / "a.png", (2, 2, 8, 0, 1), bytes([0, 1, 0, 2, 0, 3, 4]))
    assert read(interlaced).tolist() == [[1, 2], [3, 4]]
    assert read(write_png(tmp_path / "b.png", (2, 1, 4, 0, 0), b"\0\x1f")).tolist() == [[17, 255]]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("banded", [False, True])
def test_one_wrong_byte_in_a_png_is_noticed(tmp_path, monkeypatch, banded):
    if banded:
        monkeypatch.setattr(inflate, "STREAM_ABOVE", 800)
    content = bytearray(imagecodecs.png_encode(values((60, 80)), level=0))
    content[2000] ^= 1
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(ValueError, match=r"bad\.png.*check"):
        read(tmp_path / "bad.png")


def test_a_png_header_that_claims_too_much(tmp_path):
    with pytest.raises(ValueError, match="too short to fill"):
        io.open_dataset(write_png(tmp_path / "in.png", (10**6, 10**6, 8, 0, 0), bytes(100)))


def test_transparency_by_key_and_by_palette(tmp_path):
    Image.fromarray(values((40, 50))).save(tmp_path / "grey.png", transparency=7)
    assert only(tmp_path / "grey.png").raster.nodata == 7
    colour = values((40, 50, 3))
    colour[:10] = 255, 0, 255
    Image.fromarray(colour).save(tmp_path / "key.png", transparency=(255, 0, 255))
    assert load(only(tmp_path / "key.png").raster.mask).sum() == 500
    Image.fromarray(colour).quantize().save(tmp_path / "palette.png", transparency=3)
    for name in ("grey.png", "key.png", "palette.png"):
        convert(tmp_path / name, tmp_path / "out.png")
        with Image.open(tmp_path / name) as before, Image.open(tmp_path / "out.png") as after:
            assert_array_equal(after.convert("RGBA"), before.convert("RGBA"))


def test_png_text_and_gamma_survive(tmp_path):
    info = PngImagePlugin.PngInfo()
    info.add_itxt("Title", "Zoë")
    info.add(b"gAMA", struct.pack(">I", 100_000))
    Image.fromarray(values((40, 50))).save(tmp_path / "in.png", pnginfo=info)
    convert(tmp_path / "in.png", tmp_path / "once.png")
    convert(tmp_path / "once.png", tmp_path / "twice.png")
    with Image.open(tmp_path / "twice.png") as picture:
        assert (picture.info["Title"], picture.info["gamma"]) == ("Zoë", 1)
        assert_array_equal(picture, values((40, 50)))
    assert (tmp_path / "twice.png").read_bytes().count(b"tiledenoise") == 1


def test_further_frames_are_not_dropped_silently(tmp_path):
    frames = [Image.fromarray(values((40, 50), seed=seed)) for seed in range(3)]
    frames[0].save(tmp_path / "in.png", save_all=True, append_images=frames[1:])
    assert "first of the 3" in convert(tmp_path / "in.png", tmp_path / "out.png")


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg_keeps_its_colours_and_exif(tmp_path, mode, progressive):
    exif = Image.Exif()
    exif[274], exif[271] = 8, "Maker"
    picture = Image.fromarray(clean((60, 80, 3)).astype(np.uint8)).convert(mode)
    picture.save(tmp_path / "in.JPEG", exif=exif, progressive=progressive, xmp=b"<x/>")
    convert(tmp_path / "in.JPEG", tmp_path / "out.jpg")
    with Image.open(tmp_path / "in.JPEG") as before, Image.open(tmp_path / "out.jpg") as after:
        assert_array_equal(read(tmp_path / "in.JPEG"), before)
        assert (after.mode, after.getexif(), after.info["xmp"]) == (mode, exif, b"<x/>")
        assert np.abs(np.asarray(after, int) - before).mean() < 2


@pytest.mark.parametrize("name", ["cut.png", "cut.jpg"])
@pytest.mark.parametrize("kept", [0.01, 0.6])
def test_truncation_is_found_on_opening(tmp_path, name, kept):
    path = tmp_path / name
    Image.fromarray(values((60, 80))).save(path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(ValueError, match=f"(?i){name}.*truncated"):
        io.open_dataset(path)


@pytest.mark.parametrize(
    ("shape", "dtype", "axes", "target", "message"),
    [
        ((9, 9), "float32", "YX", "out.png", "uint8, uint16 and not float32"),
        ((9, 9), "uint16", "YX", "out.jpg", "uint8 and not uint16"),
        ((5, 9, 9), "uint8", "ZYX", "out.png", "one plane"),
        ((9, 9, 5), "uint8", "YXS", "out.png", "5 samples"),
        ((9, 9, 4), "uint8", "YXS", "out.jpg", "4 samples"),
        ((1, 70_000), "uint8", "YX", "out.jpg", "pixels a side"),
        ((9, 9, 3), "uint8", "YXS", "out.mrc", "grey images"),
        ((9, 9), "uint8", "YX", "out.bmp", "cannot tell the format"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_writing(tmp_path, shape, dtype, axes, target, message):
    np.save(tmp_path / "in.npy", values(shape, dtype))
    with pytest.raises(ValueError, match=message):
        io.writer_for(tmp_path / target, io.open_dataset(tmp_path / "in.npy", axes=axes))
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]
