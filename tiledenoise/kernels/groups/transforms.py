"""Orthonormal transforms of 8x8 squares, unrolled into registers."""

from typing import Any

import numpy as np
from numba.core import cgutils

from tiledenoise.kernels.vector import simd
from tiledenoise.kernels.vector.jit import inline
from tiledenoise.kernels.vector.simd import intrinsic
from tiledenoise.kernels.vector.squares import Square, square, transposed

DCT = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8) / 2
DCT[0] /= np.sqrt(2)


def _product(builder: Any, matrix: np.ndarray, rows: list[Any]) -> list[Any]:
    results = []
    for factors in matrix:
        result = builder.fmul(simd.constant(factors[0], 8), rows[0])
        for factor, row in zip(factors[1:], rows[1:], strict=True):
            result = simd.call(builder, "fmuladd", simd.constant(factor, 8), row, result)
        results.append(result)
    return results


def _forward(builder: Any, matrix: np.ndarray, rows: list[Any]) -> list[Any]:
    """Emit matrix @ rows. Even basis functions are symmetric and odd ones antisymmetric: half the work."""
    half = len(rows) // 2
    if half == 1:
        return _product(builder, matrix, rows)
    pairs = list(zip(rows[:half], rows[: half - 1 : -1], strict=True))
    results: list[Any] = [None] * len(rows)
    results[0::2] = _forward(builder, matrix[0::2, :half], [builder.fadd(*pair) for pair in pairs])
    results[1::2] = _product(builder, matrix[1::2, :half], [builder.fsub(*pair) for pair in pairs])
    return results


def _backward(builder: Any, matrix: np.ndarray, rows: list[Any]) -> list[Any]:
    """Emit matrix.T @ rows."""
    half = len(rows) // 2
    if half == 1:
        return _product(builder, matrix.T, rows)
    even = _backward(builder, matrix[0::2, :half], rows[0::2])
    pairs = list(zip(even, _product(builder, matrix[1::2, :half].T, rows[1::2]), strict=True))
    return [builder.fadd(*pair) for pair in pairs] + [builder.fsub(*pair) for pair in reversed(pairs)]


def _down_columns(emit: Any) -> Any:
    @intrinsic
    def transform(typing: Any, rows: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.make_tuple(
                builder, square, emit(builder, DCT, cgutils.unpack_tuple(builder, args[0]))
            )

        return square(rows), generate

    return transform


_dct_down, _idct_down = _down_columns(_forward), _down_columns(_backward)


@inline
def dct(patch: Square) -> Square:
    """The 2-D DCT, transposed: rows are horizontal frequencies."""
    return _dct_down(transposed(_dct_down(patch)))


@inline
def idct(spectrum: Square) -> Square:
    return _idct_down(transposed(_idct_down(spectrum)))
