"""Squares in registers: 8x8 as a tuple of eight vectors, and 4x4, the face of a cube, as one vector."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from tiledenoise.kernels.vector import simd
from tiledenoise.kernels.vector.simd import intrinsic, octet, sixteen

Square = Any
"""In annotations: a tuple of eight octets."""

_FLOATS, _QUAD = ir.VectorType(ir.FloatType(), 8), ir.VectorType(ir.FloatType(), 4)
square = types.UniTuple(octet, 8)


@intrinsic
def splat8(typing: Any, value: Any) -> Any:
    return octet(value), lambda context, builder, _, args: simd.widen(context, builder, args[0], value, 8)


def _rows(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    first = simd.address(context, builder, signature, args, ir.FloatType())
    pitch = context.cast(builder, args[2], signature.args[2], types.intp)
    starts = (builder.gep(first, [builder.mul(pitch, cgutils.intp_t(row))]) for row in range(8))
    return [builder.bitcast(start, _FLOATS.as_pointer()) for start in starts]


@intrinsic
def load_square(typing: Any, array: Any, index: Any, pitch: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [builder.load(row, align=4, typ=_FLOATS) for row in _rows(context, builder, signature, args)]
        return context.make_tuple(builder, square, rows)

    return (square(array, index, pitch), generate) if simd.is_floats(array) else None


@intrinsic
def store_square(typing: Any, array: Any, index: Any, pitch: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _rows(context, builder, signature, args)
        for row, place in zip(cgutils.unpack_tuple(builder, args[3]), places, strict=True):
            builder.store(row, place, align=4)

    return (types.void(array, index, pitch, rows), generate) if simd.is_floats(array) else None


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pairs(rows: list[Any], gap: int, low: list[int], high: list[int]) -> list[Any]:
            firsts = [k for k in range(8) if not k & gap]
            return [
                simd.shuffle(builder, rows[k], rows[k + gap], picks) for k in firsts for picks in (low, high)
            ]

        rows = cgutils.unpack_tuple(builder, args[0])
        rows = pairs(rows, 1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
        rows = pairs(rows, 2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
        rows = pairs(rows, 4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
        return context.make_tuple(builder, square, rows[0::2] + rows[1::2])

    return square(rows), generate


def _quads(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [builder.bitcast(row, _QUAD.as_pointer()) for row in _rows(context, builder, signature, args)[:4]]


@intrinsic
def load_face(typing: Any, array: Any, index: Any, pitch: Any) -> Any:
    """A 4x4 square in one vector of sixteen lanes, row after row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (
            builder.load(row, align=4, typ=_QUAD) for row in _quads(context, builder, signature, args)
        )
        halves = simd.shuffle(builder, a, b, range(8)), simd.shuffle(builder, c, d, range(8))
        return simd.shuffle(builder, *halves, range(16))

    return (sixteen(array, index, pitch), generate) if simd.is_floats(array) else None


@intrinsic
def store_face(typing: Any, array: Any, index: Any, pitch: Any, face: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for k, place in enumerate(_quads(context, builder, signature, args)):
            builder.store(simd.shuffle(builder, args[3], args[3], range(4 * k, 4 * k + 4)), place, align=4)

    return (types.void(array, index, pitch, face), generate) if simd.is_floats(array) else None
