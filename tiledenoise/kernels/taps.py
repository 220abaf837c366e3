"""Patch sums, unrolled at compile time.

Taps are a tuple, so their count is part of a kernel's type: float32 weights, or `True` throughout for a box,
which needs no multiplications. Every sum is taken directly and in one order. A running sum would be cheaper,
but it depends on where it started, and one hot pixel ruins it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from tiledenoise.kernels import simd

Taps = tuple[Any, ...]


def as_taps(weights: Sequence[float]) -> Taps:
    return (True,) * len(weights) if set(weights) == {1} else tuple(map(np.float32, weights))


def _add_tap(context: Any, builder: Any, taps: Any, kind: Any, k: int, value: Any, total: Any) -> Any:
    """Emit total + taps[k] * value, where a total of None is zero."""
    if kind.dtype == types.boolean:
        return value if total is None else builder.fadd(total, value)
    tap = simd.widen(context, builder, builder.extract_value(taps, k), kind.dtype)
    return builder.fmul(tap, value) if total is None else simd.call(builder, "fmuladd", tap, value, total)


@intrinsic
def sum_across(typing: Any, array: Any, index: Any, taps: Any) -> Any:
    """The sum over k of taps[k] * load(array, index + k)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = simd.constant(0).type
        first = simd.address(context, builder, signature, args, kind.element)
        halves: list[Any] = [None, None]  # two chains, so that neither waits on the other
        for k in range(taps.count):
            pointer = builder.bitcast(builder.gep(first, [cgutils.intp_t(k)]), kind.as_pointer())
            value = builder.load(pointer, align=4, typ=kind)
            halves[k % 2] = _add_tap(context, builder, args[2], taps, k, value, halves[k % 2])
        return halves[0] if halves[1] is None else builder.fadd(*halves)

    return (simd.vector(array, index, taps), generate) if simd.is_floats(array) else None


@intrinsic
def empty_sums(typing: Any, taps: Any) -> Any:
    """The state that `sum_down` starts from."""
    state = types.UniTuple(simd.vector, taps.count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, state, [simd.constant(0)] * taps.count)

    return state(taps), generate


@intrinsic
def sum_down(typing: Any, sums: Any, value: Any, taps: Any) -> Any:
    """Feed the next row to the partial sums, kept in registers. The last covers the latest len(taps) rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        before = [None, *cgutils.unpack_tuple(builder, args[0])]
        after = [_add_tap(context, builder, args[2], taps, k, args[1], before[k]) for k in range(taps.count)]
        return context.make_tuple(builder, sums, after)

    return sums(sums, value, taps), generate
