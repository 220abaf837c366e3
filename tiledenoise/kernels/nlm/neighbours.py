"""Patches and search windows as lists of columns, for kernels that hold a pixel's every neighbour at once.

Each lane is a pixel. One load, sliding down a column of the window, feeds a whole column of the patch, which
is a tuple of vectors held in registers. Only the patch's height and width are compiled in.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledenoise.kernels.nlm.patch_sums import Taps, as_taps, empty_sums, sum_across
from tiledenoise.kernels.vector.aligned import Grid
from tiledenoise.kernels.vector.jit import inline, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    Vector,
    fma,
    lane_bits,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

Column = Any
"""In annotations: a tuple of vectors, from the top of a patch down."""
LEAST_SELF_WEIGHT = 2.0**-40
"""Above the floor of exp2, so that a pixel that resembles nothing is kept."""
_FAR = 3e38


class Columns(NamedTuple):
    pitch: int
    patch: np.ndarray  # the flat distance from a pixel to the top of each patch column, sample by sample
    patch_taps: np.ndarray  # for each patch column, the tap of its plane
    across: Taps
    window: np.ndarray  # rows of (flat distance to the top, height, the top's number among the neighbours)
    neighbours: int  # the pixel itself included: it is the middle one

    @classmethod
    def of(cls, grid: Grid, samples: int, patch: Sequence[Sequence[float]], window: np.ndarray) -> "Columns":
        """`patch` holds the taps along Z, Y and X, and `window` is from `whole_window`."""
        depth, height, width = (len(taps) // 2 for taps in patch)
        places = list(itertools.product(range(samples), enumerate(patch[0]), enumerate(patch[2])))
        tops = [s * grid.volume + grid.flat((z - depth, -height, x - width)) for s, (z, _), (x, _) in places]
        taps = [along_z for _, (_, along_z), _ in places]
        firsts = np.flatnonzero(np.r_[True, (np.diff(window, axis=0) != (0, 1, 0)).any(axis=1)])
        runs = np.column_stack([grid.flat(window[firsts]), np.diff(firsts, append=len(window)), firsts])
        return cls(
            grid.pitch, np.array(tops), np.array(taps, np.float32), as_taps(patch[2]), runs, len(window)
        )


def whole_window(offsets: np.ndarray) -> np.ndarray:
    """The offsets, their opposites and (0, 0, 0), column by column."""
    window = np.vstack([offsets, -offsets, (0, 0, 0)])
    return window[np.lexsort((window[:, 1], window[:, 2], window[:, 0]))]


@inline
def slide(column: Column, value: Vector) -> Column:
    """Drop the top, and add `value` at the bottom."""
    return column[1:] + (value,)  # noqa: RUF005 (numba cannot unpack here)


@inline
def gather(array: np.ndarray, at: int, stride: int, taps: Taps) -> Column:
    """A column as high as `taps`."""
    column = empty_sums(taps)
    for k in range(len(taps)):
        column = slide(column, load(array, at + k * stride))
    return column


@inline
def above(array: np.ndarray, at: int, stride: int, taps: Taps, pivot: Vector) -> Column:
    """A column less `pivot`, one `slide` short of the one that starts at `at`."""
    column = empty_sums(taps)
    for k in range(len(taps) - 1):
        column = slide(column, load(array, at + k * stride) - pivot)
    return column


@inline
def fill(vectors: np.ndarray, value: float) -> None:
    for i in range(0, vectors.size, LANES):
        store(vectors, i, value)


def strip_length(width: int) -> int:
    """The floats that `patch_distances` keeps for each neighbour, for a patch this wide."""
    return (1 + -(-(width - 1) // LANES)) * LANES


@inline
def _add_squares(
    pixels: np.ndarray, at: int, shape: Columns, taps: Taps, weighted: Any, strips: np.ndarray
) -> None:
    """Move each neighbour's strip on by a vector: the squared differences, summed down the column at `at`."""
    pitch, last, length = shape.pitch, (len(taps) - 1) * shape.pitch, strips.shape[1]
    for i in range(0, strips.size - LANES, LANES):
        store(strips, i, load(strips, i + LANES))
    for c in range(len(shape.across) // 2, len(shape.patch), len(shape.across)):
        own = gather(pixels, at + shape.patch[c], pitch, taps)
        for run in range(len(shape.window)):
            top, first = (
                at + shape.patch[c] + shape.window[run, 0],
                (shape.window[run, 2] + 1) * length - LANES,
            )
            column = above(pixels, top, pitch, taps, splat(0))
            for row in range(shape.window[run, 1]):
                column = slide(column, load(pixels, top + last + row * pitch))
                total = load(strips, first + row * length) if c >= len(shape.across) else splat(0)
                for k in range(len(taps)):
                    gap = column[k] - own[k]
                    total = fma(
                        gap if weighted is None else gap * (taps[k] * shape.patch_taps[c]), gap, total
                    )
                store(strips, first + row * length, total)


@stage
def patch_distances(
    pixels: np.ndarray,
    at: int,
    fresh: bool,
    shape: Columns,
    taps: Taps,
    weighted: Any,
    strips: np.ndarray,
    out: np.ndarray,
) -> None:
    """The sum of squared differences between the patch at `at` and each neighbour's.

    Unless `fresh`, `strips` holds the sums down the columns that the vector before this one shares with it.
    """
    length, left = strips.shape[1], at - len(shape.across) // 2
    for x in range(0 if fresh else length - LANES, length, LANES):
        _add_squares(pixels, left + x, shape, taps, weighted, strips)
    for j in range(shape.neighbours):
        store(out, j * LANES, sum_across(strips, j * length, shape.across))


@stage
def nth_smallest(values: np.ndarray, n: int) -> Vector:
    """In each lane, the nth smallest of the vectors. It bisects, moving each bound on to a value."""
    low, high = splat(_FAR), splat(0)
    for i in range(0, values.size, LANES):
        low, high = minimum(low, load(values, i)), maximum(high, load(values, i))
    while lane_bits(low < high):
        middle = fma(high - low, 0.5, low)
        middle = where(middle < high, middle, low)
        count, below, beyond = splat(0), splat(0), splat(_FAR)
        for i in range(0, values.size, LANES):
            value = load(values, i)
            within = value <= middle
            count += within
            below = maximum(below, where(within, value, 0))
            beyond = minimum(beyond, where(within, _FAR, value))
        low, high = where(count >= n, low, beyond), where(count >= n, below, high)
    return high
