"""Sums of products of 16-bit integers, in the best instruction that the CPU has. All are exact.

The sums of a few neighbouring pixels stay in registers, while their windows meet the weights of 16 to 48
channels, two values at a time. Addresses and steps are in bytes.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features

from tiledenoise.kernels.vector.simd import intrinsic, shuffle

CHANNELS = 16
"""The sums in a vector. Narrower CPUs take it in pieces."""
SHORT, _INT, _INDEX = (ir.IntType(bits) for bits in (16, 32, 64))
SUMS = ir.VectorType(_INT, CHANNELS)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), values)


def _shorts(builder: Any, *pairs: Any) -> list[Any]:
    return [builder.bitcast(each, ir.VectorType(SHORT, 2 * each.type.count)) for each in pairs]


def _vnni(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    return _call(builder, f"x86.avx512.vpdpwssd.{32 * sums.type.count}", sums.type, sums, values, weights)


def _pmaddwd(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    name = {4: "sse2.pmadd.wd", 8: "avx2.pmadd.wd", 16: "avx512.pmaddw.d.512"}[sums.type.count]
    return builder.add(sums, _call(builder, f"x86.{name}", sums.type, *_shorts(builder, values, weights)))


def _portable(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    """The first of each pair, then the second. On NEON, each is one widening multiply-add."""
    lanes, operands = sums.type.count, _shorts(builder, values, weights)
    for first in (0, 1):
        halves = (shuffle(builder, each, each, range(first, 2 * lanes, 2)) for each in operands)
        sums = builder.add(sums, builder.mul(*(builder.sext(half, sums.type) for half in halves)))
    return sums


_INSTRUCTIONS = {
    "avx512vnni": (_vnni, 16),
    "avx512bw": (_pmaddwd, 16),
    "avxvnni": (_vnni, 8),
    "avx2": (_pmaddwd, 8),
    "sse2": (_pmaddwd, 4),
    "portable": (_portable, 4),
}
"""By the CPU feature that it needs, best first: how to emit it, and the sums that it finds at once."""


def available() -> list[str]:
    """The instructions that numba may use here, best first."""
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    present = (get_host_cpu_features() if features is None else features).split(",")
    return [name for name in _INSTRUCTIONS if f"+{name}" in present or name == "portable"]


INSTRUCTION = available()[0]
PIXELS, MOST_VECTORS = (8, 3) if _INSTRUCTIONS[INSTRUCTION][1] == CHANNELS else (4, 1)
"""The sums that are found together, which fill the registers."""


def add_products(builder: Any, instruction: str, sums: Any, values: Any, weights: Any) -> Any:
    """Emit `sums` plus, in each 32-bit lane, the two products of the halves of `values` and `weights`."""
    emit, lanes = _INSTRUCTIONS[instruction]
    pieces = [
        emit(builder, *(shuffle(builder, v, v, range(start, start + lanes)) for v in (sums, values, weights)))
        for start in range(0, CHANNELS, lanes)
    ]
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return pieces[0]


def pointer(builder: Any, kind: Any, base: Any, *terms: tuple[Any, Any]) -> Any:
    """Emit a pointer to `kind`, at the address `base` plus each term's count times its step."""
    place = builder.inttoptr(base, ir.IntType(8).as_pointer())
    for term in terms:
        place = builder.gep(place, [builder.mul(*(_INDEX(n) if isinstance(n, int) else n for n in term))])
    return builder.bitcast(place, kind.as_pointer())


def read(builder: Any, kind: Any, base: Any, *terms: tuple[Any, Any]) -> Any:
    return builder.load(pointer(builder, kind, base, *terms), align=1, typ=kind)


def emit_sums(builder: Any, vectors: int, *arguments: Any) -> None:
    source, pitch, step, rows, pairs, weights, out = arguments
    sums = [cgutils.alloca_once_value(builder, SUMS([0] * CHANNELS)) for _ in range(PIXELS * vectors)]
    with cgutils.for_range(builder, rows) as row, cgutils.for_range(builder, pairs) as pair:
        number = builder.add(builder.mul(row.index, pairs), pair.index)
        factors = [read(builder, SUMS, weights, (number, 64 * vectors), (k, 64)) for k in range(vectors)]
        for pixel in range(PIXELS):
            two = read(builder, _INT, source, (row.index, pitch), (pixel, step), (pair.index, 4))
            first = builder.insert_element(SUMS(ir.Undefined), two, _INDEX(0))
            values = shuffle(builder, first, first, [0] * CHANNELS)
            for total, factor in zip(sums[pixel * vectors :], factors, strict=False):
                before = builder.load(total, typ=SUMS)
                builder.store(add_products(builder, INSTRUCTION, before, values, factor), total)
    for number, total in enumerate(sums):
        builder.store(builder.load(total, typ=SUMS), pointer(builder, SUMS, out, (number, 64)), align=1)


@intrinsic
def find_sums(
    typing: Any,
    channels: Any,
    source: Any,
    pitch: Any,
    step: Any,
    rows: Any,
    pairs: Any,
    weights: Any,
    out: Any,
) -> Any:
    """Write int32 (`PIXELS`, channels) to `out`, from windows that lie `step` apart.

    A window has `rows` that lie `pitch` apart, each of `pairs` of values.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for vectors in range(1, MOST_VECTORS + 1):  # each count has its own unrolled loop
            with builder.if_then(builder.icmp_signed("==", args[0], _INDEX(vectors * CHANNELS))):
                emit_sums(builder, vectors, *args[1:])

    return types.void(*[types.int64] * 8), generate
