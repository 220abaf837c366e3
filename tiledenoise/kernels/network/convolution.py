"""A convolution of bytes, with its bias, skip connection and rectifier in the same pass.

    out = clip(round(scale * sum(weights * window) + bias + gain * skip), 0, 127)

Arrays are (Y, X, channels), so each row of a window is one run of bytes. The sums of a few neighbouring
pixels stay in registers, while their windows meet the weights of 16 to 48 channels, four bytes at a time.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from tiledenoise.kernels.network.products import CHANNELS, SUMS, add_products, available, is_wide
from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import call, constant, intrinsic, scratch, shuffle

INSTRUCTION = available()[0]
PIXELS = 8 if is_wide(INSTRUCTION) else 4
"""Those that are found together. No result may be narrower."""
_MOST_VECTORS = 3 if is_wide(INSTRUCTION) else 1
_INDEX = ir.IntType(64)
_BYTES, _FLOATS = ir.VectorType(ir.IntType(8), CHANNELS), ir.VectorType(ir.FloatType(), CHANNELS)


class Weights(NamedTuple):
    """A convolution's weights in the order in which they are read."""

    packed: np.ndarray
    """Int8 (groups of channels, window rows, words in a row, channels in a group, 4)."""
    columns: int

    @classmethod
    def of(cls, weights: np.ndarray) -> "Weights":
        """From int8 (channels out, rows, columns, channels in), in multiples of 16 out and 4 in."""
        count, rows, columns, _ = weights.shape
        group = next(k * CHANNELS for k in range(_MOST_VECTORS, 0, -1) if count % (k * CHANNELS) == 0)
        words = weights.reshape(count // group, group, rows, -1, 4).transpose(0, 2, 3, 1, 4)
        packed = scratch(words.size // 4).view(np.int8).reshape(words.shape)
        packed[...] = words
        return cls(packed, columns)

    @property
    def channels(self) -> int:
        return self.packed.shape[0] * self.packed.shape[3]

    def result_size(self, source: np.ndarray, stride: int) -> tuple[int, int]:
        height, width, _ = source.shape
        return (height - self.packed.shape[1]) // stride + 1, (width - self.columns) // stride + 1


def packed_terms(terms: np.ndarray) -> np.ndarray:
    """The rows of scales, biases and gains, in the order in which they are read."""
    return np.ascontiguousarray(terms.reshape(3, -1, CHANNELS).swapaxes(0, 1), np.float32)


def convolve(
    source: np.ndarray,
    weights: Weights,
    terms: np.ndarray,
    stride: int = 1,
    skip: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Bytes, wherever the window lies within `source`, whose rows are contiguous.

    `terms` comes from `packed_terms`. `skip` and `out` may be strided views.
    """
    if out is None:
        out = np.empty((*weights.result_size(source, stride), weights.channels), np.uint8)
    _run(source, weights, terms, stride, skip, out)
    return out


def convolve_to_blocks(source: np.ndarray, weights: Weights, terms: np.ndarray, stride: int) -> np.ndarray:
    """A float32 plane, not rounded or clipped, in which each result's 16 channels are 4x4 pixels."""
    height, width = weights.result_size(source, stride)
    out = np.empty((4 * height, 4 * width), np.float32)
    _run(source, weights, terms, stride, None, out.reshape(height, 4, width, 4).swapaxes(1, 2))
    return out


def _run(
    source: np.ndarray,
    weights: Weights,
    terms: np.ndarray,
    stride: int,
    skip: np.ndarray | None,
    out: np.ndarray,
) -> None:
    if out.shape[1] < PIXELS:
        raise ValueError(f"a result must be at least {PIXELS} wide, not {out.shape[1]}")
    places = [(0, 0, 0) if a is None else (a.ctypes.data, *a.strides[:2]) for a in (source, skip, out)]
    block_pitch = out.strides[2] if out.ndim == 4 else 0
    addresses = weights.packed.ctypes.data, terms.ctypes.data
    _convolve(out.shape[:2], weights.packed.shape[:4], stride, *addresses, *places, block_pitch)


class _Run(NamedTuple):
    """What one run of `PIXELS` results is found from. Addresses and steps are in bytes."""

    source: Any
    source_pitch: Any
    source_step: Any
    rows: Any
    words: Any
    weights: Any
    terms: Any
    skip: Any  # 0 for none
    skip_step: Any
    out: Any
    out_step: Any
    block_pitch: Any  # 0 for bytes


def _at(builder: Any, kind: Any, base: Any, count: Any = 0, step: Any = 0, extra: Any = 0) -> Any:
    """Emit a pointer to `kind`, at base + count * step + extra."""
    count, step, extra = (_INDEX(n) if isinstance(n, int) else n for n in (count, step, extra))
    start = builder.inttoptr(base, ir.IntType(8).as_pointer())
    place = builder.gep(builder.gep(start, [builder.mul(count, step)]), [extra])
    return builder.bitcast(place, kind.as_pointer())


def _load(builder: Any, kind: Any, *place: Any) -> Any:
    return builder.load(_at(builder, kind, *place), align=1, typ=kind)


def _emit_sums(builder: Any, run: _Run, vectors: int) -> dict[tuple[int, int], Any]:
    """The sums for each pixel and vector of channels."""
    keys = [(pixel, vector) for pixel in range(PIXELS) for vector in range(vectors)]
    sums = {key: cgutils.alloca_once_value(builder, ir.Constant(SUMS, [0] * CHANNELS)) for key in keys}
    with cgutils.for_range(builder, run.rows) as row, cgutils.for_range(builder, run.words) as word:
        start = builder.add(run.source, builder.mul(row.index, run.source_pitch))
        number = builder.add(builder.mul(row.index, run.words), word.index)
        weights = [_load(builder, SUMS, run.weights, number, 64 * vectors, 64 * k) for k in range(vectors)]
        for pixel in range(PIXELS):
            four = _load(
                builder, SUMS.element, start, pixel, run.source_step, builder.mul(word.index, _INDEX(4))
            )
            first = builder.insert_element(ir.Constant(SUMS, ir.Undefined), four, _INDEX(0))
            values = shuffle(builder, first, first, [0] * CHANNELS)
            for vector in range(vectors):
                total = builder.load(sums[pixel, vector], typ=SUMS)
                total = add_products(builder, INSTRUCTION, total, values, weights[vector])
                builder.store(total, sums[pixel, vector])
    return {key: builder.load(total, typ=SUMS) for key, total in sums.items()}


def _emit_results(builder: Any, run: _Run, sums: dict[tuple[int, int], Any], kind: str) -> None:
    """Scale the sums, and store them as "blocks", as "bytes", or as bytes with a "skip" added."""
    for vector in sorted({vector for _, vector in sums}):
        scale, bias, gain = (_load(builder, _FLOATS, run.terms, 3 * vector + k, 64) for k in range(3))
        for pixel in range(PIXELS):
            value = call(builder, "fmuladd", builder.sitofp(sums[pixel, vector], _FLOATS), scale, bias)
            if kind == "blocks":
                for row in range(4):
                    four = shuffle(builder, value, value, range(4 * row, 4 * row + 4))
                    builder.store(
                        four, _at(builder, four.type, run.out, row, run.block_pitch, 16 * pixel), align=4
                    )
                continue
            if kind == "skip":
                skip = _load(builder, _BYTES, run.skip, pixel, run.skip_step, CHANNELS * vector)
                value = call(
                    builder, "fmuladd", builder.sitofp(builder.zext(skip, SUMS), _FLOATS), gain, value
                )
            whole = builder.fptosi(builder.fadd(value, constant(0.5, CHANNELS)), SUMS)
            for symbol, end in ((">", 0), ("<", 127)):
                limit = ir.Constant(SUMS, [end] * CHANNELS)
                whole = builder.select(builder.icmp_signed(symbol, whole, limit), whole, limit)
            place = _at(builder, _BYTES, run.out, pixel, run.out_step, CHANNELS * vector)
            builder.store(builder.trunc(whole, _BYTES), place, align=1)


def emit_run(builder: Any, channels: Any, values: list[Any]) -> None:
    """Emit a `_Run` for a group of this many channels. Each size of group has its own unrolled code."""
    run = _Run(*values)

    def when(value: Any, symbol: str, number: int) -> Any:
        return builder.if_then(builder.icmp_signed(symbol, value, _INDEX(number)))

    for vectors in range(1, _MOST_VECTORS + 1):
        with when(channels, "==", vectors * CHANNELS):
            sums = _emit_sums(builder, run, vectors)
            with when(run.skip, "!=", 0):
                _emit_results(builder, run, sums, "skip")
            with when(builder.or_(run.skip, run.block_pitch), "==", 0):
                _emit_results(builder, run, sums, "bytes")
            if vectors == 1:
                with when(run.block_pitch, "!=", 0):
                    _emit_results(builder, run, sums, "blocks")


@intrinsic
def _find_run(typing: Any, channels: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_run(builder, args[0], cgutils.unpack_tuple(builder, args[1]))

    return types.void(types.int64, run), generate


Place = tuple[int, int, int]
"""An array's address, and its steps along Y and X."""


@kernel
def _convolve(
    size: tuple[int, int],
    packing: tuple[int, int, int, int],
    stride: int,
    weights: int,
    terms: int,
    source: Place,
    skip: Place,
    out: Place,
    block_pitch: int,
) -> None:
    """The last run of a row steps back to end with it."""
    groups, rows, words, channels = packing
    for y in range(size[0]):
        for group in range(groups):
            first = group * channels
            for step in range(0, size[1], PIXELS):
                x = min(step, size[1] - PIXELS)
                run = _Run(
                    source[0] + stride * (y * source[1] + x * source[2]),
                    source[1],
                    stride * source[2],
                    rows,
                    words,
                    weights + first * rows * words * 4,
                    terms + first * 12,
                    skip[0] + y * skip[1] + x * skip[2] + first if skip[0] else 0,
                    skip[2],
                    out[0] + y * out[1] + x * out[2] + first,
                    out[2],
                    block_pitch,
                )
                _find_run(channels, run)
