"""What the network sees: four bytes for each pixel, in units of the noise.

They are what the pilot removed, the pilot less its 15x15 mean, the pilot less its 3x3 mean, and the
difference of those two means. All are differences, so the network cannot know the brightness. Each is bent
towards a limit, which keeps faint detail precise beside strong edges.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import (
    LANES,
    ROUNDER,
    Vector,
    address,
    fma,
    intrinsic,
    load,
    maximum,
    minimum,
    sqrt,
    store,
)

REACH = 7
ZERO = 64
"""The byte that stands for 0. Bytes run from 1 to 127."""


def features(noisy: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """Uint8 (Y, X, 4), from float32 planes. `pilot` has `REACH` more on each side, and `noisy` no less."""
    height, width = (n - 2 * REACH for n in pilot.shape)
    if width < LANES:
        noisy, pilot = (np.pad(plane, ((0, 0), (0, LANES - width))) for plane in (noisy, pilot))
        return np.ascontiguousarray(features(noisy, pilot)[:, :width])
    out = np.empty((height, width, 4), np.uint8)
    rows = np.empty((17, pilot.shape[1]), np.float32)
    _features(np.ascontiguousarray(noisy), np.ascontiguousarray(pilot), rows, out)
    return out


@intrinsic
def _store_bytes(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Interleave the low bytes of four vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        words = ir.VectorType(ir.IntType(32), LANES)
        total = ir.Constant(words, [0] * LANES)
        for k in range(4):
            bits = builder.bitcast(builder.extract_value(args[2], k), words)
            byte = builder.and_(bits, ir.Constant(words, [255] * LANES))
            total = builder.or_(total, builder.shl(byte, ir.Constant(words, [8 * k] * LANES)))
        builder.store(total, address(context, builder, signature, args, words), align=1)

    return types.void(array, index, values), generate


@inline
def _bent(value: Vector, limit: float) -> Vector:
    """64 + 63 x / sqrt(x^2 + limit^2), rounded, in the low byte."""
    value = minimum(maximum(value, -1e4), 1e4)
    return value * 63.0 / sqrt(fma(value, value, limit * limit)) + (ROUNDER + ZERO)


@inline
def _three(plane: np.ndarray, at: int) -> Vector:
    return load(plane, at) + load(plane, at + 1) + load(plane, at + 2)


@kernel
def _features(noisy: np.ndarray, pilot: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`rows` holds the last 16 rows of 3x3 sums, then one of column sums.

    The last vector of a row steps back to end with it.
    """
    pitch, width = pilot.shape[1], out.shape[1]
    columns, margin = 16 * pitch, (len(noisy) - len(out)) // 2
    for y in range(pilot.shape[0] - 2):
        for step in range(0, pitch - 2, LANES):
            x = min(step, pitch - 2 - LANES)
            at = y * pitch + x
            total = _three(pilot, at) + _three(pilot, at + pitch) + _three(pilot, at + 2 * pitch)
            store(rows, (y & 15) * pitch + x, total)
            if y >= 12:
                for back in range(3, 13, 3):
                    total += load(rows, ((y - back) & 15) * pitch + x)
                store(rows, columns + x, total)
        if y < 12:
            continue
        for step in range(0, width, LANES):
            x = min(step, width - LANES)
            wide = load(rows, columns + x)
            for ahead in range(3, 13, 3):
                wide += load(rows, columns + x + ahead)
            wide = wide * (1 / 225)
            near = load(rows, ((y - 6) & 15) * pitch + x + 6) * (1 / 9)
            middle = load(pilot, (y - 12 + REACH) * pitch + x + REACH)
            four = (
                _bent(load(noisy, (y - 12 + margin) * noisy.shape[1] + x + margin) - middle, 4.0),
                _bent(middle - wide, 8.0),
                _bent(middle - near, 4.0),
                _bent(near - wide, 1.5),
            )
            _store_bytes(out, 4 * ((y - 12) * width + x), four)


def turned(features: np.ndarray) -> np.ndarray:
    """Those of the image's negative, upside down."""
    words = np.uint32(0x01010101 * 2 * ZERO) - features.view(np.uint32)[::-1, ::-1]
    return words.view(np.uint8)


def clear_where_constant(change: np.ndarray, features: np.ndarray, corner: tuple[int, int]) -> None:
    """Zero the change where the image is constant, as it is where it is padded or saturated.

    A network's answer to no input is small, but not 0. `corner` is the place of `change` in `features`.
    """
    _clear(change, features.view(np.uint32).reshape(features.shape[:2]), *corner)


@kernel
def _clear(change: np.ndarray, words: np.ndarray, top: int, left: int) -> None:
    """Noise can leave one pixel's own three bytes at zero, but hardly those of three in a row."""
    blank, own = np.uint32(0x010101 * ZERO), np.uint32(0xFFFFFF)
    for y in range(change.shape[0]):
        row, out = words[top + y, left - 1 :], change[y]
        for x in range(len(out)):
            varies = ((row[x] ^ blank) | (row[x + 1] ^ blank) | (row[x + 2] ^ blank)) & own
            out[x] = out[x] if varies else np.float32(0)
