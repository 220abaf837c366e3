"""The arrays that users hand over (NumPy, dask, Zarr, xarray), described as rasters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiledenoise.tiling.grid.layout import check_raster, infer_axes
from tiledenoise.tiling.raster import Raster, is_lazy

_DIMENSIONS = {
    "X": ("x", "lon", "longitude", "col", "column", "easting"),
    "Y": ("y", "lat", "latitude", "row", "northing"),
    "Z": ("z", "depth", "plane", "slice"),
    "T": ("t", "time", "frame"),
    "C": ("c", "channel", "channels", "band", "bands", "wavelength"),
    "S": ("s", "sample", "samples", "rgb", "rgba", "color", "colour"),
}


def is_xarray(image: Any) -> bool:
    return type(image).__module__.startswith("xarray") and hasattr(image, "dims") and hasattr(image, "dtype")


def is_stored(array: Any) -> bool:
    """Whether `array` is a chunked array on storage, such as a Zarr array."""
    return not is_lazy(array) and getattr(array, "chunks", None) is not None and hasattr(array, "dtype")


def as_raster(
    image: Any, axes: Any, channel_axis: Any, nodata: Any, mask: Any = None, spacing: Any = None
) -> Raster:
    """Check an array and what the user said of it. The raster's pixels are a NumPy or a dask array."""
    if isinstance(image, str | bytes) or hasattr(image, "__fspath__"):
        raise TypeError(f"image={image!r} is not an array: for a file, use denoise_file")
    if is_xarray(image):
        if axes is None and channel_axis is None:
            axes = _named_axes(image.dims)
        if nodata is None:
            nodata = image.attrs.get("_FillValue", image.attrs.get("nodata"))
        if is_xarray(mask):
            mask = mask.broadcast_like(image).transpose(*image.dims)
        image = image.data
    pixels = _as_array(image)
    axes = infer_axes(pixels.shape, axes, channel_axis)
    if nodata is not None and (
        isinstance(nodata, bool) or not isinstance(nodata, int | float | np.integer | np.floating)
    ):
        raise TypeError(f"nodata={nodata!r} must be a number")
    check_raster(Raster(pixels, axes))
    if mask is not None:
        mask = _fit_mask(_as_array(mask.data if is_xarray(mask) else mask), pixels.shape, axes)
        mask = mask if is_lazy(pixels) else np.asarray(mask)
    nodata = nodata.item() if isinstance(nodata, np.generic) else nodata
    return Raster(pixels, axes, _spacing(spacing, axes), nodata, mask)


def _as_array(array: Any) -> Any:
    if is_stored(array):
        import dask.array as da

        return da.from_array(array, chunks=array.chunks, name=False)
    if is_lazy(array) or np.ma.isMaskedArray(array):
        return array
    return np.asarray(array)


def _named_axes(dimensions: Sequence[Any]) -> str | None:
    """Axes from xarray's dimension names, or None if they do not say where the image lies."""
    known = {name: letter for letter, names in _DIMENSIONS.items() for name in names}
    letters = [known.get(str(name).lower()) for name in dimensions]
    if not {"X", "Y"} <= set(letters):
        return None
    spare = iter("ABDEFGHIJKLMNOPQRUVW")
    return "".join(
        letter if letter and letter not in letters[:k] else next(spare) for k, letter in enumerate(letters)
    )


def _fit_mask(mask: Any, shape: tuple[int, ...], axes: str) -> Any:
    """The mask with an axis for each of the image's. One of the spatial axes alone serves all others."""
    if mask.dtype.kind not in "biu":
        raise TypeError(f"mask has dtype {mask.dtype}: it must be boolean, and true where pixels are missing")
    for letters in (axes, axes.replace("S", ""), "ZYX", "YX"):
        if mask.shape == tuple(n for n, letter in zip(shape, axes, strict=True) if letter in letters):
            return mask[tuple(slice(None) if letter in letters else None for letter in axes)]
    if mask.ndim == len(shape) and all(m in (1, n) for m, n in zip(mask.shape, shape, strict=True)):
        return mask
    raise ValueError(
        f"mask has shape {mask.shape}, which does not fit an image of shape {shape} and axes {axes!r}"
    )


def _spacing(spacing: Any, axes: str) -> dict[str, float]:
    if spacing is None:
        return {}
    space = [letter for letter in axes if letter in "ZYX"]
    steps: list[Any] = (
        [spacing.get(letter) for letter in space] if isinstance(spacing, Mapping) else list(np.ravel(spacing))
    )
    if len(steps) != len(space) or not all(
        isinstance(s, int | float | np.number) and 0 < s < math.inf for s in steps
    ):
        raise ValueError(
            f"spacing={spacing!r} needs one positive number for each of the axes {''.join(space)!r}"
        )
    return dict(zip(space, map(float, steps), strict=True))
