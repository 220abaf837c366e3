"""A vector of float32 for numba, which LLVM lowers to AVX-512, AVX2, SSE or NEON.

Vectors take `+ - * /`, unary minus and `abs`, with each other or with scalars. A comparison gives a vector
of 1.0 and 0.0. `load` and `store` index any C-contiguous float32 array as if flat, and check no bounds.
Every lane computes the same thing wherever it lies, which is what makes tilings bit-identical.
"""

import math
import operator
import os
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

intrinsic: Any = numba.extending.intrinsic
"""Untyped, since callers leave out an intrinsic's first argument."""


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features)


LANES = {"8": 8, "16": 16}.get(os.environ.get("TILEDENOISE_LANES", ""), 16 if _has_avx512() else 8)
"""The vector's width. Either width runs on any CPU, and both give the same bits."""
Vector = Any
"""In annotations: a vector inside compiled code."""

EXP2_FLOOR = -64.0
"""`exp2` clamps its argument here: small enough to mean "no weight", and far from the slow denormals."""
ROUNDER = 1.5 * 2**23
"""Adding this rounds a float32 to a whole number, which it leaves in the low bits."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        super().__init__(name=f"float32x{lanes}")
        self.lanes = lanes


vector = _VectorType(LANES)
octet = _VectorType(8)
"""Eight lanes on every CPU, for the rows of 8x8 patches. It takes the same operations."""
sixteen = _VectorType(16)
"""Likewise sixteen, for matrix products. Without AVX-512 it takes two registers, or four."""


def kind_of(*kinds: Any) -> Any:
    """The vector type among these numba types, or the native one if all are scalars."""
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), vector)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.lanes))


def scratch(*shape: int) -> np.ndarray:
    """Zeroed float32 space that starts on a cache line."""
    size = math.prod(shape)
    space = np.zeros(size + 16, np.float32)
    start = -space.ctypes.data % 64 // 4
    return space[start : start + size].reshape(shape)


def pitch_for(width: int) -> int:
    """A row length of an odd number of cache lines, so that walking down a column uses every cache set."""
    return (-(-width // 16) | 1) * 16


def constant(value: float, lanes: int = LANES) -> ir.Constant:
    """A vector constant, for code that emits IR."""
    return ir.Constant(ir.VectorType(_FLOAT, lanes), [float(np.float32(value))] * lanes)


def widen(context: Any, builder: Any, value: Any, kind: Any, lanes: int = LANES) -> Any:
    """Emit `value` as a vector, repeating it across the lanes if it is a scalar."""
    if isinstance(kind, _VectorType):
        return value
    first = builder.insert_element(constant(0), context.cast(builder, value, kind, types.float32), _INT(0))
    return shuffle(builder, first, first, [0] * lanes)


def call(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name` on vectors."""
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32")
    return builder.call(function, values)


def shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    """Emit a vector of the lanes `picks` of two vectors laid end to end."""
    lanes = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def address(context: Any, builder: Any, signature: Any, args: Any, kind: Any = _FLOATS) -> Any:
    """Emit the address of the element that an intrinsic's first two arguments name: array and flat index."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index], inbounds=True), kind.as_pointer())


def is_floats(array: Any) -> bool:
    """Whether a numba type is an array that vectors can be loaded from."""
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that widens all its arguments to vectors and hands them to `emit(builder, ...)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = kind_of(*signature.args).lanes
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(widen(context, builder, value, kind, lanes) for value, kind in pairs))

    return generate


def _define(operation: Any, emit: Callable[..., Any], arity: int = 2) -> None:
    class Typing(templates.AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            numeric = all(kind == kind_of(*args) or isinstance(kind, types.Number) for kind in args)
            return kind_of(*args)(*args) if numeric and kind_of(*args) in args else None

    templates.infer_global(operation)(Typing)
    mixed = [(_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)]
    for kinds in mixed if arity == 2 else [(_VectorType,)]:
        lower_builtin(operation, *kinds)(lanewise(emit))


def _compare(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        lanes = a.type.count
        return builder.select(builder.fcmp_ordered(symbol, a, b), constant(1, lanes), constant(0, lanes))

    return emit


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _emit))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _compare(_symbol))
_define(operator.neg, ir.IRBuilder.fneg, arity=1)
_define(abs, lambda builder, a: call(builder, "fabs", a), arity=1)


def _loader(kind: _VectorType) -> Any:
    floats = ir.VectorType(_FLOAT, kind.lanes)

    def load(typing: Any, array: Any, index: Any) -> Any:
        """The vector that starts at a flat index."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, signature, args, floats), align=4, typ=floats)

        return (kind(array, index), generate) if is_floats(array) else None

    return intrinsic(load)


load, load8, load16 = map(_loader, (vector, octet, sixteen))


@intrinsic
def peek(typing: Any, array: Any, index: Any) -> Any:
    """The scalar at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, signature, args, _FLOAT), typ=_FLOAT)

    return (types.float32(array, index), generate) if is_floats(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a repeated scalar, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = widen(context, builder, args[2], signature.args[2])
        builder.store(values, address(context, builder, signature, args, values.type), align=4)

    return (types.void(array, index, value), generate) if is_floats(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return vector(value), lanewise(lambda builder, a: a)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the CPU can."""
    return kind_of(a, b, c)(a, b, c), lanewise(lambda builder, *abc: call(builder, "fmuladd", *abc))


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return kind_of(a, b)(a, b), lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
    )


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return kind_of(a, b)(a, b), lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return kind_of(a)(a), lanewise(lambda builder, a: call(builder, "sqrt", a))


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where `condition` is not zero, and `b` in the others."""

    def emit(builder: Any, condition: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", condition, constant(0, condition.type.count)), a, b)

    return kind_of(condition, a, b)(condition, a, b), lanewise(emit)


@intrinsic
def lane_bits(typing: Any, condition: Any) -> Any:
    """An integer with bit k set where lane k is not zero: 0 means that no lane is."""

    def emit(builder: Any, condition: Any) -> Any:
        flags = builder.fcmp_ordered("!=", condition, constant(0, condition.type.count))
        return builder.zext(builder.bitcast(flags, ir.IntType(condition.type.count)), ir.IntType(64))

    return types.int64(condition), lanewise(emit)


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, of which there must be one."""
    return bits(bits), lambda context, builder, _, args: builder.cttz(args[0], cgutils.true_bit)


def _times_power_of_two(builder: Any, value: Any, whole: Any) -> Any:
    exponent = builder.shl(builder.bitcast(whole, _INTS), ir.Constant(_INTS, [23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTS), exponent), _FLOATS)


@intrinsic
def times_power_of_two(typing: Any, value: Any, whole: Any) -> Any:
    """value * 2^n, where `whole` is n + ROUNDER and the result is a normal number."""
    return vector(value, whole), lanewise(_times_power_of_two)


@intrinsic
def exp2(typing: Any, x: Any) -> Any:
    """2^x for x up to 127, to 5e-6 relative, and exact at whole numbers."""

    def emit(builder: Any, x: Any) -> Any:
        x = builder.select(builder.fcmp_ordered(">", x, constant(EXP2_FLOOR)), x, constant(EXP2_FLOOR))
        whole = builder.fadd(x, constant(ROUNDER))
        fraction = builder.fsub(x, builder.fsub(whole, constant(ROUNDER)))
        power = constant(0.00958285)
        for coefficient in (0.05590643, 0.24024099, 0.69312419, 1.0):
            power = call(builder, "fmuladd", power, fraction, constant(coefficient))
        return _times_power_of_two(builder, power, whole)

    return vector(x), lanewise(emit)


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """The sum of the lanes, folded in halves."""

    def emit(builder: Any, a: Any) -> Any:
        while (half := a.type.count // 2) > 0:
            picks = (ir.Constant(ir.VectorType(_INT, half), list(range(k, k + half))) for k in (0, half))
            a = builder.fadd(*(builder.shuffle_vector(a, a, pick) for pick in picks))
        return builder.extract_element(a, _INT(0))

    return types.float32(a), lanewise(emit)


@intrinsic
def tagged(typing: Any, value: Any, keep: Any, tags: Any) -> Any:
    """The bits of `value` that are set in `keep`, and those set in `tags`."""

    def emit(builder: Any, *floats: Any) -> Any:
        value, keep, tags = (builder.bitcast(each, _INTS) for each in floats)
        return builder.bitcast(builder.or_(builder.and_(value, keep), tags), _FLOATS)

    return vector(value, keep, tags), lanewise(emit)


@intrinsic
def lane_flags(typing: Any, bits: Any) -> Any:
    """The inverse of `lane_bits`: 1.0 in lane k where bit k is set. Higher bits are ignored."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.bitcast(
            builder.trunc(args[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES)
        )
        return builder.select(flags, constant(1), constant(0))

    return vector(types.int64), generate
