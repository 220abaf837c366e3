"""Non-local means on signals, images and volumes, with any number of samples.

    out(p) = f(p) + sum_o w(p, o) (f(p + o) - f(p)) / (self weight + sum_o w(p, o))

The loop over offsets is outside and pixels are inside, on cache-sized blocks that share one pitch, so an
offset is a single number. Half the offsets are weighed, since w(p, -o) = w(p - o, o). Summing differences
keeps a constant image exactly constant.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiledenoise.kernels.jit import inline, kernel, stage
from tiledenoise.kernels.simd import (
    LANES,
    Vector,
    exp2,
    fma,
    load,
    maximum,
    minimum,
    pitch_for,
    scratch,
    store,
)
from tiledenoise.kernels.taps import Taps, as_taps, empty_sums, sum_across, sum_down

Triple = tuple[int, int, int]
BLOCK = (64, 256)
_LEAST_SELF_WEIGHT = 2.0**-40  # above the floor of exp2, so a pixel that resembles nothing is kept


class _Block(NamedTuple):
    """Where a block lies in each scratch volume."""

    start: int  # flat index of the first pixel inside the halo
    pitch: int
    plane: int
    volume: int
    depth: int
    height: int
    width: int


def nlm(
    tile: np.ndarray,
    offsets: np.ndarray,
    patch: Sequence[Sequence[float]],
    decay: float,
    *,
    allowance: float = 0.0,
    priors: np.ndarray | None = None,
    votes: tuple[int, int] | None = None,
    self_weight: float = 1.0,
    self_is_relative: bool = False,
    compact: bool = False,
    guide: np.ndarray | None = None,
) -> np.ndarray:
    """Filter a float32 (S, Z, Y, X) tile. The result lacks the halo: search, patch and vote radii, added.

    offsets: (n, 3) integers, one of each pair o and -o.
    patch: the taps along Z, Y and X. They weigh squared differences, summed over samples, into a distance d.
    decay, allowance: with x = decay * max(d - allowance, 0), a weight is exp(-x), or max(1 - x, 0)^2 if
        `compact`, times the offset's entry in `priors`.
    votes: radii along Y and X. Each weight becomes the mean of those around it, so that a pair of patches
        votes for all its pixels.
    self_is_relative: the self weight is a factor on the largest neighbour weight.
    guide: where distances are measured, if not on `tile`. It has the same Z, Y and X.
    """
    vote_y, vote_x = votes or (0, 0)
    reach = np.abs(offsets).max(axis=0, initial=0) + [len(taps) // 2 for taps in patch] + (0, vote_y, vote_x)
    halo = (int(reach[0]), int(reach[1]), int(reach[2]))
    out = np.empty((len(tile), *(n - 2 * h for n, h in zip(tile.shape[1:], halo, strict=True))), np.float32)
    tile = np.ascontiguousarray(tile)
    block = _fit_block(out.shape, halo)

    guides = len(tile if guide is None else guide)
    first_guide = 0 if guide is None else len(tile)
    layers = [
        ((first_guide + sample) * block.volume + (k - len(patch[0]) // 2) * block.plane, tap)
        for sample in range(guides)
        for k, tap in enumerate(patch[0])
    ]
    # Up to three layers (grey, colour, a thin 3-D patch) are a tuple, which unrolls their loop.
    starts = tuple(at for at, _ in layers) if len(layers) <= 3 else np.array([at for at, _ in layers])
    layer_taps = None if set(patch[0]) == {1} else np.array([tap for _, tap in layers], np.float32)

    voters = (2 * vote_y + 1) * (2 * vote_x + 1)
    priors = np.ones(len(offsets)) if priors is None else np.asarray(priors, float)
    if len(offsets) % 2:  # offsets are added two at a time
        offsets, priors = np.vstack([offsets, (0, 0, 0)]), np.append(priors, 0)
    curves = _curves(decay, allowance, priors, compact)
    _filter(
        tile,
        np.ascontiguousarray(tile[:0] if guide is None else guide),
        out,
        halo,
        block,
        np.ascontiguousarray(offsets, np.int64),
        curves,
        True if compact else None,
        (starts, as_taps(patch[1]), as_taps(patch[2])),
        layer_taps,
        None if voters == 1 else (as_taps([1] * (2 * vote_y + 1)), as_taps([1] * (2 * vote_x + 1))),
        np.float32(self_weight * (1 if self_is_relative else voters)),
        scratch(first_guide + guides, block.volume),
        scratch(4, block.volume),
        scratch(len(tile) + 1, block.volume),
        scratch(block.volume) if self_is_relative else None,
        (0,) * len(tile) if len(tile) in (1, 3) else np.zeros(len(tile), np.int64),
    )
    return out


def _curves(decay: float, allowance: float, priors: np.ndarray, compact: bool) -> np.ndarray:
    """For each offset, the slope, intercept and ceiling of the line in d that `_weight` takes."""
    ones = np.ones_like(priors)
    if compact:
        curves = np.sqrt(priors) * np.array([[-decay], [1 + decay * allowance], [1]])
    else:
        slope, ceiling = decay / math.log(2), np.log2(np.maximum(priors, 1e-30))
        curves = np.array([-slope * ones, ceiling + slope * allowance, ceiling])
    return np.ascontiguousarray(np.clip(curves.T, -1e30, 1e30), np.float32)


def _fit_block(shape: tuple[int, ...], halo: Triple) -> _Block:
    """Equal blocks whose scratch stays in the second-level cache."""
    samples, *extent = shape
    height, width = BLOCK
    most = (1, height if samples == 1 else height // 2, width) if halo[0] == 0 else (16, 32, 128)
    if extent[1] == 1:
        most = (most[0], 1, 4096)
    depth, height, width = (-(-n // -(-n // m)) for n, m in zip(extent, most, strict=True))
    width = -(-width // LANES) * LANES
    left = -(-halo[2] // 16) * 16
    pitch = pitch_for(left + width + halo[2] + 2 * LANES)  # vectors run past the end of a row
    plane = pitch_for(pitch * (height + 2 * halo[1] + 1))
    volume = pitch_for(plane * (depth + 2 * halo[0]))
    return _Block(halo[0] * plane + halo[1] * pitch + left, pitch, plane, volume, depth, height, width)


@inline
def _weight(distance: Vector, slope: float, intercept: float, ceiling: float, compact: bool | None) -> Vector:
    line = minimum(fma(distance, slope, intercept), ceiling)
    if compact is None:
        return exp2(line)
    root = maximum(line, 0)
    return root * root


@stage
def _column_distances(
    pixels: np.ndarray,
    at: int,
    shift: int,
    patch: Any,
    layer_taps: Any,
    rows: int,
    columns: int,
    pitch: int,
    out: np.ndarray,
) -> None:
    """Squared differences, summed over layers and down the patch. Row r of `out` ends at row r of the input."""
    layers, taps, _ = patch
    for x in range(0, columns, LANES):
        sums = empty_sums(taps)
        for row in range(rows):
            i = row * pitch + x
            difference = load(pixels, at + layers[0] + i) - load(pixels, at + layers[0] + shift + i)
            squares = difference * difference
            if layer_taps is not None:
                squares *= layer_taps[0]
            for k in range(1, len(layers)):
                difference = load(pixels, at + layers[k] + i) - load(pixels, at + layers[k] + shift + i)
                if layer_taps is None:
                    squares = fma(difference, difference, squares)
                else:
                    squares = fma(difference * layer_taps[k], difference, squares)
            sums = sum_down(sums, squares, taps)
            store(out, i, sums[-1])


@stage
def _weights(
    distances: np.ndarray,
    at: int,
    across: Taps,
    curve: np.ndarray,
    compact: Any,
    down: Taps,
    rows: int,
    columns: int,
    pitch: int,
    out: np.ndarray,
    to: int,
) -> None:
    """Finish the patch distances, turn them into weights, and sum those down the rows that vote."""
    slope, intercept, ceiling = curve[0], curve[1], curve[2]
    for x in range(0, columns, LANES):
        sums = empty_sums(down)
        for row in range(rows):
            i = row * pitch + x
            weight = _weight(sum_across(distances, at + i, across), slope, intercept, ceiling, compact)
            sums = sum_down(sums, weight, down)
            store(out, to + i, sums[-1])


@stage
def _row_votes(
    weights: np.ndarray, at: int, across: Taps, rows: int, columns: int, pitch: int, out: np.ndarray, to: int
) -> None:
    for row in range(rows):
        for i in range(row * pitch, row * pitch + columns, LANES):
            store(out, to + i, sum_across(weights, at + i, across))


@stage
def _weigh_offset(
    pixels: np.ndarray,
    block: _Block,
    offset: np.ndarray,
    curve: np.ndarray,
    compact: Any,
    patch: Any,
    layer_taps: Any,
    votes: Any,
    work: np.ndarray,
    slot: int,
) -> tuple[int, int]:
    """Write w(p, o) for every p in the block or at -o from it to work[slot].

    Returns the offset as a flat shift, and the flat index in `work` of the block's first weight.
    """
    dz, dy, dx = offset[0], offset[1], offset[2]
    pitch, plane = block.pitch, block.plane
    shift = dz * plane + dy * pitch + dx
    lead = max(dz, 0) * plane + max(dy, 0) * pitch + max(dx, 0)
    rows, columns = block.height + abs(dy), block.width + abs(dx)
    patch_y, patch_x = len(patch[1]) - 1, len(patch[2]) - 1
    vote_y, vote_x = 0, 0
    if votes is not None:
        vote_y, vote_x = len(votes[0]) - 1, len(votes[1]) - 1
    corner = block.start - lead - (patch_y + vote_y) // 2 * pitch - (patch_x + vote_x) // 2
    distances, summed = 2 * block.volume, 3 * block.volume
    for z in range(block.depth + abs(dz)):
        to = slot * block.volume + z * plane
        _column_distances(
            pixels,
            corner + z * plane,
            shift,
            patch,
            layer_taps,
            rows + vote_y + patch_y,
            columns + vote_x + patch_x,
            pitch,
            work[2],
        )
        at = distances + patch_y * pitch
        if votes is None:
            _weights(work, at, patch[2], curve, compact, (True,), rows, columns, pitch, work, to)
        else:
            _weights(
                work,
                at,
                patch[2],
                curve,
                compact,
                votes[0],
                rows + vote_y,
                columns + vote_x,
                pitch,
                work,
                summed,
            )
            _row_votes(work, summed + vote_y * pitch, votes[1], rows, columns, pitch, work, to)
    return shift, slot * block.volume + lead


@stage
def _accumulate(
    pixels: np.ndarray,
    block: _Block,
    weights: np.ndarray,
    a: tuple[int, int],
    b: tuple[int, int],
    sums: np.ndarray,
    largest: Any,
    samples: Any,
) -> None:
    """Add two offsets and their opposites to each pixel's sums. The sum of weights is the last volume."""
    (shift_a, first_a), (shift_b, first_b) = a, b
    totals = len(samples) * block.volume
    for z in range(block.depth):
        for y in range(block.height):
            row = z * block.plane + y * block.pitch
            for i in range(row, row + block.width, LANES):
                w0, w1 = load(weights, first_a + i), load(weights, first_a - shift_a + i)
                w2, w3 = load(weights, first_b + i), load(weights, first_b - shift_b + i)
                store(sums, totals + i, load(sums, totals + i) + ((w0 + w1) + (w2 + w3)))
                if largest is not None:
                    store(largest, i, maximum(load(largest, i), maximum(maximum(w0, w1), maximum(w2, w3))))
                for sample in range(len(samples)):
                    j = sample * block.volume + i
                    p = block.start + j
                    centre = load(pixels, p)
                    total = fma(w0, load(pixels, p + shift_a) - centre, load(sums, j))
                    total = fma(w1, load(pixels, p - shift_a) - centre, total)
                    total = fma(w2, load(pixels, p + shift_b) - centre, total)
                    store(sums, j, fma(w3, load(pixels, p - shift_b) - centre, total))


@inline
def _copy_row(source: np.ndarray, at: int, target: np.ndarray, to: int, count: int) -> None:
    """Copy exactly `count` values: the last vector overlaps the one before it."""
    if count < LANES:
        for x in range(count):
            target.flat[to + x] = source.flat[at + x]
        return
    for x in range(0, count - LANES, LANES):
        store(target, to + x, load(source, at + x))
    store(target, to + count - LANES, load(source, at + count - LANES))


@stage
def _fetch(
    tile: np.ndarray, corner: Triple, halo: Triple, block: _Block, pixels: np.ndarray, first: int
) -> None:
    """Copy a block and its halo into the scratch volumes from `first` on."""
    samples, depth, height, width = tile.shape
    top = block.start - halo[0] * block.plane - halo[1] * block.pitch - halo[2]
    for sample in range(samples):
        for z in range(block.depth + 2 * halo[0]):
            for y in range(block.height + 2 * halo[1]):
                at = ((sample * depth + corner[0] + z) * height + corner[1] + y) * width + corner[2]
                to = (first + sample) * block.volume + top + z * block.plane + y * block.pitch
                _copy_row(tile, at, pixels, to, block.width + 2 * halo[2])


@stage
def _finish(
    pixels: np.ndarray,
    block: _Block,
    sums: np.ndarray,
    self_weight: float,
    largest: Any,
    corner: Triple,
    out: np.ndarray,
) -> None:
    """Divide the sums into the result, and clear them for the next block."""
    samples, depth, height, width = out.shape
    totals = samples * block.volume
    for z in range(block.depth):
        for y in range(block.height):
            row = z * block.plane + y * block.pitch
            for i in range(row, row + block.width, LANES):
                if largest is None:
                    total = load(sums, totals + i) + self_weight
                else:
                    total = load(sums, totals + i) + maximum(
                        load(largest, i) * self_weight, _LEAST_SELF_WEIGHT
                    )
                    store(largest, i, 0)
                store(sums, totals + i, 0)
                for j in range(i, totals, block.volume):
                    store(sums, j, load(pixels, block.start + j) + load(sums, j) / total)
            for sample in range(samples):
                at = sample * block.volume + row
                to = ((sample * depth + corner[0] + z) * height + corner[1] + y) * width + corner[2]
                _copy_row(sums, at, out, to, block.width)
                for i in range(at, at + block.width, LANES):
                    store(sums, i, 0)


@kernel
def _filter(
    tile: np.ndarray,
    guide: np.ndarray,
    out: np.ndarray,
    halo: Triple,
    full: _Block,
    offsets: np.ndarray,
    curves: np.ndarray,
    compact: Any,
    patch: Any,
    layer_taps: Any,
    votes: Any,
    self_weight: float,
    pixels: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
    largest: Any,
    samples: Any,
) -> None:
    _, depth, height, width = out.shape
    for z in range(0, depth, full.depth):
        for y in range(0, height, full.height):
            for x in range(0, width, full.width):
                block = _Block(
                    full.start,
                    full.pitch,
                    full.plane,
                    full.volume,
                    min(full.depth, depth - z),
                    min(full.height, height - y),
                    min(full.width, width - x),
                )
                _fetch(tile, (z, y, x), halo, block, pixels, np.int64(0))
                _fetch(guide, (z, y, x), halo, block, pixels, len(tile))
                first = (np.int64(0), np.int64(0))
                for k in range(len(offsets)):
                    latest = _weigh_offset(
                        pixels, block, offsets[k], curves[k], compact, patch, layer_taps, votes, work, k % 2
                    )
                    if k % 2:
                        _accumulate(pixels, block, work, first, latest, sums, largest, samples)
                    first = latest
                _finish(pixels, block, sums, self_weight, largest, (z, y, x), out)
