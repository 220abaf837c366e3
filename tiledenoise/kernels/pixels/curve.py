"""The transform that makes noise of any level constant, for a variance that is piecewise linear in intensity.

On a segment that starts at x0 with variance s0^2 and slope g, the integral of 1 / sigma from x0 is

    t = 2 (x - x0) / (s0 + sqrt(s0^2 + g (x - x0))),  and so  x = x0 + t (s0 + g t / 4).

A table has a row (x0, y0, s0, g) per segment. The first also serves for all that lies below it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    Vector,
    load,
    maximum,
    pitch_for,
    scratch,
    splat,
    sqrt,
    store,
    where,
)

MARGINS = {1: (0, 40), 2: (14, 13)}
"""How far the box reaches along Y and X, for a signal and for planes."""
_OWN, _BANDS, _THREES, _LINE = 0, 16, 20, 28
"""Where each ring of rows starts in the scratch space: the last values, their bands, and threes of those."""
Rows = tuple[np.ndarray, int, int]
"""A (Z, Y, X) view as flat memory, and its steps along Z and Y."""


def forward(tile: np.ndarray, tables: Sequence[np.ndarray]) -> np.ndarray:
    """The transform of a float32 tile, with a table for each entry of its first axis."""
    if (size := tile[0].size) < LANES:
        padded = np.pad(tile.reshape(len(tile), -1), ((0, 0), (0, LANES)))
        return np.ascontiguousarray(forward(padded, tables)[:, :size]).reshape(tile.shape)
    out = np.empty(tile.shape, np.float32)
    for values, table, target in zip(np.ascontiguousarray(tile), tables, out, strict=True):
        _forward(values.ravel(), table, target.ravel())
    return out


def backward(
    tile: np.ndarray, before: np.ndarray, after: np.ndarray, tables: Sequence[np.ndarray], top: int | None
) -> np.ndarray:
    """An (S, Z, Y, X) tile plus the change in intensity between two transforms, less its local mean.

        tile + change - sigma * box(change) / box(sigma),  where sigma is the noise's level at `after`

    All three have one shape and contiguous rows, and the result lacks `MARGINS`. In planes the box is 27
    pixels square: nine of the bands of three rows that the image is cut into. `top` is the image's row at
    which the result starts, or None for a signal.
    """
    tall, wide = MARGINS[1 if top is None else 2]
    samples, depth, height, width = after.shape
    shape = (depth, height - 2 * tall, width - 2 * wide)
    size = math.prod(shape)
    out = np.empty(samples * size + LANES, np.float32)  # a row's last vector runs on into the next
    space = scratch(2, _LINE + 1 if tall else 2, pitch_for(width + LANES))
    for sample, table in enumerate(tables):
        views = (_rows(each[sample]) for each in (tile, before, after))
        _backward(
            *views,
            (depth, height, width),
            (tall, wide),
            (tall - (top or 0)) % 3,
            table,
            space,
            out[sample * size :],
        )
    return out[:-LANES].reshape(samples, *shape)


def _rows(view: np.ndarray) -> Rows:
    plane, row, _ = (stride // 4 for stride in view.strides)
    length = (len(view) - 1) * plane + (view.shape[1] - 1) * row + view.shape[2]
    return np.lib.stride_tricks.as_strided(view, (length,), (4,)), plane, row


@inline
def _segment(table: np.ndarray, column: int, value: Vector) -> Any:
    """The row that each lane lies on, by the table's intensities (column 0) or their transforms (1)."""
    x0, y0, s0, g = splat(table[0, 0]), splat(table[0, 1]), splat(table[0, 2]), splat(table[0, 3])
    for k in range(1, len(table)):
        beyond = value >= table[k, column]
        x0, y0 = where(beyond, table[k, 0], x0), where(beyond, table[k, 1], y0)
        s0, g = where(beyond, table[k, 2], s0), where(beyond, table[k, 3], g)
    return x0, y0, s0, g


@inline
def _inverse(table: np.ndarray, y: Vector) -> Any:
    """The intensity, and the noise's standard deviation there."""
    x0, y0, s0, g = _segment(table, 1, y)
    t = y - y0
    return x0 + t * (s0 + 0.25 * g * t), s0 + 0.5 * g * t


@kernel
def _forward(values: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(values), LANES):
        at = min(start, len(values) - LANES)
        x = load(values, at)
        x0, y0, s0, g = _segment(table, 0, x)
        store(out, at, y0 + 2 * (x - x0) / (s0 + sqrt(maximum(s0 * s0 + g * (x - x0), 0))))


@inline
def _at(view: Rows, z: int, y: int, x: int) -> Vector:
    return load(view[0], z * view[1] + y * view[2] + x)


@inline
def _down(rows: np.ndarray, start: int, stop: int, y: int, step: int, x: int) -> Vector:
    """The sum of row `y` and two earlier ones, in the ring of rows from `start` to `stop`."""
    pitch, last = rows.shape[1], stop - start - 1
    far = load(rows, (start + ((y - 2 * step) & last)) * pitch + x)
    near = load(rows, (start + ((y - step) & last)) * pitch + x)
    return far + near + load(rows, (start + (y & last)) * pitch + x)


@stage
def _sum_box(rows: np.ndarray, y: int, width: int, margins: tuple[int, int]) -> None:
    """Fill the last row with the sums over the boxes that end with row `y`. Each ends up at its left edge."""
    pitch, band, line = rows.shape[1], y // 3, rows[-1]
    for x in range(0, width, LANES):
        if margins[0]:
            store(rows, (_BANDS + (band & 3)) * pitch + x, _down(rows, _OWN, _BANDS, y, 1, x))
            store(rows, (_THREES + (band & 7)) * pitch + x, _down(rows, _BANDS, _THREES, band, 1, x))
            store(line, x, _down(rows, _THREES, _LINE, band, 3, x))
        else:
            store(line, x, load(rows, x))
    step = 1
    while step <= margins[1]:
        width -= 2 * step
        for x in range(0, width, LANES):
            store(line, x, load(line, x) + load(line, x + step) + load(line, x + 2 * step))
        step *= 3


@kernel
def _backward(
    tile: Rows,
    before: Rows,
    after: Rows,
    shape: tuple[int, int, int],
    margins: tuple[int, int],
    first: int,
    table: np.ndarray,
    space: np.ndarray,
    out: np.ndarray,
) -> None:
    """Row by row, so that all but the arrays themselves stays in the cache. A band starts at `first`."""
    (depth, height, width), (tall, wide), changes, sigmas = shape, margins, space[0], space[1]
    lost, total, pitch, to = changes[-1], sigmas[-1], changes.shape[1], 0
    ring, band = (_BANDS, 3) if tall else (1, 1)
    for z in range(depth):
        for y in range(height):
            own = y % ring * pitch
            for start in range(0, width, LANES):
                x = min(start, width - LANES)
                result, sigma = _inverse(table, _at(after, z, y, x))
                store(changes, own + x, result - _inverse(table, _at(before, z, y, x))[0])
                store(sigmas, own + x, sigma)
            if (y + 1 - first) % band:
                continue
            _sum_box(changes, y, width, margins)
            _sum_box(sigmas, y, width, margins)
            for x in range(0, width - 2 * wide, LANES):
                store(lost, x, load(lost, x) / load(total, x))
            for row in range(max(y - tall, tall), min(y - tall + band, height - tall)):
                own = row % ring * pitch + wide
                for x in range(0, width - 2 * wide, LANES):
                    change = load(changes, own + x) - load(sigmas, own + x) * load(lost, x)
                    store(out, to + x, _at(tile, z, row, x + wide) + change)
                to += width - 2 * wide
