"""Distances to candidate patches, and the choice of the nearest.

Candidates come in runs of eight along X, one to a lane. A candidate's number rides in the low bits of its
distance, making a key: no two are then equal, and choosing the nearest needs no second array.
"""

from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.vector.jit import inline, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    fma,
    lane_bits,
    lane_sum,
    load,
    load8,
    peek,
    scratch,
    splat,
    store,
    trailing_zeros,
)

FAR = np.float32(1e35)
MIRRORED = np.float32(1e4)
"""Added to the distance of a patch beyond the image's edge, since it repeats noise from within."""


class Groups(NamedTuple):
    corners: np.ndarray
    """The flat index of each reference patch, in an order that is the same in every tiling."""
    offsets: np.ndarray
    """For each, the flat offsets to its nearest patches, nearest first. A patch is its own nearest."""


class Search(NamedTuple):
    points: np.ndarray
    """The flat offsets, within a patch, of the pixels that are compared. Their count is a multiple of 4."""
    runs: np.ndarray
    """The flat offset to the first candidate of each run."""
    tags: np.ndarray
    """The candidates' numbers, as the bits of floats."""
    bits: int
    keys: np.ndarray
    """Scratch, with room up to a multiple of 64."""
    few: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, runs: np.ndarray) -> "Search":
        count = -(-len(runs) // 8) * 64
        tags = np.arange(count, dtype=np.int32).view(np.float32)
        return cls(points, runs, tags, (count - 1).bit_length(), scratch(count), scratch(count + LANES))


@stage
def distances(guide: np.ndarray, at: int, points: np.ndarray, runs: np.ndarray, out: np.ndarray) -> None:
    """For each candidate, the sum of squared differences from the patch at the flat index `at`."""
    for first in range(0, len(points), 4):
        p0, p1 = at + points[first], at + points[first + 1]
        p2, p3 = at + points[first + 2], at + points[first + 3]
        r0, r1, r2, r3 = peek(guide, p0), peek(guide, p1), peek(guide, p2), peek(guide, p3)
        for k, run in enumerate(runs):
            d0, d1 = load8(guide, run + p0) - r0, load8(guide, run + p1) - r1
            d2, d3 = load8(guide, run + p2) - r2, load8(guide, run + p3) - r3
            start = fma(d0, d0, load8(out, 8 * k)) if first else d0 * d0
            store(out, 8 * k, fma(d1, d1, start) + fma(d3, d3, d2 * d2))


@inline
def _count_below(keys: np.ndarray, limit: np.float32) -> int:
    a = b = splat(0)
    for i in range(0, len(keys), 4 * LANES):
        a += (load(keys, i) < limit) + (load(keys, i + LANES) < limit)
        b += (load(keys, i + 2 * LANES) < limit) + (load(keys, i + 3 * LANES) < limit)
    return int(lane_sum(a + b))


@stage
def select(search: Search, limit: np.float32, out: np.ndarray) -> np.float32:
    """Write the smallest keys' offsets in order. `limit` is a guess at the last key; returns a better one."""
    size, keys, few = len(out), search.keys, search.few
    low, high = np.float32(0), FAR
    while True:
        count = _count_below(keys, limit)
        if size <= count <= size + size // 2:
            break
        low, high = (limit, high) if count < size else (low, limit)
        if high == FAR:
            limit *= np.float32(2)
        else:
            limit = np.float32(0.5) * (low + high)
    count = 0
    for start in range(0, len(keys), 64):
        chosen = 0
        for k in range(0, 64, LANES):
            chosen |= lane_bits(load(keys, start + k) < limit) << k
        while chosen:
            few[count] = keys[start + trailing_zeros(chosen)]
            chosen &= chosen - 1
            count += 1
    store(few, count, FAR)
    for start in range(0, count, LANES):
        mine, ranks = load(few, start), splat(0)
        for k in range(count):
            ranks += peek(few, k) < mine
        store(keys, start, ranks)
    for k in range(count):
        if keys[k] < size:
            number = np.float32(few[k]).view(np.int32) & ((1 << search.bits) - 1)
            out[int(keys[k])] = search.runs[number >> 3] + (number & 7)
    return limit
