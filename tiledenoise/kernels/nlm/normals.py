"""Non-local means whose distances are taken on a guide, and shrunk where its normals align.

    w(p, q) = exp(-decay * factor * |G_p - G_q|^2),    factor = exp(-mean(t) / (max |t| + softness))

t runs over the patch: the inner products of the guide's gradients around p and around q. The factor is
symmetric and lies between 1 / e and e. Half the offsets are weighed, since w(p, -o) = w(p - o, o).
"""

import math
from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.nlm.neighbours import LEAST_SELF_WEIGHT, slide
from tiledenoise.kernels.nlm.patch_sums import Taps, empty_sums, sum_across, sum_down
from tiledenoise.kernels.vector.aligned import Grid
from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import LANES, exp2, fma, load, maximum, pitch_for, scratch, store

SOFTNESS = 0.1
"""In squared units of the noise. It fades the factor to 1 where the guide is flat and has no direction."""
_HEIGHT, _WIDTH = 48, 128


class _Images(NamedTuple):
    """Each is laid out on `grid`."""

    grid: Grid
    pixels: np.ndarray
    guide: np.ndarray
    gradients: np.ndarray
    sums: np.ndarray  # for each sample, then the sum of weights, then the largest


class _Boxes(NamedTuple):
    patch_y: Taps
    patch_x: Taps
    vote_y: Taps
    vote_x: Taps


def aligned_nlm(
    tile: np.ndarray,
    guide: np.ndarray,
    offsets: np.ndarray,
    priors: np.ndarray,
    patch: tuple[int, int],
    votes: tuple[int, int],
    decay: float,
    self_weight: float,
) -> np.ndarray:
    """Filter a float32 (S, 1, Y, X) tile, as `nlm` does with a box and a relative self weight.

    The halo is one more than `nlm`'s, for the gradients, along each axis that is longer than 1.
    """
    grid, (height, width) = Grid.fitting(tile.shape), tile.shape[2:]
    looks = grid.copy(guide)
    gradients = grid.zeros(2 * len(guide))
    np.subtract(looks[:, :, 2:], looks[:, :, :-2], out=gradients[: len(guide), :, 1:-1])
    np.subtract(looks[..., 2:], looks[..., :-2], out=gradients[len(guide) :, ..., 1:-1])
    images = _Images(grid, grid.copy(tile), looks, gradients, grid.zeros(len(tile) + 2))

    top, left = (int(n) for n in np.abs(offsets).max(axis=0, initial=0)[1:] + patch + votes + (height > 1, 1))
    boxes = _Boxes(*((True,) * (2 * radius + 1) for radius in (*patch, *votes)))
    work = scratch(2, _HEIGHT + 2 * top, pitch_for(_WIDTH + 2 * left + 2 * LANES))
    slope = np.float32(-min(decay / math.log(2), 1e30))
    softness = np.float32(4 * SOFTNESS * len(guide))  # the differences above are twice the gradients
    log_priors = np.log2(np.maximum(priors, 1e-30)).astype(np.float32)
    extent = (height - 2 * top, width - 2 * left)
    _filter(
        images, top * grid.pitch + left, extent, np.array(offsets), log_priors, boxes, slope, softness, work
    )

    core = (..., slice(top, height - top), slice(left, width - left))
    *_, total, largest = sums = images.sums[core]
    total += np.maximum(largest * np.float32(self_weight), np.float32(LEAST_SELF_WEIGHT))
    out = sums[:-2] / total
    out += tile[core]
    return out


@inline
def _terms(images: _Images, at: int, shift: int, rows: int, columns: int, work: np.ndarray) -> None:
    """Write each pixel's squared difference to work[0], and its t to work[1]."""
    guide, gradients = images.guide, images.gradients
    for sample in range(len(guide)):
        for y in range(rows):
            row = at + sample * images.grid.volume + y * images.grid.pitch
            for x in range(0, columns, LANES):
                i, j, to = row + x, row + x + guide.size, y * work.shape[2] + x
                gap = load(guide, i + shift) - load(guide, i)
                square, product = gap * gap, load(gradients, i + shift) * load(gradients, i)
                product = fma(load(gradients, j + shift), load(gradients, j), product)
                if sample:
                    square, product = square + load(work[0], to), product + load(work[1], to)
                store(work[0], to, square)
                store(work[1], to, product)


@inline
def _weigh(
    boxes: _Boxes, slope: float, softness: float, log_prior: float, rows: int, columns: int, work: np.ndarray
) -> None:
    """Replace work[0] with the weights. Row r is that of the patch that ends there.

    Three short loops run faster than one, whose chain of results would be too long for the CPU to overlap.
    """
    pitch, down, across = work.shape[2], boxes.patch_y, boxes.patch_x
    scale = np.float32(-1 / math.log(2) / (len(down) * len(across)))
    squares, products = work[0], work[1]
    for x in range(0, columns, LANES):
        distances, sums, sizes = empty_sums(down), empty_sums(down), empty_sums(down)
        for i in range(x, x + rows * pitch, pitch):
            distances = sum_down(distances, sum_across(squares, i, across), down)
            sums = sum_down(sums, sum_across(products, i, across), down)
            largest = abs(load(products, i))
            for k in range(1, len(across)):
                largest = maximum(largest, abs(load(products, i + k)))
            sizes = slide(sizes, largest)
            for k in range(len(down) - 1):
                largest = maximum(largest, sizes[k])
            store(squares, i, distances[-1] * slope)
            store(products, i, sums[-1] * scale / (largest + softness))
    for row in range((len(down) - 1) * pitch, rows * pitch, pitch):
        for i in range(row, row + columns, LANES):
            store(squares, i, fma(load(squares, i), exp2(load(products, i)), log_prior))
        for i in range(row, row + columns, LANES):
            store(squares, i, exp2(load(squares, i)))


@inline
def _vote(boxes: _Boxes, rows: int, columns: int, work: np.ndarray) -> None:
    """Replace each weight with the mean of those in the box that ends at its row and starts at its column."""
    skip = (len(boxes.patch_y) - 1) * work.shape[2]
    share = np.float32(1 / (len(boxes.vote_y) * len(boxes.vote_x)))
    for x in range(0, columns, LANES):
        sums = empty_sums(boxes.vote_y)
        for i in range(skip + x, rows * work.shape[2], work.shape[2]):
            sums = sum_down(sums, sum_across(work, i, boxes.vote_x), boxes.vote_y)
            store(work, i, sums[-1] * share)


@inline
def _accumulate(
    images: _Images, at: int, shift: int, own: int, opposite: int, rows: int, columns: int, work: np.ndarray
) -> None:
    """Add an offset and its opposite, whose weights start at these places in `work`."""
    pixels, sums, volume = images.pixels, images.sums, images.grid.volume
    for y in range(rows):
        for x in range(0, columns, LANES):
            i, k = at + y * images.grid.pitch + x, y * work.shape[2] + x
            ahead, behind = load(work, own + k), load(work, opposite + k)
            for sample in range(len(pixels)):
                j = i + sample * volume
                total = fma(ahead, load(pixels, j + shift) - load(pixels, j), load(sums, j))
                store(sums, j, fma(behind, load(pixels, j - shift) - load(pixels, j), total))
            j = i + pixels.size
            store(sums, j, load(sums, j) + (ahead + behind))
            store(sums, j + volume, maximum(load(sums, j + volume), maximum(ahead, behind)))


@kernel
def _filter(
    images: _Images,
    first: int,
    extent: tuple[int, int],
    offsets: np.ndarray,
    log_priors: np.ndarray,
    boxes: _Boxes,
    slope: float,
    softness: float,
    work: np.ndarray,
) -> None:
    pitch, stride = images.grid.pitch, work.shape[2]
    patch_y, patch_x = len(boxes.patch_y) - 1, len(boxes.patch_x) - 1
    vote_y, vote_x = len(boxes.vote_y) - 1, len(boxes.vote_x) - 1
    for y in range(0, extent[0], _HEIGHT):
        for x in range(0, extent[1], _WIDTH):
            at, height, width = first + y * pitch + x, min(_HEIGHT, extent[0] - y), min(_WIDTH, extent[1] - x)
            for k in range(len(offsets)):
                # Weights are needed for the block and for what lies at -o from it.
                dy, dx = offsets[k, 1], offsets[k, 2]
                up, back, shift = max(dy, 0), max(dx, 0), dy * pitch + dx
                rows, columns = height + abs(dy) + vote_y + patch_y, width + abs(dx) + vote_x
                corner = at - (up + (patch_y + vote_y) // 2) * pitch - back - (patch_x + vote_x) // 2
                _terms(images, corner, shift, rows, columns + patch_x, work)
                _weigh(boxes, slope, softness, log_priors[k], rows, columns, work)
                _vote(boxes, rows, columns - vote_x, work)
                own = (patch_y + vote_y + up) * stride + back
                _accumulate(images, at, shift, own, own - dy * stride - dx, height, width, work)
