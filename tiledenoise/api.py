"""The functions that work on arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledenoise.noise.model import NoiseModel
from tiledenoise.tiling.arrays import as_raster, is_xarray
from tiledenoise.tiling.estimate import estimate
from tiledenoise.tiling.layout import Layout
from tiledenoise.tiling.lazy import denoise_lazily
from tiledenoise.tiling.plan import make_plan, tile_shape
from tiledenoise.tiling.prepare import prepare
from tiledenoise.tiling.raster import Raster, is_lazy
from tiledenoise.tiling.reductions import Sampler
from tiledenoise.tiling.request import Request
from tiledenoise.tiling.windows import Job, run_tiles
from tiledenoise.tiling.workers import Workers, active_client


def denoise(
    image: Any,
    method: str = "nlm",
    *,
    sigma: float | Sequence[float] | None = None,
    noise: NoiseModel | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
    nodata: float | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    tile: int | tuple[int, ...] | None = None,
    workers: int | None = None,
    dtype: Any = None,
    **options: Any,
) -> Any:
    """Denoise a signal, an image or a volume.

    Parameters
    ----------
    image : NumPy, dask, Zarr or xarray array
        Any integer or floating-point dtype. It is neither modified nor rescaled.
    method : {"nlm", "snlm", "adaptive", "nlem", "mhnlm", "collaborative"}
        "nlm" is the fastest and "collaborative" the best.
    sigma : float or one per channel, optional
        The level of white Gaussian noise, in the image's units. With neither this nor `noise`, the noise is
        estimated.
    noise : NoiseModel, optional
        From `estimate_noise`, or stated.
    axes : str, optional
        Such as "TCZYX" or "YXS". S (colour samples) is filtered jointly, and C and T one at a time. By
        default a last axis of 3 or 4 is colour, and any other 3-D array is a volume.
    channel_axis : int, optional
        The axis of colour samples, in place of `axes`.
    nodata : float, optional
        A value that marks missing pixels. NaN and infinities always do.
    mask : array of bool, optional
        True where pixels are missing. Missing pixels come out as they went in, and affect no others.
    spacing : sequence of float, optional
        The voxel size along each spatial axis, so that an anisotropic stack is not smeared along Z.
    tile : int or tuple of int, optional
        The size of the pieces. It changes memory and speed, and never the result.
    workers : int, optional
        Local threads; all cores by default.
    dtype : dtype, optional
        The result's, if not the image's. Integers are rounded and clipped.
    **options
        `strength` (a factor on the smoothing, 1 by default), `patch_radius`, `search_radius`,
        `preset="paper"`, and the method's own.

    Returns
    -------
    array
        NumPy for NumPy, a lazy dask array for dask or Zarr, and a DataArray for a DataArray.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> bool(denoise(noisy, sigma=10).std() < 3)
    True
    """
    request = Request.parse(method, sigma=sigma, noise=noise, dtype=dtype, **options)
    raster = as_raster(image, axes, channel_axis, nodata, mask, spacing)
    tile_shape(request.layout(raster), tile)
    with _workers(raster, workers) as pool:
        if is_lazy(raster.pixels):
            result = denoise_lazily(raster, request, tile, pool, keep_chunks=is_lazy(image))
        else:
            recipe = prepare(raster, request, pool)
            result = np.empty(raster.pixels.shape, recipe.dtype)
            run_tiles(Job(raster, recipe, make_plan(raster, recipe, tile, pool.count), result), pool)
    if np.ma.isMaskedArray(image):
        return np.ma.masked_array(result, np.ma.getmask(image).copy())
    return image.copy(deep=False, data=result) if is_xarray(image) else result


def estimate_noise(
    image: Any,
    *,
    axes: str | None = None,
    channel_axis: int | None = None,
    nodata: float | None = None,
    mask: Any = None,
    workers: int | None = None,
) -> NoiseModel:
    """Estimate the noise of each channel from sample blocks. The arguments are those of `denoise`.

    Returns
    -------
    NoiseModel
        Valid as `noise=`. Its `sigma` is the standard deviation in the image's units.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 10, (256, 256))
    >>> round(estimate_noise(noisy).sigma)
    10
    """
    raster = as_raster(image, axes, channel_axis, nodata, mask)
    with _workers(raster, workers) as pool:
        return estimate(Sampler(raster, Layout.of(raster), pool))


def _workers(raster: Raster, count: int | None) -> Workers:
    return Workers(count, active_client() if is_lazy(raster.pixels) else None)
