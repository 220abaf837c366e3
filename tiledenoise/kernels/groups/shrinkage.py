"""Shrinking a group of patches in a transform: a DCT within each square or cube, and Haar across them.

Groups are flat runs of 64 values per patch. Each function replaces the noisy group by the noise that it finds
there, and returns the group's weight: the inverse of the variance that its estimate keeps.
"""

import numpy as np

from tiledenoise.kernels.groups.transforms import dct, dct_cube, idct, idct_cube
from tiledenoise.kernels.vector.jit import inline, stage
from tiledenoise.kernels.vector.simd import fma, lane_sum, load8, load16, store, where
from tiledenoise.kernels.vector.squares import load_square, splat8, store_square

_HALF_ROOT = np.float32(0.5**0.5)


@inline
def _butterflies(group: np.ndarray, size: int, gap: int) -> None:
    for at in range(0, size * 64, 128 * gap):
        for row in range(0, 64, 16):
            a, b = load16(group, at + row) * _HALF_ROOT, load16(group, at + row + 64 * gap) * _HALF_ROOT
            store(group, at + row, a + b)
            store(group, at + row + 64 * gap, a - b)


@stage
def _analyse(group: np.ndarray, size: int, cubes: bool) -> None:
    gap = 1
    while gap < size:
        _butterflies(group, size, gap)
        gap *= 2
    for at in range(0, size * 64, 64):
        if cubes:
            dct_cube(group, at)
        else:
            store_square(group, at, 8, dct(load_square(group, at, 8)))


@stage
def _synthesise(group: np.ndarray, size: int, cubes: bool) -> None:
    group[0] = 0  # the group's mean is never noise
    for at in range(0, size * 64, 64):
        if cubes:
            idct_cube(group, at)
        else:
            store_square(group, at, 8, idct(load_square(group, at, 8)))
    gap = size // 2
    while gap:
        _butterflies(group, size, gap)
        gap //= 2


@stage
def threshold(noisy: np.ndarray, size: int, cubes: bool, variances: np.ndarray, factor: float) -> float:
    """Coefficients whose square is below `factor` times their variance are noise."""
    _analyse(noisy, size, cubes)
    kept = splat8(0)
    for at in range(0, size * 64, 64):
        for row in range(0, 64, 8):
            value, variance = load8(noisy, at + row), load8(variances, row)
            signal = value * value > variance * factor
            store(noisy, at + row, where(signal, 0, value))
            kept = fma(signal, variance, kept)
    _synthesise(noisy, size, cubes)
    return np.float32(1) / (np.float32(1) + lane_sum(kept))


@stage
def wiener(
    noisy: np.ndarray, pilot: np.ndarray, size: int, cubes: bool, variances: np.ndarray, factor: float
) -> float:
    """The share v / (v + p^2) of a coefficient is noise: p is the pilot's, v `factor` times its variance."""
    _analyse(noisy, size, cubes)
    _analyse(pilot, size, cubes)
    kept = splat8(0)
    for at in range(0, size * 64, 64):
        for row in range(0, 64, 8):
            signal, variance = load8(pilot, at + row), load8(variances, row)
            share = variance * factor / fma(signal, signal, variance * factor)
            store(noisy, at + row, load8(noisy, at + row) * share)
            kept = fma((1 - share) * (1 - share), variance, kept)
    _synthesise(noisy, size, cubes)
    return np.float32(1) / (np.float32(1) + lane_sum(kept))
