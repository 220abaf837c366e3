"""Four rows of a matrix product, one vector wide, held in registers while they are summed."""

import numpy as np

from tiledenoise.kernels.vector.jit import inline
from tiledenoise.kernels.vector.simd import Vector, fma, peek, store

Piece = tuple[Vector, Vector, Vector, Vector]


@inline
def store_piece(matrix: np.ndarray, at: int, pitch: int, piece: Piece) -> None:
    store(matrix, at, piece[0])
    store(matrix, at + pitch, piece[1])
    store(matrix, at + 2 * pitch, piece[2])
    store(matrix, at + 3 * pitch, piece[3])


@inline
def plus_row(piece: Piece, factors: np.ndarray, at: int, step: int, row: Vector) -> Piece:
    """Add `row` to each of a piece's, times the factors that lie `step` apart."""
    return (
        fma(row, peek(factors, at), piece[0]),
        fma(row, peek(factors, at + step), piece[1]),
        fma(row, peek(factors, at + 2 * step), piece[2]),
        fma(row, peek(factors, at + 3 * step), piece[3]),
    )
