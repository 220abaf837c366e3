"""Matrix products in which every entry is summed in one order, whatever the matrices' shapes."""

from typing import Any

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.pieces import plus_row, store_piece
from tiledenoise.kernels.vector.simd import LANES, fma, load, peek, scratch, splat, store

_COLUMNS = 512
"""Of a product, that are finished together, so that their inputs stay in the cache."""
_STRIP, _LONG_STRIP = 64, 256
"""How many vectors are added to a Gram matrix at a time, in float64 and in float32."""


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right in float32, along the first axis of `right`, which can have any number of others."""
    left = np.ascontiguousarray(left, np.float32)
    rows = np.ascontiguousarray(right, np.float32).reshape(len(right), -1)
    count = rows.shape[1]
    if count < LANES:
        rows = np.pad(rows, ((0, 0), (0, LANES - count)))
    out = np.empty((len(left), rows.shape[1]), np.float32)
    _product(out, left, rows)
    return out[:, :count].reshape(len(left), *right.shape[1:])


def gram(vectors: np.ndarray, exact: bool) -> np.ndarray:
    """vectors.T @ vectors, for float32 (count, length) vectors. Unless `exact`, it is good to 6 digits."""
    length, vectors = vectors.shape[1], np.ascontiguousarray(vectors, np.float32)
    padded = -(-length // 16) * 16
    total = np.zeros((padded, padded))
    if exact:
        _exact_gram(vectors, np.zeros((_STRIP, padded)), total)
    else:
        _gram(vectors, scratch(_LONG_STRIP, padded), scratch(padded, 16), total)
    upper = np.triu(total[:length, :length])
    return upper + np.triu(upper, 1).T


@stage
def multiply(
    out: np.ndarray,
    left: np.ndarray,
    down: int,
    along: int,
    right: np.ndarray,
    stride: int,
    inner: int,
    columns: int,
) -> None:
    """out[i, j] = the sum over k < inner of left[i * down + k * along] * right[k * stride + j].

    Both are indexed as if flat. There must be a vector's worth of `columns` at least.
    """
    rows, pitch, zero = len(out), out.shape[1], splat(0)
    for first in range(0, columns, _COLUMNS):
        starts = range(first, min(first + _COLUMNS, columns), LANES)
        for i in range(0, rows - 7, 8):
            for start in starts:
                j, upper, lower = (
                    min(start, columns - LANES),
                    (zero, zero, zero, zero),
                    (zero, zero, zero, zero),
                )
                for k in range(inner):
                    row = load(right, k * stride + j)
                    upper = plus_row(upper, left, i * down + k * along, down, row)
                    lower = plus_row(lower, left, (i + 4) * down + k * along, down, row)
                store_piece(out, i * pitch + j, pitch, upper)
                store_piece(out, (i + 4) * pitch + j, pitch, lower)
        for i in range(rows - rows % 8, rows):
            for start in starts:
                j, total = min(start, columns - LANES), zero
                for k in range(inner):
                    total = fma(load(right, k * stride + j), peek(left, i * down + k * along), total)
                store(out, i * pitch + j, total)


@kernel
def _product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    multiply(out, left, left.shape[1], 1, right, right.shape[1], left.shape[1], right.shape[1])


@kernel
def _gram(vectors: np.ndarray, strip: np.ndarray, sums: np.ndarray, total: np.ndarray) -> None:
    """The upper triangle, by 16 columns at a time. Each strip is summed in float32."""
    pitch = strip.shape[1]
    for first in range(0, len(vectors), _LONG_STRIP):
        count = min(_LONG_STRIP, len(vectors) - first)
        for k in range(count):
            for j in range(vectors.shape[1]):
                strip[k, j] = vectors[first + k, j]
        for j in range(0, pitch, 16):
            multiply(sums[: j + 16], strip, 1, pitch, strip[0][j:], pitch, count, 16)
            for i in range(j + 16):
                for lane in range(16):
                    total[i, j + lane] += sums[i, lane]


@kernel
def _exact_gram(vectors: np.ndarray, strip: np.ndarray, total: np.ndarray) -> None:
    """The upper triangle, by eight vectors and two of its rows at a time, in loops that LLVM vectorises."""
    count, length = vectors.shape
    for first in range(0, count, _STRIP):
        for k in range(_STRIP):
            for j in range(length):
                strip[k, j] = vectors[first + k, j] if first + k < count else 0
        for i in range(0, length, 2):
            start = i - i % 8
            upper, lower = total[i, start:], total[i + 1, start:]
            for k in range(0, _STRIP, 8):
                p, q = _column(strip, k, i), _column(strip, k, i + 1)
                for j in range(len(upper)):
                    values = _column(strip, k, np.uint64(start + j))
                    upper[j] += _dot(p, values)
                    lower[j] += _dot(q, values)


@inline
def _column(strip: np.ndarray, k: int, j: Any) -> Any:
    return (
        strip[k, j],
        strip[k + 1, j],
        strip[k + 2, j],
        strip[k + 3, j],
        strip[k + 4, j],
        strip[k + 5, j],
        strip[k + 6, j],
        strip[k + 7, j],
    )


@inline
def _dot(a: Any, b: Any) -> float:
    return ((a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])) + (
        (a[4] * b[4] + a[5] * b[5]) + (a[6] * b[6] + a[7] * b[7])
    )
