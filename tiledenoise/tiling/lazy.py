"""A dask array in, and a dask array out."""

import functools
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledenoise.methods.base import LEVELS, Triple
from tiledenoise.tiling import survey
from tiledenoise.tiling.overlap import map_tiles, spans
from tiledenoise.tiling.plan import default_tile, read_halo, tile_shape
from tiledenoise.tiling.prepare import Tuner, prepare
from tiledenoise.tiling.raster import Raster, Region
from tiledenoise.tiling.recipe import Recipe
from tiledenoise.tiling.reductions import Sampler
from tiledenoise.tiling.request import Request
from tiledenoise.tiling.workers import Workers


def denoise_lazily(raster: Raster, request: Request, tile: Any, workers: Workers, keep_chunks: bool) -> Any:
    """The result as a dask array. Without `tile`, its chunks are good ones, or kept from the input."""
    import dask.array as da

    layout = request.layout(raster)
    edges = tile_shape(layout, tile)
    recipe, reach = _recipe(Sampler(raster, layout, workers), request)
    halo = layout.from_space(read_halo(raster, reach), 0)
    pixels: Any = raster.pixels
    if edges is None and not keep_chunks:
        wanted = default_tile(layout, reach, workers.count)
        edges = tuple(-(-edge // step) * step for edge, step in zip(wanted, pixels.chunksize, strict=True))
    asked = pixels.chunks if edges is None else da.core.normalize_chunks(edges, layout.shape)
    chunks = tuple(
        (layout.samples,) if axis == layout.slots[0] else _no_thinner(sizes, halo[axis])
        for axis, sizes in enumerate(asked)
    )
    mask = (
        None
        if raster.mask is None
        else da.broadcast_to(da.asarray(raster.mask), layout.shape).rechunk(chunks)
    )
    starts = [0] * len(chunks)
    meta = np.empty((0,) * len(chunks), request.result_dtype(raster))
    function = functools.partial(_apply, spans(chunks, starts))
    return map_tiles(
        function, pixels.rechunk(chunks), mask, halo, starts, meta, chunks, recipe=recipe
    ).rechunk(asked)


def _recipe(sampler: Sampler, request: Request) -> tuple[Any, Triple]:
    """A delayed recipe and a halo that is enough for it. Only an estimate or a fit reads pixels now."""
    import dask

    channels = range(sampler.layout.channels)
    if request.noise is not None and request.options.strength != "auto":
        tuner = Tuner.of(sampler.raster, request, request.noise)
        filters = [each for channel in channels for level in LEVELS if (each := tuner.filter(channel, level))]
        if not any(each.needs_fit for each in filters):
            surveys = [survey.task(sampler, channel) for channel in channels]
            z, y, x = map(max, zip((0, 0, 0), *(each.halo for each in filters), strict=True))
            return dask.delayed(functools.partial(_settle, tuner), pure=False)(surveys), (z, y, x)
    recipe = prepare(sampler.raster, request, sampler.workers)
    return dask.delayed(recipe, name=f"recipe-{uuid.uuid4().hex}", traverse=False), recipe.halo


def _settle(tuner: Tuner, surveys: Sequence[survey.Survey]) -> Recipe:
    return tuner.recipe([tuner.treatment(channel, values) for channel, values in enumerate(surveys)])


def _apply(
    cores: list[list[slice]],
    values: np.ndarray,
    mask: np.ndarray | None,
    region: Region,
    location: Any,
    recipe: Recipe,
) -> np.ndarray:
    core = tuple(along[k] for along, k in zip(cores, location, strict=True))
    out = recipe.apply(values, mask, region, core, Counter())
    if not np.ma.isMaskedArray(values):
        return out
    inner = tuple(slice(c.start - r.start, c.stop - r.start) for c, r in zip(core, region, strict=True))
    return np.ma.masked_array(out, np.ma.getmaskarray(values)[inner])


def _no_thinner(sizes: Sequence[int], least: int) -> tuple[int, ...]:
    """Chunk sizes with neighbours merged until none is below `least`, or empty."""
    merged = [0]
    for size in sizes:
        if merged[-1] >= max(least, 1):
            merged.append(0)
        merged[-1] += size
    if len(merged) > 1 and merged[-1] < max(least, 1):
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)
