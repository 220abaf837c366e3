"""A row's record held in registers: each sample's value, each sample's sum, the sum of weights, the largest.

`samples` and `largest` are tuples, whose lengths give the record's layout at compile time.
"""

from typing import Any

from numba.core import cgutils, types

from tiledenoise.kernels.vector import simd
from tiledenoise.kernels.vector.simd import intrinsic


def _places(context: Any, builder: Any, signature: Any, args: Any, size: int) -> list[Any]:
    start = builder.mul(args[1], cgutils.intp_t(size * simd.LANES))
    first = simd.address(context, builder, signature, (args[0], start))
    return [builder.gep(first, [cgutils.intp_t(k)]) for k in range(size)]


@intrinsic
def hold(typing: Any, records: Any, row: Any, samples: Any, largest: Any) -> Any:
    record = types.UniTuple(simd.vector, 2 * len(samples) + 1 + len(largest))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(context, builder, signature, args, record.count)
        vectors = [builder.load(place, align=4, typ=simd.constant(0).type) for place in places]
        return context.make_tuple(builder, record, vectors)

    return record(records, types.intp, samples, largest), generate


@intrinsic
def release(typing: Any, records: Any, row: Any, record: Any) -> Any:
    """Store a record's sums."""
    samples = (record.count - 1) // 2

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _places(context, builder, signature, args, record.count)
        for k in range(samples, record.count):
            builder.store(builder.extract_value(args[2], k), places[k], align=4)

    return types.void(records, types.intp, record), generate


@intrinsic
def add_pair(typing: Any, first: Any, second: Any, weight: Any) -> Any:
    """Both records, once each has the other's weighted difference and the weight."""
    samples, pair = (first.count - 1) // 2, types.UniTuple(first, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, w = cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[1]), args[2]
        for k in range(samples):
            difference = builder.fsub(b[k], a[k])
            for record, factor in ((a, w), (b, builder.fneg(w))):
                record[samples + k] = simd.call(builder, "fmuladd", factor, difference, record[samples + k])
        for record in (a, b):
            record[2 * samples] = builder.fadd(record[2 * samples], w)
            if len(record) > 2 * samples + 1:
                record[-1] = builder.select(builder.fcmp_ordered(">", record[-1], w), record[-1], w)
        return context.make_tuple(
            builder, pair, [context.make_tuple(builder, first, each) for each in (a, b)]
        )

    return pair(first, second, weight), generate
