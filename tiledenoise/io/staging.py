"""A copy in small chunks of a source whose own blocks would be decoded again for tile after tile."""

import math
from collections.abc import Sequence
from dataclasses import replace

from tiledenoise.io import cache, storage
from tiledenoise.io.dataset import Image
from tiledenoise.io.regions import BLOCK_BYTES, Map, grown
from tiledenoise.io.sources import Pixels, chunks_of
from tiledenoise.io.streaming import copy
from tiledenoise.io.zarr.array import ChunkArray, chunk_shape, scratch_array
from tiledenoise.tiling.raster import Source


def _decodes(source: Source, axes: str, tile: Sequence[int]) -> float:
    """About how often each chunk is decoded when tiles with halos are read in row-major order."""
    shape, itemsize = source.shape, source.dtype.itemsize
    reach, repeats = [], []
    for axis, length, chunk, edge in zip(axes, shape, chunks_of(source), tile, strict=True):
        halo = axis in "ZYX" and chunk > 1
        spanned = -(-edge // chunk) + (0 if not halo else 2 if edge >= chunk else 0.5)
        reach.append(min(length, spanned * chunk))
        repeats.append(max(1.0, reach[-1] / min(edge, length)))
    # Moving along an axis repeats nothing if the cache holds what all the later axes span.
    for axis in reversed(range(len(shape))):
        if math.prod(reach) * itemsize > cache.CACHE_BYTES:
            return math.prod(repeats[: axis + 1])
        reach[axis] = shape[axis]
    return 1.0


def needs_staging(image: Image, tile: Sequence[int]) -> bool:
    """Whether reading `image` in tiles of this shape would decode its blocks more than about twice."""
    pixels = image.raster.pixels
    too_large = math.prod(image.chunks) * pixels.dtype.itemsize > cache.CACHE_BYTES
    return too_large or _decodes(pixels, image.raster.axes, tile) > 2.3


def stage(image: Image, folder: str, map: Map = map) -> Image:
    """The same image, read from a copy in `folder`. A whole copy that is already there is used as it is."""
    raster = image.raster
    pixels = _staged(raster.pixels, raster.axes, storage.join(storage.locate(folder), "pixels"), map)
    return replace(image.with_raster(pixels=pixels), chunks=pixels.chunks)


def _staged(source: Source, axes: str, path: str, map: Map) -> ChunkArray:
    shape, samples = source.shape, 2 * BLOCK_BYTES // source.dtype.itemsize
    bands = source.bands() if isinstance(source, Pixels) else None
    block = grown([1] * len(shape) if bands else chunks_of(source), shape, samples)
    # Chunks of the copy divide the blocks that are read, so that no two tasks share one.
    ideal = chunk_shape(shape, axes.replace("Z", "z"))
    grain = [_part(b, n, edge) for b, n, edge in zip(block, shape, ideal, strict=True)]
    array = scratch_array(path, shape, source.dtype, axes, grain)
    if not storage.exists(storage.join(path, "zarr.json")):
        for region, values in bands or ():
            array[region] = values
        if not bands:
            copy(source, array, map, block)
        array.describe({}, None)
    return array


def _part(block: int, length: int, ideal: int) -> int:
    if block >= length:
        return ideal
    return min((n for n in range(ideal // 2 + 1, 2 * ideal + 1) if block % n == 0), default=block)
