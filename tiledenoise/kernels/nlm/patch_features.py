"""What the adaptive search knows of each patch before it compares any: a few numbers per pixel."""

from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.vector.aligned import Grid
from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import LANES, Vector, fma, load, splat, sqrt, store

GRADIENT_RADIUS = 2


class Features(NamedTuple):
    """Arrays laid out like the pixels, and valid wherever a patch and a gradient fit."""

    summaries: np.ndarray
    """Two per sample. Their squared distance never exceeds that of the patches."""
    variance: np.ndarray
    """Of the patch's pixels, averaged over samples."""
    gradient: np.ndarray
    """Along Y and X, averaged over samples."""


def _stencil(grid: Grid, weights: np.ndarray) -> np.ndarray:
    """The flat distance from the centre to each element of a 2-D array."""
    y, x = np.indices(weights.shape).reshape(2, -1)
    return (y - len(weights) // 2) * grid.pitch + x - weights.shape[1] // 2


def describe(pixels: np.ndarray, grid: Grid, weights: np.ndarray, published: bool, signal: bool) -> Features:
    """The features of every patch of a single plane. `weights` (Y, X) weigh a patch's squared differences.

    Scaled by sqrt(weights), a patch is a plain vector. Its summary is its length along a unit axis and its
    length across it, and by the triangle inequality two summaries are no further apart than their patches.
    The `published` axis is the diagonal. Otherwise it is the direction of a flat patch, which gives the
    weighted mean and deviation, and a bound that does not depend on the image's offset.
    """
    roots = np.sqrt(weights.ravel())
    axis = np.ones_like(roots) if published else roots
    signs = np.sign(np.indices((1 if signal else 2 * GRADIENT_RADIUS + 1, 2 * GRADIENT_RADIUS + 1)) - 2.0)
    signs[0] *= not signal
    slopes = signs.reshape(2, -1) / (signs.shape[1] * GRADIENT_RADIUS * (GRADIENT_RADIUS + 1) * len(pixels))
    patch, around = _stencil(grid, weights), _stencil(grid, signs[0])
    features = Features(grid.zeros(2 * len(pixels)), grid.zeros(1), grid.zeros(2))
    margin = int(max(patch[-1], around[-1]))
    taps = np.array([roots, axis / np.linalg.norm(axis)], np.float32)
    _describe(pixels, grid.volume, margin, patch, taps, around, slopes.astype(np.float32), features)
    return features


@inline
def _summary(pixels: np.ndarray, at: int, patch: np.ndarray, taps: np.ndarray) -> tuple[Vector, Vector]:
    along, across = splat(0), splat(0)
    for k in range(len(patch)):
        along = fma(load(pixels, at + patch[k]), taps[0, k] * taps[1, k], along)
    for k in range(len(patch)):
        rest = fma(along, -taps[1, k], load(pixels, at + patch[k]) * taps[0, k])
        across = fma(rest, rest, across)
    return along, sqrt(across)


@inline
def _variance(pixels: np.ndarray, at: int, patch: np.ndarray) -> Vector:
    centre, total, squares = load(pixels, at), splat(0), splat(0)
    for k in range(len(patch)):
        value = load(pixels, at + patch[k]) - centre
        total, squares = total + value, fma(value, value, squares)
    mean = total / len(patch)
    return squares / len(patch) - mean * mean


@kernel
def _describe(
    pixels: np.ndarray,
    volume: int,
    margin: int,
    patch: np.ndarray,
    taps: np.ndarray,
    around: np.ndarray,
    slopes: np.ndarray,
    out: Features,
) -> None:
    for i in range(margin, volume - margin - LANES, LANES):
        variance, down, right = splat(0), splat(0), splat(0)
        for sample in range(len(pixels)):
            at = sample * volume + i
            along, across = _summary(pixels, at, patch, taps)
            store(out.summaries, 2 * sample * volume + i, along)
            store(out.summaries, (2 * sample + 1) * volume + i, across)
            variance += _variance(pixels, at, patch)
            for k in range(len(around)):
                value = load(pixels, at + around[k]) - load(pixels, at)
                down, right = fma(value, slopes[0, k], down), fma(value, slopes[1, k], right)
        store(out.variance, i, variance / len(pixels))
        store(out.gradient, i, down)
        store(out.gradient, volume + i, right)
