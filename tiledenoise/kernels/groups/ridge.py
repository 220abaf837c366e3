"""Each patch of a group as a linear combination of all of them (NL-Ridge; Herbreteau and Kervrann).

With the pilot's patches as the rows of X and the noisy ones as the rows of Y, the noise in Y is

    penalty (X X' + penalty I)^-1 Y

The system is solved by Cholesky's method, with Y carried along as further columns. The group's size is a
multiple of 16, up to 64.
"""

import numpy as np

from tiledenoise.kernels.vector.jit import inline, stage
from tiledenoise.kernels.vector.pieces import Piece, plus_row, store_piece
from tiledenoise.kernels.vector.simd import Vector, fma, load16, peek
from tiledenoise.kernels.vector.squares import load_square, store_square, transposed

Triangle = tuple[float, ...]
"""A 4x4 triangular factor: the inverses of its diagonal, then the entries 01, 02, 03, 12, 13 and 23."""

_CONDITION = np.float32(2e-6)  # the least penalty, as a share of the trace, that float32 can factorise
_ONE = np.float32(1)


@inline
def _load(matrix: np.ndarray, at: int, pitch: int) -> Piece:
    return (
        load16(matrix, at),
        load16(matrix, at + pitch),
        load16(matrix, at + 2 * pitch),
        load16(matrix, at + 3 * pitch),
    )


@inline
def _times(row: Vector, factors: np.ndarray, at: int) -> Piece:
    return (
        row * peek(factors, at),
        row * peek(factors, at + 1),
        row * peek(factors, at + 2),
        row * peek(factors, at + 3),
    )


@stage
def gram(pilot: np.ndarray, size: int, columns: np.ndarray) -> None:
    """Replace X by the upper triangle of X X'. `columns` is scratch."""
    for patch in range(0, size, 8):
        for pixel in range(0, 64, 8):
            rows = load_square(pilot, patch * 64 + pixel, 64)
            store_square(columns, pixel * size + patch, size, transposed(rows))
    for i in range(0, size, 4):
        for j in range(i // 16 * 16, size, 16):
            piece = _times(load16(columns, j), columns, i)
            for at in range(size, 64 * size, size):
                piece = plus_row(piece, columns, at + i, 1, load16(columns, at + j))
            store_piece(pilot, i * size + j, size, piece)


@inline
def _reduced(matrix: np.ndarray, pitch: int, i: int, j: int, upper: np.ndarray, size: int) -> Piece:
    """The piece at row i and column j, less what the rows above it account for."""
    piece = _load(matrix, i * pitch + j, pitch)
    for k in range(i):
        piece = plus_row(piece, upper, k * size + i, 1, -load16(matrix, k * pitch + j))
    return piece


@inline
def _scale(rest: float, floor: float) -> float:
    return _ONE / np.sqrt(max(rest + floor, floor))


@inline
def _factor(upper: np.ndarray, at: int, size: int, floor: float) -> Triangle:
    """The Cholesky factor of a 4x4 block on the diagonal, with `floor` added to that."""
    a, b, c, d = at, at + size, at + 2 * size, at + 3 * size
    s0 = _scale(peek(upper, a), floor)
    u01, u02, u03 = peek(upper, a + 1) * s0, peek(upper, a + 2) * s0, peek(upper, a + 3) * s0
    s1 = _scale(peek(upper, b + 1) - u01 * u01, floor)
    u12, u13 = (peek(upper, b + 2) - u01 * u02) * s1, (peek(upper, b + 3) - u01 * u03) * s1
    s2 = _scale(peek(upper, c + 2) - u02 * u02 - u12 * u12, floor)
    u23 = (peek(upper, c + 3) - u02 * u03 - u12 * u13) * s2
    s3 = _scale(peek(upper, d + 3) - u03 * u03 - u13 * u13 - u23 * u23, floor)
    return (s0, s1, s2, s3, u01, u02, u03, u12, u13, u23)


@inline
def _reversed(upper: np.ndarray, size: int, scales: np.ndarray, last: int) -> Triangle:
    """The factor's block on the diagonal that ends at row `last`, turned about its other diagonal."""
    b, c, d = (last - 1) * size + last, (last - 2) * size + last, (last - 3) * size + last
    s0, s1, s2, s3 = scales[last], scales[last - 1], scales[last - 2], scales[last - 3]
    u01, u02, u03 = peek(upper, b), peek(upper, c), peek(upper, d)
    return (s0, s1, s2, s3, u01, u02, u03, peek(upper, c - 1), peek(upper, d - 1), peek(upper, d - 2))


@inline
def _solved(piece: Piece, triangle: Triangle) -> Piece:
    """Substitute forwards through the transposed triangle."""
    s0, s1, s2, s3, u01, u02, u03, u12, u13, u23 = triangle
    a = piece[0] * s0
    b = fma(-a, u01, piece[1]) * s1
    c = fma(-b, u12, fma(-a, u02, piece[2])) * s2
    return (a, b, c, fma(-c, u23, fma(-b, u13, fma(-a, u03, piece[3]))) * s3)


@stage
def ridge(noisy: np.ndarray, upper: np.ndarray, size: int, factor: float, scales: np.ndarray) -> np.float32:
    """Given the pilot's `gram`, replace the noisy group by its noise, and return the group's weight."""
    trace = np.float32(0)
    for i in range(size):
        trace += peek(upper, i * (size + 1))
    penalty = np.float32(64) * factor
    floor = max(penalty, _CONDITION * trace)
    for i in range(0, size, 4):  # U' U = X X' + floor I, and forwards through U'
        first = i // 16 * 16
        piece = _reduced(upper, size, i, first, upper, size)
        store_piece(upper, i * size + first, size, piece)
        triangle = _factor(upper, i * size + i, size, floor)
        scales[i], scales[i + 1], scales[i + 2], scales[i + 3] = triangle[:4]
        store_piece(upper, i * size + first, size, _solved(piece, triangle))
        for j in range(first + 16, size, 16):
            store_piece(
                upper, i * size + j, size, _solved(_reduced(upper, size, i, j, upper, size), triangle)
            )
        for j in range(0, 64, 16):
            store_piece(noisy, i * 64 + j, 64, _solved(_reduced(noisy, 64, i, j, upper, size), triangle))
    for i in range(size - 1, 0, -4):  # backwards through U: the same, with the rows in reverse
        back = _reversed(upper, size, scales, i)
        for j in range(0, 64, 16):
            p, q, r, s = _load(noisy, i * 64 + j, -64)
            piece = (p * penalty, q * penalty, r * penalty, s * penalty)
            for k in range(size - 1, i, -1):
                piece = plus_row(piece, upper, i * size + k, -size, -load16(noisy, k * 64 + j))
            store_piece(noisy, i * 64 + j, -64, _solved(piece, back))
    freedom = _ONE
    for scale in scales:
        freedom += (_ONE - floor * scale * scale) * (_ONE - floor * scale * scale)
    return _ONE / freedom
