"""Block matching: for 8x8 patches on a grid, the most similar patches nearby.

A patch is four 4x4 cells, each shared with three other patches, so distances are summed by cell, for eight
candidates at a time. A candidate's number rides in the low bits of its distance: no two are then equal, and
choosing the nearest needs no second array.
"""

from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage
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
    tagged,
    trailing_zeros,
)

STEP = 4
_STRIP = 32  # patches side by side whose cells are kept, within the second-level cache
_BEYOND = 12  # how far outside the image results are still wanted, for filters that wrap this one
_FAR = np.float32(1e35)
_POINTS = {
    16: [(y, x) for y in range(4) for x in range(4)],
    8: [(y, x) for y in range(4) for x in range(4) if (x + y) % 2 == 0],
    4: [(0, 1), (1, 3), (2, 0), (3, 2)],
}


class Grid(NamedTuple):
    """The reference patches of a plane: one in `every` of those whose corners lie `STEP` apart."""

    top: int
    left: int
    rows: int
    columns: int
    every: int
    phase: int
    radius: int
    """Candidates lie from -radius to radius - 1 away. A multiple of 4."""
    edges: tuple[int, int, int, int]
    """The image's top, bottom, left and right, in the plane. Beyond them it is mirrored."""

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        origin: tuple[int, int],
        image: tuple[int, int],
        every: int,
        radius: int,
        shift: int,
    ) -> "Grid":
        """All in or near the `image` whose candidates lie in a plane that starts at `origin` in it.

        The lattice is anchored to the image, and moved by `shift` along both axes.
        """
        firsts, counts = [], []
        for length, start, extent in zip(shape, origin, image, strict=True):
            first, last = (
                max(radius, -start - _BEYOND - 8),
                min(length - radius - 7, extent - start + _BEYOND),
            )
            first += (shift - start - first) % STEP
            firsts.append(first)
            counts.append(max((last - first) // STEP + 1, 0))
        y, x = ((start + first) // STEP for start, first in zip(origin, firsts, strict=True))
        edges = (-origin[0], image[0] - origin[0], -origin[1], image[1] - origin[1])
        return cls(
            firsts[0], firsts[1], counts[0], counts[1], every, (x + y * (every // 2)) % every, radius, edges
        )


@inline
def is_reference(grid: Grid, y: int, x: int) -> bool:
    """Rows are staggered, so that up to one in four still covers every pixel."""
    return (grid.phase + x + y * (grid.every // 2)) % grid.every == 0


def match(guide: np.ndarray, grid: Grid, size: int, points: int) -> np.ndarray:
    """The `size` best candidates for each reference patch, best first; a patch is its own best.

    The result is indexed [y, x // every]. Candidate n is at offset divmod(n, 2 * radius) - radius. `points`
    is how many of a cell's 16 pixels are compared: 4 are enough on a smooth guide.
    """
    count, pitch = (2 * grid.radius) ** 2, guide.shape[1]
    biases = np.ones((2, count), np.float32)  # away from the denormals, and above the patch's own
    biases[0, grid.radius * (2 * grid.radius + 1)] = 0.5
    tags = np.arange(count, dtype=np.int32).view(np.float32)
    places = np.array([y * pitch + x for y, x in _POINTS[points]])
    out = np.empty((grid.rows, -(-grid.columns // grid.every), size), np.uint16)
    cells, keys, few = scratch(_STRIP + 1, 2, count), scratch(count), scratch(count + LANES)
    _match(guide, grid, places, biases, tags, (count - 1).bit_length(), cells, keys, few, out)
    return out


@stage
def _cell_distances(guide: np.ndarray, at: int, places: np.ndarray, radius: int, out: np.ndarray) -> None:
    pitch, side = guide.shape[1], 2 * radius
    for first in range(0, len(places), 4):
        p0, p1, p2, p3 = places[first], places[first + 1], places[first + 2], places[first + 3]
        r0, r1 = peek(guide, at + p0), peek(guide, at + p1)
        r2, r3 = peek(guide, at + p2), peek(guide, at + p3)
        for x in range(0, side, 8):
            for y in range(side):
                i = at + (y - radius) * pitch + x - radius
                d0, d1 = load8(guide, i + p0) - r0, load8(guide, i + p1) - r1
                d2, d3 = load8(guide, i + p2) - r2, load8(guide, i + p3) - r3
                start = fma(d0, d0, load8(out, y * side + x)) if first else d0 * d0
                store(out, y * side + x, fma(d1, d1, start) + fma(d3, d3, d2 * d2))


@inline
def _count_below(keys: np.ndarray, count: int, limit: np.float32) -> int:
    """`count` is a multiple of 64."""
    a = b = splat(0)
    for i in range(0, count, 4 * LANES):
        a += (load(keys, i) < limit) + (load(keys, i + LANES) < limit)
        b += (load(keys, i + 2 * LANES) < limit) + (load(keys, i + 3 * LANES) < limit)
    return int(lane_sum(a + b))


@stage
def _select(keys: np.ndarray, bits: int, limit: np.float32, few: np.ndarray, out: np.ndarray) -> np.float32:
    """Write the smallest keys' numbers in order. `limit` is a guess at the last; returns a better one."""
    size = len(out)
    low, high = np.float32(0), _FAR
    while True:
        count = _count_below(keys, len(keys), limit)
        if size <= count <= size + size // 2:
            break
        low, high = (limit, high) if count < size else (low, limit)
        if high == _FAR:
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
    store(few, count, _FAR)
    for start in range(0, count, LANES):
        mine, ranks = load(few, start), splat(0)
        for k in range(count):
            ranks += peek(few, k) < mine
        store(keys, start, ranks)
    for k in range(count):
        if keys[k] < size:
            out[int(keys[k])] = np.float32(few[k]).view(np.int32) & ((1 << bits) - 1)
    return limit


@inline
def _side(corner: int, start: int, stop: int) -> int:
    return int(corner + 4 >= start) + int(corner + 4 > stop)


@stage
def _biases_at(grid: Grid, y: int, x: int, biases: np.ndarray) -> int:
    """The row of `biases` to add to a patch's distances. Mirror images come last, since they repeat noise."""
    top, bottom, left, right = grid.edges
    radius = grid.radius
    if top + radius <= y < bottom - radius - 4 and left + radius <= x < right - radius - 4:
        return 0
    for dy in range(2 * radius):
        across = _side(y + dy - radius, top, bottom) != _side(y, top, bottom)
        for dx in range(2 * radius):
            mirrored = across | (_side(x + dx - radius, left, right) != _side(x, left, right))
            biases[1, dy * 2 * radius + dx] = np.float32(1e4) if mirrored else biases[0, dy * 2 * radius + dx]
    return 1


@kernel
def _match(
    guide: np.ndarray,
    grid: Grid,
    places: np.ndarray,
    biases: np.ndarray,
    tags: np.ndarray,
    bits: int,
    cells: np.ndarray,
    keys: np.ndarray,
    few: np.ndarray,
    out: np.ndarray,
) -> None:
    count = len(keys)
    limit, keep = np.float32(32), np.int32(-1 << bits).view(np.float32)
    for left in range(0, grid.columns, _STRIP):
        for y in range(grid.rows + 1):
            for x in range(min(_STRIP, grid.columns - left) + 1):
                at = (grid.top + STEP * y) * guide.shape[1] + grid.left + STEP * (left + x)
                _cell_distances(guide, at, places, grid.radius, cells[x, y % 2])
                if x and y and is_reference(grid, y - 1, left + x - 1):
                    top, start = grid.top + STEP * (y - 1), grid.left + STEP * (left + x - 1)
                    four, bias = cells[x - 1 :], biases[_biases_at(grid, top, start, biases)]
                    for i in range(0, count, LANES):
                        first = load(four, i) + load(four, count + i)
                        second = load(four, 2 * count + i) + load(four, 3 * count + i)
                        store(keys, i, tagged(first + second + load(bias, i), keep, load(tags, i)))
                    limit = _select(keys, bits, limit, few, out[y - 1, (left + x - 1) // grid.every])
