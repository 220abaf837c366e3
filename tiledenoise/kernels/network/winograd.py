"""Winograd's F(2x2, 3x3), as in Lavin and Gray: 2x2 results of a 3x3 convolution from 16 products, not 36.

    4 results = A' ((G weights G') * (B' window B)) A

In integers it is exact, so it does not matter where the 4x4 windows start.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from tiledenoise.kernels.network.products import CHANNELS, SHORT, SUMS, pointer, read
from tiledenoise.kernels.vector.simd import intrinsic, sixteen

FACTOR = 4
"""Results are this many times too large, since G is doubled to make it whole."""
WIDTH = 32
"""The channels that `spread` takes at once."""
_G = np.array([[2, 0, 0], [1, 1, 1], [1, -1, 1], [0, 0, 2]])


def spread_weights(weights: np.ndarray) -> np.ndarray:
    """G weights G', from (channels out, 3, 3, channels in)."""
    return np.einsum("uy,oyvi->ouvi", _G, np.einsum("vx,oyxi->oyvi", _G, weights))


def _both_ways(along: Callable[..., list[Any]], square: list[list[Any]]) -> list[Any]:
    columns = [along(*column) for column in zip(*square, strict=True)]
    return [value for row in zip(*columns, strict=True) for value in along(*row)]


@intrinsic
def spread(typing: Any, source: Any, pitch: Any, step: Any, out: Any, out_step: Any) -> Any:
    """B' window B, as 16 vectors that lie `out_step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, pitch, step, out, out_step = args
        kind, add, sub = ir.VectorType(SHORT, WIDTH), builder.add, builder.sub
        window = [[read(builder, kind, source, (y, pitch), (x, step)) for x in range(4)] for y in range(4)]
        values = _both_ways(lambda a, b, c, d: [sub(a, c), add(b, c), sub(c, b), sub(b, d)], window)
        for number, value in enumerate(values):
            builder.store(value, pointer(builder, kind, out, (number, out_step)), align=1)

    return types.void(*[types.int64] * 5), generate


@intrinsic
def gather(typing: Any, sums: Any, step: Any) -> Any:
    """A' sums A, as four vectors of floats, from 16 of integers that lie `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        add, sub = builder.add, builder.sub
        square = [[read(builder, SUMS, args[0], (4 * y + x, args[1])) for x in range(4)] for y in range(4)]
        values = _both_ways(lambda a, b, c, d: [add(add(a, b), c), sub(sub(b, c), d)], square)
        floats = [builder.sitofp(value, ir.VectorType(ir.FloatType(), CHANNELS)) for value in values]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(sixteen, 4)(types.int64, types.int64), generate
