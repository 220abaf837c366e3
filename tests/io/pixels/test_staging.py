"""How often stored blocks are decoded, and the copies that keep that low."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import tiledenoise as td
from tests.io.helpers import load, only, values
from tests.pictures import noisy
from tiledenoise import io
from tiledenoise.io.formats.tiff.pages import Page
from tiledenoise.io.pixels import cache, staging


@pytest.fixture
def decodes(monkeypatch):
    counts, decode = Counter(), Page.decode

    def counted(self, index):
        counts[self.number, index] += 1
        return decode(self, index)

    monkeypatch.setattr(Page, "decode", counted)
    return counts


@pytest.fixture
def small_cache(monkeypatch):
    monkeypatch.setattr(cache, "CACHE_BYTES", 150_000)
    monkeypatch.setattr(cache.decoded, "capacity", 150_000)
    monkeypatch.setattr(staging, "BLOCK_BYTES", 50_000)
    cache.decoded.clear()


@pytest.mark.parametrize(
    ("layout", "staged"),
    [({"tile": (32, 32)}, False), ({"rowsperstrip": 8}, True), ({"rowsperstrip": 512}, True)],
)
def test_no_block_is_decoded_more_than_about_twice(tmp_path, small_cache, decodes, layout, staged):
    image = noisy((512, 1536)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", image, compression="zlib", **layout)
    assert io.needs_staging(only(tmp_path / "in.tif"), (128, 128)) == staged
    td.denoise_file(tmp_path / "in.tif", tmp_path / "out.npy", sigma=15, tile=128, workers=1)
    assert np.mean(list(decodes.values())) <= (
        1 if staged else 2.2
    )  # once to survey so small an image, once to filter
    assert_array_equal(np.load(tmp_path / "out.npy"), td.denoise(image, sigma=15))


@pytest.mark.parametrize(
    ("shape", "chunks", "tile", "staged"),
    [
        ((32000, 32000), (256, 256), (2048, 2048), False),
        ((32000, 32000), (1024, 1024), (2048, 2048), False),
        ((32000, 32000), (2048, 2048), (2048, 2048), True),
        ((20000, 20000), (16, 20000), (2048, 2048), True),
        ((4000, 4000), (4000, 4000), (2048, 2048), False),
        ((500, 2048, 2048), (1, 2048, 2048), (1, 2048, 2048), False),
        ((500, 2048, 2048), (1, 2048, 2048), (128, 128, 256), True),
        ((500, 2048, 2048), (64, 64, 64), (128, 128, 256), False),
    ],
)
def test_only_awkward_layouts_are_staged(tmp_path, shape, chunks, tile, staged):
    zarr.create_array(tmp_path / "in.zarr", shape=shape, chunks=chunks, dtype="uint16")
    assert io.needs_staging(only(tmp_path / "in.zarr"), tile) == staged


def test_a_whole_copy_is_used_again(tmp_path, small_cache, decodes):
    tifffile.imwrite(tmp_path / "in.tif", values((7, 300, 700)), compression="lzw", rowsperstrip=13)
    images = [only(tmp_path / "in.tif") for _ in range(2)]
    decodes.clear()  # Opening reads a few planes, to check the guess at the axes.
    for image in images:
        staged = io.stage(image, str(tmp_path / "copy"))
        assert_array_equal(load(staged.raster.pixels), values((7, 300, 700)))
    assert set(decodes.values()) == {1}


def test_threads_that_need_one_block_decode_it_once(tmp_path, decodes):
    tifffile.imwrite(tmp_path / "in.tif", values((500, 500)), compression="lzw", rowsperstrip=500)
    pixels = only(tmp_path / "in.tif").raster.pixels
    with ThreadPoolExecutor(8) as pool:
        rows = list(pool.map(lambda y: pixels[np.s_[y : y + 1, 0:500]], range(500)))
    assert_array_equal(np.concatenate(rows), values((500, 500)))
    assert decodes.total() == 1


def test_the_cache_keeps_within_its_capacity():
    store, made = cache.Cache(10, len), []
    for key in "abacab":
        store.get(key, lambda key=key: made.append(key) or key * 4)
    assert made == ["a", "b", "c", "b"]


def test_the_fingerprint_follows_every_file(tmp_path):
    for z in range(3):
        tifffile.imwrite(tmp_path / f"{z}.tif", values((9, 9)))
    before = io.fingerprint(io.open_dataset(tmp_path))
    assert io.fingerprint(io.open_dataset(tmp_path)) == before
    tifffile.imwrite(tmp_path / "2.tif", values((9, 9)), description="changed")
    assert io.fingerprint(io.open_dataset(tmp_path)) != before
