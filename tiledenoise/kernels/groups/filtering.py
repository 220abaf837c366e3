"""Collaborative filtering: gather each group of similar patches, find its noise, and average that by pixel.

Groups are visited in raster order, so a pixel's sum has one order in every tiling. What is averaged is the
noise, not the estimate, so a constant image stays exactly constant.
"""

from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.groups.matching import STEP, Grid, is_reference
from tiledenoise.kernels.groups.ridge import gram, ridge
from tiledenoise.kernels.groups.shrinkage import threshold, wiener
from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.simd import fma, lane_sum, load8, scratch, store, where
from tiledenoise.kernels.vector.squares import load_square, splat8

RULES = ("threshold", "wiener", "ridge")
_THRESHOLD, _RIDGE = 0, 2
_TAPER = np.kaiser(8, 2).astype(np.float32)


class _Settings(NamedTuple):
    rule: int
    factor: np.float32
    variances: np.ndarray
    ranks: np.ndarray
    window: np.ndarray


class _Space(NamedTuple):
    places: np.ndarray
    noisy: np.ndarray
    pilot: np.ndarray
    scales: np.ndarray


def find_noise(
    rule: str,
    size: int,
    factor: float,
    noisy: np.ndarray,
    pilot: np.ndarray,
    grid: Grid,
    matches: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """The noise in a 2-D plane, by one of `RULES` on the first `size` patches of each group in `matches`.

    `variances` is the noise's for each coefficient of an 8x8 DCT, and `factor` scales it. The result is right
    from 2 * radius + 6 inside the plane's edges, where all the groups that reach a pixel are there.
    """
    dy, dx = np.indices((2 * grid.radius, 2 * grid.radius)).reshape(2, -1) - grid.radius
    pitch = noisy.shape[1]
    noise, weights = np.zeros((2, noisy.size + 8), np.float32)
    ranks = (1 / (1 + 3 * np.arange(size) / size)).astype(np.float32)  # a poorer match is estimated less well
    space = _Space(np.empty(size, np.int64), *(scratch(size * n) for n in (64, 64, 1)))
    variances = np.ascontiguousarray(variances.T, np.float32)
    settings = _Settings(RULES.index(rule), np.float32(factor), variances, ranks, np.outer(_TAPER, _TAPER))
    _filter(settings, noisy, pilot, grid, matches, dy * pitch + dx, space, noise, weights)
    _normalise(noise, weights, _TAPER, noisy, pilot, scratch(pitch + 24))
    return noise[: noisy.size].reshape(noisy.shape)


@stage
def _gather(plane: np.ndarray, places: np.ndarray, centre: float, out: np.ndarray) -> None:
    for k, place in enumerate(places):
        for row in range(8):
            store(out, k * 64 + row * 8, load8(plane, place + row * plane.shape[1]) - centre)


@inline
def _mean(plane: np.ndarray, at: int) -> float:
    """A patch's mean: exact if it is constant."""
    corner, sums = plane.flat[at], splat8(0)
    for row in load_square(plane, at, plane.shape[1]):
        sums += row - corner
    return corner + lane_sum(sums) / np.float32(64)


@kernel
def _filter(
    settings: _Settings,
    noisy: np.ndarray,
    pilot: np.ndarray,
    grid: Grid,
    matches: np.ndarray,
    shifts: np.ndarray,
    space: _Space,
    noise: np.ndarray,
    weights: np.ndarray,
) -> None:
    rule, factor, variances, ranks, window = settings
    pitch, places = noisy.shape[1], space.places
    size = len(places)
    for y in range(grid.rows):
        for x in range(grid.columns):
            if not is_reference(grid, y, x):
                continue
            corner, group = (grid.top + STEP * y) * pitch + grid.left + STEP * x, matches[y, x // grid.every]
            for k in range(size):
                places[k] = corner + shifts[group[k]]
            centre = _mean(pilot, places[0])
            if rule != _THRESHOLD:
                _gather(pilot, places, centre, space.pilot)
            if rule == _RIDGE:  # in the space that the noisy group will take, so that all fits the cache
                gram(space.pilot, size, space.noisy)
            _gather(noisy, places, centre, space.noisy)
            if rule == _THRESHOLD:
                weight = threshold(space.noisy, size, variances, factor)
            elif rule == _RIDGE:
                weight = ridge(space.noisy, space.pilot, size, factor, space.scales)
            else:
                weight = wiener(space.noisy, space.pilot, size, variances, factor)
            for k in range(size):
                share, place = weight * ranks[k], places[k]
                weights[place] += share
                for row in range(8):
                    tapered, at = load8(window, row * 8) * share, place + row * pitch
                    store(noise, at, fma(load8(space.noisy, k * 64 + row * 8), tapered, load8(noise, at)))


@kernel
def _normalise(
    noise: np.ndarray,
    weights: np.ndarray,
    taper: np.ndarray,
    noisy: np.ndarray,
    pilot: np.ndarray,
    line: np.ndarray,
) -> None:
    """Divide by the weights, which were left at each patch's corner and are spread by the window here."""
    rows, pitch = noisy.shape
    for y in range(7, rows):
        for x in range(0, pitch, 8):
            sums = splat8(0)
            for k in range(8):
                sums = fma(load8(weights, (y - k) * pitch + x), taper[k], sums)
            store(line, 8 + x, sums)
        for x in range(0, pitch - 7, 8):
            sums = splat8(0)
            for k in range(8):
                sums = fma(load8(line, 8 + x - k), taper[k], sums)
            at = y * pitch + x  # what no group reaches keeps the pilot
            store(noise, at, where(sums > 0, load8(noise, at) / sums, load8(noisy, at) - load8(pilot, at)))
