"""Sums of four products of bytes, in the best instruction that the CPU has.

One byte of each product is from 0 to 127 and the other from -127 to 127. So it does not matter whether an
instruction takes the first as signed, and two products fit in 16 bits: every CPU finds the same exact sums.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from tiledenoise.kernels.vector.simd import shuffle

CHANNELS = 16
"""The sums in a vector. Narrower CPUs take it in pieces."""
_BYTE, _SHORT, _INT = (ir.IntType(bits) for bits in (8, 16, 32))
SUMS = ir.VectorType(_INT, CHANNELS)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), values)


def _bytes(builder: Any, words: Any) -> Any:
    return builder.bitcast(words, ir.VectorType(_BYTE, 4 * words.type.count))


def _vnni(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    return _call(builder, f"x86.avx512.vpdpbusd.{32 * sums.type.count}", sums.type, sums, values, weights)


def _pairs(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    """x86 without VNNI: pairs of products in 16 bits, then pairs of those in 32."""
    lanes = sums.type.count
    first, second = {
        4: ("ssse3.pmadd.ub.sw.128", "sse2.pmadd.wd"),
        8: ("avx2.pmadd.ub.sw", "avx2.pmadd.wd"),
        16: ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512"),
    }[lanes]
    shorts = ir.VectorType(_SHORT, 2 * lanes)
    pairs = _call(builder, f"x86.{first}", shorts, _bytes(builder, values), _bytes(builder, weights))
    ones = ir.Constant(shorts, [1] * 2 * lanes)
    return builder.add(sums, _call(builder, f"x86.{second}", sums.type, pairs, ones))


def _sdot(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    operands = (_bytes(builder, each) for each in (weights, values))
    return _call(builder, "aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, *operands)


def _portable(builder: Any, sums: Any, values: Any, weights: Any) -> Any:
    """As `_pairs`, in operations that LLVM can lower for any CPU."""

    def paired(terms: Any, element: Any) -> Any:
        halves = (shuffle(builder, terms, terms, range(k, terms.type.count, 2)) for k in (0, 1))
        return builder.add(*(builder.sext(half, ir.VectorType(element, half.type.count)) for half in halves))

    shorts = ir.VectorType(_SHORT, 4 * sums.type.count)
    products = builder.mul(*(builder.sext(_bytes(builder, each), shorts) for each in (values, weights)))
    return builder.add(sums, paired(paired(products, _SHORT), _INT))


_INSTRUCTIONS = {
    "avx512vnni": (_vnni, 16),
    "avx512bw": (_pairs, 16),
    "avxvnni": (_vnni, 8),
    "avx2": (_pairs, 8),
    "ssse3": (_pairs, 4),
    "dotprod": (_sdot, 4),
    "portable": (_portable, 4),
}
"""By the CPU feature that it needs, best first: how to emit it, and the sums that it finds at once."""


_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @dot(<16 x i8> %a, <16 x i8> %b) {
  %x = sext <16 x i8> %a to <16 x i32>
  %y = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %x, %y
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}"""


def has_sdot(machine: Any) -> bool:
    """Whether LLVM itself would use `sdot` for an ARM CPU, whose list of features often leaves it out."""
    return "sdot" in machine.emit_assembly(binding.parse_assembly(_DOT_PRODUCT))


def available() -> list[str]:
    """The instructions that numba may use here, best first."""
    config: Any = numba.config
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    if (triple := binding.get_process_triple()).startswith(("aarch64", "arm64")):
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        cpu = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
        machine = binding.Target.from_triple(triple).create_target_machine(cpu, features)
        return ["dotprod", "portable"] if has_sdot(machine) else ["portable"]
    return [name for name in _INSTRUCTIONS if f"+{name}" in features.split(",") or name == "portable"]


def is_wide(instruction: str) -> bool:
    """Whether a vector of sums fits in one register, of which there are then 32."""
    return _INSTRUCTIONS[instruction][1] == CHANNELS


def add_products(builder: Any, instruction: str, sums: Any, values: Any, weights: Any) -> Any:
    """Emit `sums` plus, in each 32-bit lane, the four products of the bytes of `values` and `weights`."""
    emit, lanes = _INSTRUCTIONS[instruction]
    pieces = [
        emit(builder, *(shuffle(builder, v, v, range(start, start + lanes)) for v in (sums, values, weights)))
        for start in range(0, CHANNELS, lanes)
    ]
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return pieces[0]
