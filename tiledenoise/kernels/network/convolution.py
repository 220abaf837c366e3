"""A convolution of integers, with its bias, skip connection and rectifier in the same pass.

    out = clip(round(scale * sum(weights * window) + bias + gain * skip), least, TOP)

Arrays are int16 (Y, X, channels), so each row of a window is one run of values.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import types

from tiledenoise.kernels.network import winograd
from tiledenoise.kernels.network.products import (
    CHANNELS,
    MOST_VECTORS,
    PIXELS,
    SHORT,
    SUMS,
    find_sums,
    pointer,
    read,
)
from tiledenoise.kernels.network.winograd import WIDTH, gather, spread
from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import (
    ROUNDER,
    Vector,
    constant,
    fma,
    intrinsic,
    load16,
    maximum,
    minimum,
    scratch,
    shuffle,
    sixteen,
)

TOP = 8191
"""The largest value between layers: four of them, which Winograd's transform adds, fit in 16 bits.

Bytes would multiply twice as fast. But they round so coarsely that the last bit of one pixel shows in the
result all around it, and an image's units would then matter.
"""
MOST_WEIGHT = 2**31 // (winograd.FACTOR * TOP)
"""A channel's sums cannot overflow if the sizes of its weights add up to no more than this."""
LEAST_WIDTH = 2 * PIXELS
_SHORTS, _FLOATS = ir.VectorType(SHORT, CHANNELS), ir.VectorType(ir.FloatType(), CHANNELS)
Place = tuple[int, int, int]
"""An array's address, or 0 for none, and its steps in bytes along Y and X."""


def shorts(*shape: int) -> np.ndarray:
    """Zeroed int16 space that starts on a cache line. The last length must be even."""
    return scratch(*shape[:-1], shape[-1] // 2).view(np.int16)


class Weights(NamedTuple):
    """A convolution's weights in the order in which they are read."""

    packed: np.ndarray
    """Int16 (groups of channels, window rows, pairs in a row, channels in a group, 2)."""
    window: int
    stride: int

    @classmethod
    def of(cls, weights: np.ndarray, stride: int = 1) -> "Weights":
        """From (channels out, window, window, channels in), in multiples of 16 out and 2 in.

        A window of 3 needs a stride of 1 and at least 32 channels in.
        """
        count, window = weights.shape[:2]
        if window == 3:
            weights = winograd.spread_weights(weights)
        group = next(k * CHANNELS for k in range(MOST_VECTORS, 0, -1) if count % (k * CHANNELS) == 0)
        pairs = weights.reshape(count // group, group, weights.shape[1], -1, 2).transpose(0, 2, 3, 1, 4)
        packed = shorts(*pairs.shape)
        packed[...] = pairs
        return cls(packed, window, stride)

    def result_shape(self, source: np.ndarray) -> tuple[int, int, int]:
        height, width = ((n - self.window) // self.stride + 1 for n in source.shape[:2])
        if width < LEAST_WIDTH or height < 1 + (self.window == 3):
            raise ValueError(f"a result of {height}x{width} is too small for the kernels")
        return height, width, self.packed.shape[0] * self.packed.shape[3]


def convolve(
    source: np.ndarray,
    weights: Weights,
    terms: np.ndarray,
    skip: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The result wherever the window lies within `source`, whose rows are contiguous.

    `terms` is float32 (4, channels): scale, bias, gain and least. `skip` and `out` may be strided views.
    """
    shape = weights.result_shape(source)
    if out is None:
        out = np.empty(shape, np.int16)
    _run(source, weights, terms, skip, out, 0)
    return out


def convolve_to_blocks(source: np.ndarray, weights: Weights, terms: np.ndarray, out: np.ndarray) -> None:
    """Fill a float32 plane, not rounded or clipped, in which each result's 16 channels are 4x4 pixels."""
    _run(source, weights, terms, None, out[::4, ::4], out.strides[0])


def _run(
    source: np.ndarray, weights: Weights, terms: np.ndarray, skip: Any, out: np.ndarray, block_pitch: int
) -> None:
    places = [(0, 0, 0) if a is None else (a.ctypes.data, *a.strides[:2]) for a in (source, skip, out)]
    space = np.empty(64 * (PIXELS * (MOST_VECTORS * CHANNELS + source.shape[2] // 2) + 1), np.uint8)
    shared = out.shape[:2], weights.packed.shape[:4], weights.packed.ctypes.data, space, *places
    if weights.window == 3:
        _by_winograd(*shared, terms)
    else:
        _directly(*shared, terms, weights.stride, block_pitch)


def _loader(kind: Any) -> Any:
    def load(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.sitofp(read(builder, kind, args[0]), _FLOATS)

        return sixteen(types.int64), generate

    return intrinsic(load)


_load_sums, _load_shorts = map(_loader, (SUMS, _SHORTS))


@intrinsic
def _store_shorts(typing: Any, address: Any, value: Any) -> Any:
    """Rounded to the nearest whole number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = builder.bitcast(builder.fadd(args[1], constant(ROUNDER, CHANNELS)), SUMS)
        builder.store(builder.trunc(whole, _SHORTS), pointer(builder, _SHORTS, args[0]), align=1)

    return types.void(types.int64, sixteen), generate


@intrinsic
def _store_block(typing: Any, address: Any, pitch: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for row in range(4):
            four = shuffle(builder, args[2], args[2], range(4 * row, 4 * row + 4))
            builder.store(four, pointer(builder, four.type, args[0], (row, args[1])), align=4)

    return types.void(types.int64, types.int64, sixteen), generate


@inline
def _aligned(space: np.ndarray) -> np.int64:
    """Its first cache line. `scratch` would zero the space as well, for every layer of every band."""
    return (np.int64(space.ctypes.data) + 63) & -64


@inline
def _at(place: Place, y: int, x: int, channel: int) -> int:
    return place[0] + y * place[1] + x * place[2] + 2 * channel


@inline
def _terms(terms: np.ndarray, channel: int, factor: float) -> tuple[Vector, Vector, Vector, Vector]:
    count = terms.shape[1]
    return (
        load16(terms, channel) * factor,
        load16(terms, count + channel),
        load16(terms, 2 * count + channel),
        load16(terms, 3 * count + channel),
    )


@inline
def _finish(total: Vector, terms: Any, skip: Place, out: Place, y: int, x: int, channel: int) -> None:
    value = fma(total, terms[0], terms[1])
    if skip[0]:
        value = fma(_load_shorts(_at(skip, y, x, channel)), terms[2], value)
    _store_shorts(_at(out, y, x, channel), minimum(maximum(value, terms[3]), float(TOP)))


@kernel
def _directly(
    size: tuple[int, int],
    packing: tuple[int, int, int, int],
    weights: int,
    space: np.ndarray,
    source: Place,
    skip: Place,
    out: Place,
    terms: np.ndarray,
    stride: int,
    block_pitch: int,
) -> None:
    """The last run of a row steps back to end with it."""
    (groups, rows, pairs, channels), sums = packing, _aligned(space)
    for y in range(size[0]):
        for step in range(0, size[1], PIXELS):
            x = min(step, size[1] - PIXELS)
            start = _at(source, stride * y, stride * x, 0)
            for first in range(0, groups * channels, channels):
                factors = weights + 4 * first * rows * pairs
                find_sums(channels, start, source[1], stride * source[2], rows, pairs, factors, sums)
                for channel in range(0, channels, CHANNELS):
                    own = _terms(terms, first + channel, 1.0)
                    for pixel in range(PIXELS):
                        total = _load_sums(sums + 4 * (pixel * channels + channel))
                        if block_pitch:
                            _store_block(_at(out, y, x + pixel, 0), block_pitch, fma(total, own[0], own[1]))
                        else:
                            _finish(total, own, skip, out, y, x + pixel, first + channel)


@kernel
def _by_winograd(
    size: tuple[int, int],
    packing: tuple[int, int, int, int],
    weights: int,
    space: np.ndarray,
    source: Place,
    skip: Place,
    out: Place,
    terms: np.ndarray,
) -> None:
    """A run is `PIXELS` squares of 2x2 results. The spread windows lie after the sums, in the same space."""
    groups, pairs, channels, sums = packing[0], packing[2] // 4, packing[3], _aligned(space)
    sums_step, window_step = 4 * PIXELS * channels, 4 * PIXELS * pairs
    windows = sums + 16 * sums_step
    for down in range(0, size[0], 2):
        y = min(down, size[0] - 2)
        for step in range(0, size[1], 2 * PIXELS):
            x = min(step, size[1] - 2 * PIXELS)
            for square in range(PIXELS):
                for ahead in range(0, 2 * pairs, WIDTH):
                    channel = min(ahead, 2 * pairs - WIDTH)
                    target = windows + 4 * pairs * square + 2 * channel
                    spread(_at(source, y, x + 2 * square, channel), source[1], source[2], target, window_step)
            for first in range(0, groups * channels, channels):
                for k in range(16):
                    factors = weights + 4 * pairs * (16 * first + k * channels)
                    find_sums(
                        channels,
                        windows + k * window_step,
                        0,
                        4 * pairs,
                        1,
                        pairs,
                        factors,
                        sums + k * sums_step,
                    )
                for channel in range(0, channels, CHANNELS):
                    own = _terms(terms, first + channel, 1 / winograd.FACTOR)
                    for square in range(PIXELS):
                        a, b, c, d = gather(sums + 4 * (square * channels + channel), sums_step)
                        left = x + 2 * square
                        _finish(a, own, skip, out, y, left, first + channel)
                        _finish(b, own, skip, out, y, left + 1, first + channel)
                        _finish(c, own, skip, out, y + 1, left, first + channel)
                        _finish(d, own, skip, out, y + 1, left + 1, first + channel)
