"""Between an image's own dtype and the float32 that filters take, in one pass each way.

Arrays go in as addresses and strides, so that a dtype compiles once, whatever its layout.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import types

from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import intrinsic

_DTYPES = frozenset(map(np.dtype, ("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8")))
_STRIDES = tuple(int(2**32 * each) for each in (0.6180339887, 0.4142135624, 0.5698402910, 0.7548776662))


class _View(NamedTuple):
    zero: Any  # of the array's dtype
    address: int
    plane: int  # in bytes
    row: int  # in bytes
    step: int  # in elements

    @classmethod
    def of(cls, array: np.ndarray) -> "_View":
        plane, row, step = array.strides
        return cls(array.dtype.type(0), array.ctypes.data, plane, row, step // array.itemsize)


def takes(array: np.ndarray) -> bool:
    """Whether these loops can address a (Z, Y, X) array."""
    return array.dtype in _DTYPES and array.flags.aligned and array.strides[2] % array.itemsize == 0


def forward(
    values: np.ndarray, centre: np.floating, scale: np.floating, most: float, out: np.ndarray
) -> None:
    """out = (values - centre) * scale, in the precision of `scale`, and no further from 0 than `most`."""
    if not takes(values):
        with np.errstate(over="ignore", invalid="ignore"):
            values = values.astype(scale.dtype)
    _forward(values.shape, _View.of(values), centre, scale, type(scale)(most), _View.of(out))


def backward(
    values: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    scale: np.floating,
    floor: float | None,
    out: np.ndarray,
) -> None:
    """out = values + (after - before) * scale, rounded and clipped. No value crosses `floor` from above.

    `values` and `out` are arrays that `takes` accepts. `before` is float32, with contiguous rows.
    """
    limits = np.finfo(out.dtype) if out.dtype.kind == "f" else np.iinfo(out.dtype)
    real = np.result_type(scale, values.dtype, out.dtype).type
    lowest = type(scale)(-np.inf if floor is None else floor)
    if after.dtype != np.float32 or after.strides[2] != 4:
        after = np.ascontiguousarray(after, np.float32)
    views = map(_View.of, (values, before, after, out))
    _backward(values.shape, *views, scale, lowest, real(limits.min), real(limits.max))


def dither(
    before: np.ndarray, values: np.ndarray, step: np.floating, limit: np.floating, place: tuple[int, ...]
) -> None:
    """Add up to half a `step` either way to the float32 values below `limit` that differ from `before`.

    A shift depends on the pixel's (frame, Z, Y, X) alone. It is the fractional part of multiples of
    irrational numbers, which fills the range evenly over any area, and over the frames at any pixel.
    """
    first = sum(at * stride for at, stride in zip(place, _STRIDES, strict=True)) % 2**32
    _dither(values.shape, _View.of(before), _View.of(values), step, limit, first)


@kernel
def _dither(
    shape: tuple[int, ...], before: _View, values: _View, step: float, limit: float, first: int
) -> None:
    unit = step * np.float32(2.0**-20)
    for z in range(shape[0]):
        for y in range(shape[1]):
            row, start = _row(values, z, y), first + z * _STRIDES[1] + y * _STRIDES[2]
            old = _row(before, z, y)
            for x in range(shape[2]):
                shift = np.float32(np.int32(start + x * _STRIDES[3]) >> 12) + np.float32(0.5)
                row[x] += shift * unit if (row[x] < limit) & (row[x] != old[x]) else np.float32(0)


@intrinsic
def _like(typing: Any, value: Any, example: Any) -> Any:
    """`value` in the type of `example`; the nearest one, if that is an integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(example, types.Integer):
            rint = builder.module.declare_intrinsic("llvm.rint", [args[0].type])
            return context.cast(builder, builder.call(rint, args[:1]), value, example)
        return context.cast(builder, args[0], value, example)

    return example(value, example), generate


@intrinsic
def _pointer(typing: Any, address: Any, example: Any) -> Any:
    kind = types.CPointer(example)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(address, example), generate


@inline
def _row(view: _View, z: int, y: int) -> Any:
    return _pointer(view.address + z * view.plane + y * view.row, view.zero)


@inline
def _clipped(value: float, low: float, high: float) -> float:
    """NaN gives `low`."""
    value = value if value > low else low
    return value if value < high else high


@inline
def _to_units(source: Any, step: int, count: int, centre: float, scale: float, most: float, out: Any) -> None:
    for x in range(count):
        out[x] = _clipped((_like(source[x * step], scale) - centre) * scale, -most, most)


@kernel
def _forward(
    shape: tuple[int, ...], values: _View, centre: float, scale: float, most: float, out: _View
) -> None:
    for z in range(shape[0]):
        for y in range(shape[1]):
            source, target = _row(values, z, y), _row(out, z, y)
            # Told the step, the compiler vectorises.
            if values.step == 1:
                _to_units(source, 1, shape[2], centre, scale, most, target)
            elif values.step == 3:
                _to_units(source, 3, shape[2], centre, scale, most, target)
            else:
                _to_units(source, values.step, shape[2], centre, scale, most, target)


@inline
def _changed(value: float, change: float, floor: float, low: float, high: float) -> float:
    start = _like(value, low)
    result = start + change
    return _clipped(floor if (result < floor) & (floor <= start) else result, low, high)


@inline
def _from_units(source: Any, step: int, out: Any, out_step: int, terms: Any) -> None:
    old, new, count, scale, floor, low, high, zero = terms
    for x in range(count):
        out[x * out_step] = _like(
            _changed(source[x * step], (new[x] - old[x]) * scale, floor, low, high), zero
        )


@kernel
def _backward(
    shape: tuple[int, ...],
    values: _View,
    before: _View,
    after: _View,
    out: _View,
    scale: float,
    floor: float,
    low: float,
    high: float,
) -> None:
    for z in range(shape[0]):
        for y in range(shape[1]):
            source, target = _row(values, z, y), _row(out, z, y)
            old, new = _row(before, z, y), _row(after, z, y)
            terms = old, new, shape[2], scale, floor, low, high, out.zero
            if values.step == 1 and out.step == 1:
                _from_units(source, 1, target, 1, terms)
            elif values.step == 3 and out.step == 3:
                _from_units(source, 3, target, 3, terms)
            else:
                _from_units(source, values.step, target, out.step, terms)
