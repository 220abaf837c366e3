"""Finding what stands out of the noise in a stack of remainders, at one scale.

The stack is (B, Z, Y, X), with rows of whole vectors. Each of its B volumes is smoothed as a flat array, by
(1, 2, 1) / 4 at each of some steps, which spoils as much of its margins as the steps reach.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tiledenoise.kernels.vector.jit import kernel, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    fma,
    lane_bits,
    load,
    maximum,
    minimum,
    scratch,
    splat,
    store,
)


def take_out(
    stack: np.ndarray,
    steps: Sequence[int],
    finer: int,
    limit: float,
    spread: float,
    gain: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Subtract from the stack what stands out once it is smoothed.

    Around values beyond `limit`, that is the stack smoothed by the first `finer` steps only, which keeps
    more of a peak. The marks of such values are smoothed too, times `spread`, to say how far around.
    Elsewhere it is the smoothed stack times `gain(energy)`, where energy is the sum of squares over B.
    """
    volumes, strides = stack.reshape(len(stack), -1), np.array(steps, np.int64)
    count = volumes.shape[1]
    spare = scratch(3, (count + 3 * sum(steps)) // 16 * 16 + 48)
    energy, marked = scratch(count), np.zeros(len(stack), bool)
    _measure(volumes, strides, np.float32(limit), spare[0], energy, marked)
    gains = np.ascontiguousarray(gain(energy), np.float32)
    chosen = np.arange(len(stack)) if gains.any() else np.flatnonzero(marked)
    _take_out(volumes, chosen, marked, strides, finer, np.float32(limit), np.float32(spread), gains, spare)


@stage
def _smooth(source: np.ndarray, count: int, steps: np.ndarray, out: np.ndarray) -> None:
    """Each pass works in place by reading ahead only, so the input is first moved ahead by as much."""
    ahead = 0
    for step in steps:
        ahead += step
    for at in range(0, count, LANES):
        store(out, at + ahead, load(source, at))
    for step in steps:
        for at in range(0, count + ahead, LANES):
            store(out, at, fma(load(out, at + step), 2, load(out, at) + load(out, at + 2 * step)) * 0.25)


@kernel
def _measure(
    volumes: np.ndarray,
    steps: np.ndarray,
    limit: float,
    smooth: np.ndarray,
    energy: np.ndarray,
    marked: np.ndarray,
) -> None:
    count = volumes.shape[1]
    for number in range(len(volumes)):
        _smooth(volumes[number], count, steps, smooth)
        largest = splat(0)
        for at in range(0, count, LANES):
            value = load(smooth, at)
            store(energy, at, fma(value, value, load(energy, at)))
            largest = maximum(largest, abs(value))
        marked[number] = lane_bits(largest > limit) != 0


@kernel
def _take_out(
    volumes: np.ndarray,
    chosen: np.ndarray,
    marked: np.ndarray,
    steps: np.ndarray,
    finer: int,
    limit: float,
    spread: float,
    gains: np.ndarray,
    spare: np.ndarray,
) -> None:
    count, smooth, sharp, near = volumes.shape[1], spare[0], spare[1], spare[2]
    for number in chosen:
        volume = volumes[number]
        _smooth(volume, count, steps, smooth)
        if not marked[number]:
            for at in range(0, count, LANES):
                store(volume, at, load(volume, at) - load(gains, at) * load(smooth, at))
            continue
        for at in range(0, count, LANES):
            store(sharp, at, (abs(load(smooth, at)) > limit) * spread)
        _smooth(sharp, count, steps, near)
        _smooth(volume, count, steps[:finer], sharp)
        for at in range(0, count, LANES):
            share = minimum(load(near, at), 1)
            found = share * load(sharp, at) + (1 - share) * (load(gains, at) * load(smooth, at))
            store(volume, at, load(volume, at) - found)
