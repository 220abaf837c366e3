"""Orthonormal transforms of 8x8 squares and 4x4x4 cubes, unrolled into registers."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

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


# A DCT of four values is two steps, each of which mixes a value with one other. The frequencies come out in
# the order `FREQUENCIES`. Both steps are symmetric matrices, so the inverse is the same two in reverse.
FREQUENCIES = (0, 2, 3, 1)
_COS, _SIN = np.cos(np.pi / 8) / np.sqrt(2), np.sin(np.pi / 8) / np.sqrt(2)
_STEPS = (  # for each of the four: its partner, its own factor and the partner's
    ((3, 2, 1, 0), (1, 1, -1, -1), (1, 1, 1, 1)),
    ((1, 0, 3, 2), (0.5, -0.5, -_COS, _COS), (0.5, 0.5, _SIN, _SIN)),
)


def _mix(builder: Any, own: Any, own_factors: Any, other: Any, other_factors: Any) -> Any:
    """Emit own * own_factors + other * other_factors, lane by lane. LLVM drops factors that are all 1."""
    a, b = (
        ir.Constant(own.type, np.broadcast_to(np.float32(each), 16).tolist())
        for each in (own_factors, other_factors)
    )
    return simd.call(builder, "fmuladd", own, a, builder.fmul(other, b))


def _of_cube(steps: Any) -> Any:
    @intrinsic
    def transform(typing: Any, array: Any, index: Any) -> Any:
        """Transform in place the 4x4x4 cube that starts at a flat index."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            floats, lanes = ir.VectorType(ir.FloatType(), 16), np.arange(16)
            first = simd.address(context, builder, signature, args, floats)
            places = [builder.gep(first, [cgutils.intp_t(z)]) for z in range(4)]
            faces = [builder.load(place, align=4, typ=floats) for place in places]
            for partner, own, other in map(np.array, steps):
                partner = partner.astype(int)
                faces = [_mix(builder, faces[z], own[z], faces[partner[z]], other[z]) for z in range(4)]
                for stride in (4, 1):
                    k = lanes // stride % 4
                    picks = (lanes + (partner[k] - k) * stride).tolist()
                    faces = [
                        _mix(builder, face, own[k], simd.shuffle(builder, face, face, picks), other[k])
                        for face in faces
                    ]
            for face, place in zip(faces, places, strict=True):
                builder.store(face, place, align=4)

        return types.void(array, index), generate

    return transform


dct_cube, idct_cube = _of_cube(_STEPS), _of_cube(_STEPS[::-1])
