"""Putting filtered values into the result's dtype without harming any."""

import math

import numpy as np

from tiledenoise.tiling.request import holds


def add_change(values: np.ndarray, change: np.ndarray, out: np.ndarray, nodata: float | None) -> None:
    """Write `values + change` to `out`: rounded, clipped, and never `nodata`. Overwrites `change`."""
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind != "f" and values.dtype.itemsize == 8 and out.dtype.type is values.dtype.type:
            _add_exactly(values, change, out)
        elif out.dtype.kind == "f" and out.dtype.itemsize >= values.dtype.itemsize > 2:
            np.add(values, change, out=out, dtype=np.result_type(out.dtype, values.dtype, change.dtype))
        else:
            real = np.result_type(values.dtype, change.dtype, out.dtype)
            _store(np.add(values, change, out=change if change.dtype == real else None, dtype=real), out)
    step_off(values, out, nodata)


def copy_values(values: np.ndarray, out: np.ndarray, where: np.ndarray | bool = True) -> None:
    """Copy what is not filtered. In another dtype, that is the nearest value it has."""
    if np.can_cast(values.dtype, out.dtype) or out.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out, values, casting="unsafe", where=where)
        return
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(
            f"dtype={out.dtype} cannot hold the image's NaN or infinite pixels: use a float dtype"
        )
    converted = np.empty_like(out)
    _store(values.astype(np.float64), converted)
    np.copyto(out, converted, where=where)


def _store(exact: np.ndarray, out: np.ndarray) -> None:
    """Round and clip `exact`, in place, into `out`."""
    if out.dtype.kind == "f":
        if out.dtype.itemsize < exact.dtype.itemsize:
            np.clip(exact, np.finfo(out.dtype).min, np.finfo(out.dtype).max, out=exact)
    else:
        limits = np.iinfo(out.dtype)
        highest = float(limits.max) if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        np.clip(np.rint(exact, out=exact), limits.min, highest, out=exact)
    np.copyto(out, exact, casting="unsafe")


def _add_exactly(values: np.ndarray, change: np.ndarray, out: np.ndarray) -> None:
    """For 64-bit integers, which no float holds."""
    limits, integer = np.iinfo(values.dtype), values.dtype.type
    size = np.minimum(np.abs(np.rint(change)), 2.0**62).astype(integer)
    up = np.minimum(values, integer(limits.max) - size) + size
    down = np.maximum(values, integer(limits.min) + size) - size
    out[...] = np.where(change > 0, up, down)


def step_off(values: np.ndarray, out: np.ndarray, marker: float | None) -> None:
    """Move results that hit the nodata `marker` one step back towards where they came from."""
    if marker is None or not math.isfinite(marker) or not holds(out.dtype, marker):
        return
    nodata = out.dtype.type(marker)
    hit = out == nodata
    if not hit.any():
        return
    if out.dtype.kind == "f":
        towards = np.where(values[hit] > nodata, np.inf, -np.inf).astype(out.dtype)
        out[hit] = np.nextafter(nodata, towards)
    else:
        limits, at = np.iinfo(out.dtype), int(nodata)
        above, below = (at + 1 if at < limits.max else at - 1), (at - 1 if at > limits.min else at + 1)
        out[hit] = np.where(values[hit] > nodata, out.dtype.type(above), out.dtype.type(below))
