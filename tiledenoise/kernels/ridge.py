"""Each patch of a group as a linear combination of all of them (NL-Ridge; Herbreteau and Kervrann).

With the pilot's patches as the rows of X and the noisy ones as the rows of Y, the noise in Y is

    penalty (X X' + penalty I)^-1 Y

The system is solved by Cholesky's method, with Y carried along as further columns. The group's size is a
multiple of 16, up to 64.
"""

import numpy as np

from tiledenoise.kernels.jit import inline, stage
from tiledenoise.kernels.octets import Square, load8, load_square, peek, splat8, store_square, transposed
from tiledenoise.kernels.simd import Vector, fma, store

_CONDITION = np.float32(2e-6)  # the least penalty, as a share of the trace, that float32 can factorise


@stage
def gram(pilot: np.ndarray, size: int, columns: np.ndarray) -> None:
    """Replace X by the upper triangle of X X', in pieces of 4 by 16. `columns` is scratch."""
    for patch in range(0, size, 8):
        for pixel in range(0, 64, 8):
            store_square(
                columns, pixel * size + patch, size, transposed(load_square(pilot, patch * 64 + pixel, 64))
            )
    for i in range(0, size, 4):
        for j in range(i // 16 * 16, size, 16):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat8(0)
            for at in range(0, 64 * size, size):
                left, right = load8(columns, at + j), load8(columns, at + j + 8)
                x0, x1 = peek(columns, at + i), peek(columns, at + i + 1)
                x2, x3 = peek(columns, at + i + 2), peek(columns, at + i + 3)
                a0, a1, a2, a3 = fma(x0, left, a0), fma(x1, left, a1), fma(x2, left, a2), fma(x3, left, a3)
                b0, b1, b2, b3 = (
                    fma(x0, right, b0),
                    fma(x1, right, b1),
                    fma(x2, right, b2),
                    fma(x3, right, b3),
                )
            for k, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                store(pilot, (i + k) * size + j, a)
                store(pilot, (i + k) * size + j + 8, b)


@inline
def _less(rows: Square, factor: Vector, group: np.ndarray, at: int) -> Square:
    """rows - factor * (the patch at `at`)."""
    r, p, f = rows, load_square(group, at, 8), -factor
    return (
        fma(f, p[0], r[0]),
        fma(f, p[1], r[1]),
        fma(f, p[2], r[2]),
        fma(f, p[3], r[3]),
        fma(f, p[4], r[4]),
        fma(f, p[5], r[5]),
        fma(f, p[6], r[6]),
        fma(f, p[7], r[7]),
    )


@inline
def _times(r: Square, f: float) -> Square:
    return (r[0] * f, r[1] * f, r[2] * f, r[3] * f, r[4] * f, r[5] * f, r[6] * f, r[7] * f)


@stage
def ridge(noisy: np.ndarray, upper: np.ndarray, size: int, factor: float, scales: np.ndarray) -> np.float32:
    """Given the pilot's `gram`, replace the noisy group by its noise, and return the group's weight."""
    trace = np.float32(0)
    for i in range(size):
        trace += upper[i * (size + 1)]
    penalty = np.float32(64) * factor
    floor = max(penalty, _CONDITION * trace)
    freedom = np.float32(1)
    for i in range(size):  # U' U = X X' + floor I, and forwards through U'
        for j in range(i // 16 * 16, size, 16):
            a, b, c, d = load8(upper, i * size + j), load8(upper, i * size + j + 8), splat8(0), splat8(0)
            for at in range(0, i // 2 * 2 * size, 2 * size):
                first, second = -peek(upper, at + i), -peek(upper, at + size + i)
                a, b = fma(first, load8(upper, at + j), a), fma(first, load8(upper, at + j + 8), b)
                c, d = (
                    fma(second, load8(upper, at + size + j), c),
                    fma(second, load8(upper, at + size + j + 8), d),
                )
            if i % 2:
                at = (i - 1) * size
                last = -peek(upper, at + i)
                a, b = fma(last, load8(upper, at + j), a), fma(last, load8(upper, at + j + 8), b)
            store(upper, i * size + j, a + c)
            store(upper, i * size + j + 8, b + d)
        pivot = max(upper[i * (size + 1)] + floor, floor)
        scales[i] = np.float32(1) / np.sqrt(pivot)
        freedom += (np.float32(1) - floor / pivot) * (np.float32(1) - floor / pivot)
        rows = load_square(noisy, i * 64, 8)
        for k in range(i):
            rows = _less(rows, peek(upper, k * size + i), noisy, k * 64)
        for j in range(i * size + i // 16 * 16, (i + 1) * size, 8):
            store(upper, j, load8(upper, j) * scales[i])
        store_square(noisy, i * 64, 8, _times(rows, scales[i]))
    for i in range(size - 1, -1, -1):  # backwards through U
        rows = _times(load_square(noisy, i * 64, 8), penalty)
        for k in range(size - 1, i, -1):
            rows = _less(rows, peek(upper, i * size + k), noisy, k * 64)
        store_square(noisy, i * 64, 8, _times(rows, scales[i]))
    return np.float32(1) / freedom
