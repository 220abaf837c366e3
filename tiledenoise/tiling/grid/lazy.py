"""A dask array in, and a dask array out."""

import functools
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledenoise.filter import LEVELS, Triple
from tiledenoise.tiling.global_steps import survey
from tiledenoise.tiling.global_steps.prepare import Tuner, prepare
from tiledenoise.tiling.global_steps.sampler import Sampler
from tiledenoise.tiling.grid.overlap import map_tiles, spans
from tiledenoise.tiling.grid.plan import default_tile, read_halo, tile_shape
from tiledenoise.tiling.raster import Raster, Region
from tiledenoise.tiling.step import Step
from tiledenoise.tiling.tile.denoiser import Denoiser
from tiledenoise.tiling.workers import Workers


def denoise_lazily(raster: Raster, step: Step, tile: Any, workers: Workers, keep_chunks: bool) -> Any:
    """The result as a dask array. Without `tile`, its chunks are good ones, or kept from the input."""
    import dask.array as da

    layout = step.layout(raster)
    edges = tile_shape(layout, tile)
    denoiser, reach = _denoiser(Sampler(raster, layout, workers), step)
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
    meta = np.empty((0,) * len(chunks), step.result_dtype(raster))
    function = functools.partial(_apply, spans(chunks, starts))
    return map_tiles(
        function, pixels.rechunk(chunks), mask, halo, starts, meta, chunks, denoiser=denoiser
    ).rechunk(asked)


def _denoiser(sampler: Sampler, step: Step) -> tuple[Any, Triple]:
    """A delayed denoiser and a halo that is enough for it. Only an estimate or a fit reads pixels now."""
    import dask

    channels = range(sampler.layout.channels)
    if step.noise is not None and step.options.strength != "auto":
        tuner = Tuner.of(sampler.raster, step, step.noise)
        filters = [each for channel in channels for level in LEVELS if (each := tuner.filter(channel, level))]
        if not any(each.needs_fit for each in filters):
            surveys = [survey.task(sampler, channel) for channel in channels]
            z, y, x = map(max, zip((0, 0, 0), *(each.halo for each in filters), strict=True))
            return dask.delayed(functools.partial(_settle, tuner), pure=False)(surveys), (z, y, x)
    denoiser = prepare(sampler.raster, step, sampler.workers)
    return dask.delayed(denoiser, name=f"denoiser-{uuid.uuid4().hex}", traverse=False), denoiser.halo


def _settle(tuner: Tuner, surveys: Sequence[survey.Survey]) -> Denoiser:
    return tuner.denoiser([tuner.tuned(channel, values) for channel, values in enumerate(surveys)])


def _apply(
    cores: list[list[slice]],
    values: np.ndarray,
    mask: np.ndarray | None,
    region: Region,
    location: Any,
    denoiser: Denoiser,
) -> np.ndarray:
    core = tuple(along[k] for along, k in zip(cores, location, strict=True))
    out = denoiser.apply(values, mask, region, core, Counter())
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
