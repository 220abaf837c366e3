"""Patch sums, unrolled at compile time.

Taps are a tuple, so their count is part of a kernel's type: float32 weights, or `True` throughout for a box,
which needs no multiplications. Every sum is taken directly and in one order. A running sum would be cheaper,
but it depends on where it started, and one hot pixel ruins it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core import cgutils, types

from tiledenoise.kernels.vector import simd
from tiledenoise.kernels.vector.simd import intrinsic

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


@intrinsic
def sum_squares_down(typing: Any, sums: Any, value: Any, taps: Any) -> Any:
    """`sum_down` of value^2. In a box most additions are fused, to use the multipliers as well."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        before, square = [None, *cgutils.unpack_tuple(builder, args[0])], builder.fmul(args[1], args[1])
        if _is_box_of_seven(taps):  # sums of 1, 2 and 3 rows, two older sums of 3, then of 6 and 7
            one, two, three, older, oldest, six, _ = before[1:]
            two, latest, seven = (simd.call(builder, "fmuladd", args[1], args[1], s) for s in (one, two, six))
            after = [square, two, latest, three, older, builder.fadd(latest, oldest), seven]
            return context.make_tuple(builder, sums, after)
        after = [
            simd.call(builder, "fmuladd", args[1], args[1], before[k])
            if k % 3 and taps.dtype == types.boolean
            else _add_tap(context, builder, args[2], taps, k, square, before[k])
            for k in range(taps.count)
        ]
        return context.make_tuple(builder, sums, after)

    return sums(sums, value, taps), generate


def history_length(taps: Taps) -> int:
    """The floats that `sum_behind` keeps for a row."""
    return -(-(len(taps) - 1) // simd.LANES) * simd.LANES


def _is_box_of_seven(taps: Any) -> bool:
    return bool(taps.count == 7 and taps.dtype == types.boolean)


@intrinsic
def lag_behind(typing: Any, taps: Any) -> Any:
    lag = taps.count // 2 + _is_box_of_seven(taps)
    return types.intp(taps), lambda *_: cgutils.intp_t(lag)


@intrinsic
def sum_behind(typing: Any, history: Any, row: Any, value: Any, taps: Any) -> Any:
    """Feed a row its next vector. Each lane of the result is the sum centred `lag_behind(taps)` before it.

    `history` keeps each row's last vectors. Shuffling those is quicker than loading at every offset.
    """
    lanes, kept = simd.LANES, -(-(taps.count - 1) // simd.LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.mul(args[1], cgutils.intp_t(kept * lanes))
        first = simd.address(context, builder, signature, (args[0], start))
        places = [builder.gep(first, [cgutils.intp_t(k)]) for k in range(kept)]
        vectors = [*(builder.load(place, align=4, typ=args[2].type) for place in places), args[2]]
        for place, newer in zip(places, vectors[1:], strict=True):
            builder.store(newer, place, align=4)

        def behind(distance: int) -> Any:
            whole, part = divmod(kept * lanes - distance, lanes)
            return (
                simd.shuffle(builder, vectors[whole], vectors[whole + 1], range(part, part + lanes))
                if part
                else vectors[whole]
            )

        if _is_box_of_seven(taps):
            return _box_of_seven(builder, behind(8), behind(4), behind(0))
        halves: list[Any] = [None, None]
        for k in range(taps.count):
            term = behind(taps.count - 1 - k)
            halves[k % 2] = _add_tap(context, builder, args[3], taps, k, term, halves[k % 2])
        return halves[0] if halves[1] is None else builder.fadd(*halves)

    return (simd.vector(history, types.intp, value, taps), generate) if simd.is_floats(history) else None


def _box_of_seven(builder: Any, back8: Any, back4: Any, back0: Any) -> Any:
    """Add values four apart first, so that three shuffles within 128 bits do the work of six."""

    def between(older: Any, newer: Any, step: int) -> Any:
        picks = [lane + step + (lane % 4 + step >= 4) * (simd.LANES - 4) for lane in range(simd.LANES)]
        return simd.shuffle(builder, older, newer, picks)

    older, newer = builder.fadd(back8, back4), builder.fadd(back4, back0)
    odd = builder.fadd(between(older, newer, 1), between(older, newer, 3))
    return builder.fadd(builder.fadd(back4, between(older, newer, 2)), odd)
