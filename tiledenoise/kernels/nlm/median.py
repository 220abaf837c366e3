"""The weighted Euclidean median of patches, by iteratively reweighted least squares.

    x <- sum_j m_j P_j / sum_j m_j,    m_j = w_j / sqrt(|x - P_j|^2 + e^2),    starting from m_j = w_j

The estimate is kept as a change c = x - P_i to the pixel's own patch. Then |x - P_j|^2 is
|c|^2 + |P_i - P_j|^2 - 2 (c.P_j - c.P_i): one product per term, and c is too small for that to cancel badly.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.nlm.neighbours import (
    LEAST_SELF_WEIGHT,
    Columns,
    above,
    fill,
    gather,
    nth_smallest,
    patch_distances,
    slide,
    strip_length,
    whole_window,
)
from tiledenoise.kernels.nlm.patch_sums import Taps, as_taps, empty_sums
from tiledenoise.kernels.vector.aligned import Grid
from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.simd import (
    LANES,
    Vector,
    exp2,
    fma,
    load,
    maximum,
    minimum,
    scratch,
    splat,
    sqrt,
    store,
    where,
)

Triple = tuple[int, int, int]
_LANDED = 2.0**-60  # the squared distance given to a patch that the estimate has reached: it outweighs all


class _Rule(NamedTuple):
    slope: np.float32
    allowance: np.float32
    log_priors: np.ndarray
    self_is_relative: bool
    keep: int
    epsilons: np.ndarray  # squared, like `snap`
    snap: np.float32
    votes: bool


class _Work(NamedTuple):
    """One vector per neighbour (the first three), or per value of the patch (`change`)."""

    distances: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    change: np.ndarray
    strips: np.ndarray  # for `patch_distances`


def median(
    tile: np.ndarray,
    offsets: np.ndarray,
    patch: Sequence[Sequence[float]],
    decay: float,
    epsilons: Sequence[float],
    *,
    snap: float = 0.0,
    allowance: float = 0.0,
    prior: Callable[[np.ndarray], np.ndarray] | None = None,
    top_half: bool = False,
    votes: bool = False,
    self_is_relative: bool = False,
) -> np.ndarray:
    """Filter a float32 (S, Z, Y, X) tile. The arguments that it shares with `nlm` mean the same.

    epsilons: e for each iteration. With none, the result is the weighted mean. With any, the taps must be 1.
    snap: an estimate this close to a patch moves on to it, as in Weiszfeld's algorithm.
    prior: a factor on the weights, as a function of rows of offsets.
    top_half: only the nearer half of the patches count.
    votes: each pixel is the mean of the estimates of all the patches in its plane that cover it, which adds
        the patch's radius to the halo. Otherwise it is the centre of its own.
    """
    radii = np.array([len(taps) // 2 for taps in patch])
    reach = np.abs(offsets).max(axis=0, initial=0) + radii
    window, grid = whole_window(offsets), Grid.fitting(tile.shape)
    shape = Columns.of(grid, len(tile), patch, window)
    rule = _Rule(
        np.float32(-min(decay / math.log(2), 1e30)),
        np.float32(allowance),
        np.log2(np.ones(len(window)) if prior is None else np.maximum(prior(window), 1e-30)).astype("f4"),
        self_is_relative,
        (len(window) + 1) // 2 if top_half else len(window),
        np.square(epsilons, dtype=np.float32),
        np.float32(max(snap**2, _LANDED)),
        votes,
    )
    distances, weights, shares = scratch(3, len(window) * LANES)
    strips = scratch(len(window), strip_length(len(patch[2])))
    work = _Work(distances, weights, shares, scratch(len(shape.patch) * len(patch[1]) * LANES), strips)
    # The patch columns that reach the result, right to left within each sample: see `_vote`.
    columns = np.arange(len(shape.patch)).reshape(len(tile), len(patch[0]), -1)[:, radii[0]]
    voters = np.array(columns[:, ::-1] if votes else columns[:, radii[2]]).ravel()
    weighted = any(set(taps) != {1} for taps in patch)
    taps = tuple(map(np.float32, patch[1])) if weighted else as_taps(patch[1])
    changes = grid.zeros(len(tile))
    extent = tuple(int(n) for n in tile.shape[1:] - 2 * reach)
    first = int(grid.flat(reach))
    _filter(
        grid.copy(tile), first, extent, grid.plane, shape, taps, weighted or None, rule, voters, work, changes
    )

    halo = reach + votes * radii * (0, 1, 1)
    core = (slice(None), *(slice(h, n - h) for h, n in zip(halo, tile.shape[1:], strict=True)))
    return tile[core] + changes[core] / np.float32(len(patch[1]) * len(patch[2]) if votes else 1)


@stage
def _weigh(shape: Columns, rule: _Rule, work: _Work) -> Vector:
    """Turn distances into weights, which are also the first shares. Returns their sum."""
    limit = nth_smallest(work.distances, rule.keep) if rule.keep < shape.neighbours else splat(np.inf)
    own, total, largest = shape.neighbours // 2, splat(0), splat(0)
    for j in range(shape.neighbours):
        if j != own:
            distance = load(work.distances, j * LANES)
            weight = exp2(fma(maximum(distance - rule.allowance, 0), rule.slope, rule.log_priors[j]))
            weight = where(distance <= limit, weight, 0)
            total, largest = total + weight, maximum(largest, weight)
            store(work.weights, j * LANES, weight)
            store(work.shares, j * LANES, weight)
    weight = maximum(largest, LEAST_SELF_WEIGHT) if rule.self_is_relative else splat(1)
    store(work.weights, own * LANES, weight)
    store(work.shares, own * LANES, weight)
    return total + weight


@inline
def _pivot(pixels: np.ndarray, top: int, pitch: int, taps: Taps) -> Vector:
    """A value to take off a patch column before its last sum: the point of its range that is nearest 0.

    So a constant image sums to exactly 0, and a hot pixel costs the pixels above and below it no precision.
    """
    low = high = load(pixels, top)
    for k in range(1, len(taps)):
        value = load(pixels, top + k * pitch)
        low, high = minimum(low, value), maximum(high, value)
    return minimum(maximum(low, 0), high)


@inline
def _average(
    pixels: np.ndarray, at: int, shape: Columns, c: int, taps: Taps, scale: Vector, pivot: Vector, work: _Work
) -> None:
    """Set patch column `c` of the change from the shares, whose sum is 1 / scale."""
    pitch, last = shape.pitch, (len(taps) - 1) * shape.pitch
    sums = empty_sums(taps)
    for run in range(len(shape.window)):
        top, first = at + shape.patch[c] + shape.window[run, 0], shape.window[run, 2] * LANES
        column = above(pixels, top, pitch, taps, pivot)
        for row in range(shape.window[run, 1]):
            column = slide(column, load(pixels, top + last + row * pitch) - pivot)
            share = load(work.shares, first + row * LANES)
            for k in range(len(taps)):
                sums = slide(sums, fma(column[k], share, sums[0]))
    for k in range(len(taps)):
        own = load(pixels, at + shape.patch[c] + k * pitch) - pivot
        store(work.change, (c * len(taps) + k) * LANES, sums[k] * scale - own)


@stage
def _project(pixels: np.ndarray, at: int, shape: Columns, taps: Taps, work: _Work) -> None:
    """Overwrite the shares with c.P_j."""
    pitch, last = shape.pitch, (len(taps) - 1) * shape.pitch
    fill(work.shares, 0.0)
    for c in range(len(shape.patch)):
        change = gather(work.change, c * len(taps) * LANES, LANES, taps)
        for run in range(len(shape.window)):
            top, first = at + shape.patch[c] + shape.window[run, 0], shape.window[run, 2] * LANES
            column = above(pixels, top, pitch, taps, splat(0))
            for row in range(shape.window[run, 1]):
                column = slide(column, load(pixels, top + last + row * pitch))
                total = load(work.shares, first + row * LANES)
                for k in range(len(taps)):
                    total = fma(column[k], change[k], total)
                store(work.shares, first + row * LANES, total)


@stage
def _reweigh(shape: Columns, epsilon: float, snap: float, work: _Work) -> Vector:
    """Turn the projections into the next shares. Returns their sum."""
    length, total = splat(0), splat(0)
    for i in range(0, work.change.size, LANES):
        length = fma(load(work.change, i), load(work.change, i), length)
    own = load(work.shares, shape.neighbours // 2 * LANES)
    for i in range(0, shape.neighbours * LANES, LANES):
        squared = maximum(fma(load(work.shares, i) - own, -2, load(work.distances, i) + length), 0) + epsilon
        share = load(work.weights, i) / sqrt(where(squared < snap, _LANDED, squared))
        store(work.shares, i, share)
        total += share
    return total


@stage
def _vote(
    at: int, shape: Columns, c: int, taps: Taps, votes: bool, change: np.ndarray, out: np.ndarray
) -> None:
    """Add a patch column's change, or its centre's, to the result.

    Columns come right to left, so a pixel gets its votes from left to right wherever the vectors begin.
    """
    skip = 0 if votes else len(taps) // 2
    for k in range(skip, len(taps) - skip):
        to = at + shape.patch[c] + k * shape.pitch
        store(out, to, load(out, to) + load(change, (c * len(taps) + k) * LANES))


@kernel
def _filter(
    pixels: np.ndarray,
    first: int,
    extent: Triple,
    plane: int,
    shape: Columns,
    taps: Taps,
    weighted: bool | None,
    rule: _Rule,
    voters: np.ndarray,
    work: _Work,
    out: np.ndarray,
) -> None:
    for z in range(extent[0]):
        for y in range(extent[1]):
            row = first + z * plane + y * shape.pitch
            for at in range(row, row + extent[2], LANES):
                patch_distances(pixels, at, at == row, shape, taps, weighted, work.strips, work.distances)
                total = _weigh(shape, rule, work)
                for epsilon in rule.epsilons:
                    for c in range(len(shape.patch)):
                        _average(pixels, at, shape, c, taps, 1 / total, splat(0), work)
                    _project(pixels, at, shape, taps, work)
                    total = _reweigh(shape, epsilon, rule.snap, work)
                for c in voters:
                    _average(
                        pixels,
                        at,
                        shape,
                        c,
                        taps,
                        1 / total,
                        _pivot(pixels, at + shape.patch[c], shape.pitch, taps),
                        work,
                    )
                    _vote(at, shape, c, taps, rule.votes, work.change, out)
