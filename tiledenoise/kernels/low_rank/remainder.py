"""Finding what stands out of the noise in a stack of remainders, at one scale.

The stack is (B, Z, Y, X), with rows of whole vectors. Each of its B volumes is smoothed as a flat array, by
(1, 2, 1) / 4 at each of some steps, which spoils as much of its margins as the steps reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    Vector,
    fma,
    lane_bits,
    load,
    maximum,
    minimum,
    scratch,
    splat,
    store,
    where,
)


class Marks(NamedTuple):
    """Which values stand out: those whose smoothed size lies between `least`, by pixel, and `most`."""

    stack: np.ndarray
    least: np.ndarray
    most: float
    volumes: np.ndarray
    """Whether each volume has any."""


def energy(stack: np.ndarray, steps: Sequence[int], most: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's sum of smoothed squares, each at most `most` squared, and each volume's largest size."""
    total, largest = scratch(stack[0].size), scratch(len(stack), LANES)
    _energy(_flat(stack), np.array(steps, np.int64), np.float32(most), _spare(stack, steps), total, largest)
    return total, largest.max(axis=1)


def take_out(
    stack: np.ndarray,
    steps: Sequence[int],
    gains: np.ndarray,
    marks: Sequence[Marks],
    finer: int,
    spread: float,
) -> None:
    """Subtract the smoothed stack times each pixel's gain, but around marked values more of its detail.

    The marks are smoothed too, times `spread`, to say how far around. There the stack is smoothed by the
    first `finer` steps only, and what that loses is smoothed and added again, which keeps a peak's height.
    A value of 0 is missing or has been taken out whole, and stays 0.
    """
    strides, spare, volumes = np.array(steps, np.int64), _spare(stack, steps), _flat(stack)
    marked = np.logical_or.reduce([each.volumes for each in marks]) if marks else np.zeros(len(stack), bool)
    if gains.any():
        _take_out_smooth(volumes, np.flatnonzero(~marked), strides, gains, spare)
    for number in np.flatnonzero(marked):
        spare[2] = 0
        for each in marks:
            if each.volumes[number]:
                _mark(_flat(each.stack)[number], strides, each.least, np.float32(each.most), spare)
        _take_out_marked(volumes[number], strides, gains, finer, np.float32(spread), spare)


def _flat(stack: np.ndarray) -> np.ndarray:
    return stack.reshape(len(stack), -1)


def _spare(stack: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    return scratch(4, (stack[0].size + 3 * sum(steps)) // 16 * 16 + 48)


@stage
def _smoothed(source: np.ndarray, count: int, steps: np.ndarray, out: np.ndarray) -> np.ndarray:
    """`out`, or `source` if there are no steps.

    Each pass works in place by reading ahead only, so the input is first moved ahead by as much.
    """
    if not len(steps):
        return source
    ahead = 0
    for step in steps:
        ahead += step
    for at in range(0, count, LANES):
        store(out, at + ahead, load(source, at))
    for step in steps:
        for at in range(0, count + ahead, LANES):
            store(out, at, fma(load(out, at + step), 2, load(out, at) + load(out, at + 2 * step)) * 0.25)
    return out


@kernel
def _energy(
    volumes: np.ndarray,
    steps: np.ndarray,
    most: float,
    spare: np.ndarray,
    total: np.ndarray,
    sizes: np.ndarray,
) -> None:
    for number in range(len(volumes)):
        smooth, largest = _smoothed(volumes[number], len(total), steps, spare[0]), splat(0)
        for at in range(0, len(total), LANES):
            size = abs(load(smooth, at))
            store(total, at, fma(minimum(size, most), minimum(size, most), load(total, at)))
            largest = maximum(largest, size)
        store(sizes, number * LANES, largest)


@inline
def _gained(gains: np.ndarray, smooth: np.ndarray, at: int) -> Vector:
    return load(gains, at) * load(smooth, at)


@inline
def _subtract(volume: np.ndarray, at: int, found: Vector) -> None:
    value = load(volume, at)
    store(volume, at, where(value, value - found, value))


@kernel
def _take_out_smooth(
    volumes: np.ndarray, chosen: np.ndarray, steps: np.ndarray, gains: np.ndarray, spare: np.ndarray
) -> None:
    for number in chosen:
        volume = volumes[number]
        smooth = _smoothed(volume, len(gains), steps, spare[0])
        for at in range(0, len(gains), LANES):
            if lane_bits(load(gains, at)):
                _subtract(volume, at, _gained(gains, smooth, at))


@kernel
def _mark(volume: np.ndarray, steps: np.ndarray, least: np.ndarray, most: float, spare: np.ndarray) -> None:
    smooth, marks = _smoothed(volume, len(least), steps, spare[0]), spare[2]
    for at in range(0, len(least), LANES):
        size = abs(load(smooth, at))
        store(marks, at, maximum(load(marks, at), (size > load(least, at)) * (size < most)))


@kernel
def _take_out_marked(
    volume: np.ndarray, steps: np.ndarray, gains: np.ndarray, finer: int, spread: float, spare: np.ndarray
) -> None:
    count, sharp = len(gains), spare[1]
    near = _smoothed(spare[2], count, steps, spare[3])
    once = _smoothed(volume, count, steps[:finer], spare[0])
    for at in range(0, count, LANES):
        store(sharp, at, load(volume, at) - load(once, at))
    lost = _smoothed(sharp, count, steps[:finer], spare[2])
    for at in range(0, count, LANES):
        store(sharp, at, load(once, at) + load(lost, at))
    smooth = _smoothed(volume, count, steps, spare[0])
    for at in range(0, count, LANES):
        share = minimum(load(near, at) * spread, 1)
        found = share * load(sharp, at) + (1 - share) * _gained(gains, smooth, at)
        _subtract(volume, at, found)
