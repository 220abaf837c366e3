"""One noise model for a whole batch, estimated once and kept in a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from tiledenoise.io import storage
from tiledenoise.io.dataset import distinct_axes
from tiledenoise.io.sources import Stack
from tiledenoise.jobs.order import Order
from tiledenoise.jobs.settings import load_noise, save_noise
from tiledenoise.noise.model import NoiseModel
from tiledenoise.tiling.estimate import estimate
from tiledenoise.tiling.raster import Raster
from tiledenoise.tiling.reductions import Sampler
from tiledenoise.tiling.workers import Workers

_FILES = 16


def with_shared_noise(orders: Sequence[Order], path: str, workers: Workers) -> list[Order]:
    """The orders with the model in `path`, which is estimated if absent. So a rerun uses the same one."""
    if not storage.exists(path):
        save_noise(pooled_noise(orders, workers), path)
    return with_noise(orders, load_noise(path))


def with_noise(orders: Sequence[Order], noise: NoiseModel) -> list[Order]:
    first, *later = orders[0].settings.steps
    settings = replace(orders[0].settings, steps=(replace(first, noise=noise), *later))
    return [replace(order, settings=settings) for order in orders]


def pooled_noise(orders: Sequence[Order], workers: Workers) -> NoiseModel:
    """From files spread through the batch, sampled as one stack: those that are of the commonest kind."""
    settings = orders[0].settings
    kinds: dict[str, list[Raster]] = {}
    for order in orders[:: -(-len(orders) // _FILES)]:
        with suppress(OSError, ValueError):  # A bad file is reported when its turn comes.
            raster = settings.raster(settings.open(order.source).images[0])
            raster.pixels[tuple(slice(n // 2, n // 2 + 1) for n in raster.pixels.shape)]
            masked = None if raster.mask is None else raster.mask.shape
            kind = (raster.axes, raster.pixels.shape, raster.pixels.dtype, raster.nodata, masked)
            kinds.setdefault(repr(kind), []).append(raster)
    if not kinds:
        raise ValueError(
            f"no input can be read to estimate the shared noise, {storage.name(orders[0].source)} first"
        )
    rasters = max(kinds.values(), key=len)
    masks = [raster.mask for raster in rasters if raster.mask is not None]
    stack = replace(
        rasters[0],
        pixels=Stack([raster.pixels for raster in rasters], [len(rasters)]),
        mask=Stack(masks, [len(masks)]) if masks else None,
        axes=distinct_axes(["", *rasters[0].axes]),
    )
    return estimate(Sampler(stack, settings.steps[0].layout(stack), workers))
