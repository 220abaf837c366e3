"""What separable non-local means needs besides the main kernel: transposing, and the derivative of a pass."""

import math
from collections.abc import Sequence

import numpy as np

from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import LANES, exp2, fma, load, scratch, splat, store
from tiledenoise.kernels.vector.squares import load_square, store_square, transposed


def transpose(tile: np.ndarray) -> np.ndarray:
    """A contiguous copy of a float32 (S, Z, Y, X) tile with Y and X swapped."""
    if min(tile.shape[2:]) < 8:
        return np.ascontiguousarray(tile.swapaxes(2, 3))
    out = np.empty((*tile.shape[:2], tile.shape[3], tile.shape[2]), np.float32)
    _transpose(np.ascontiguousarray(tile), out)
    return out


@kernel
def _transpose(tile: np.ndarray, out: np.ndarray) -> None:
    samples, depth, height, width = tile.shape
    for plane in range(0, samples * depth * height * width, height * width):
        for band in range(0, height, 64):
            for left in range(0, width, 8):
                for top in range(band, min(band + 64, height), 8):
                    y, x = min(top, height - 8), min(left, width - 8)
                    rows = load_square(tile, plane + y * width + x, width)
                    store_square(out, plane + x * height + y, height, transposed(rows))


def with_derivative(
    lines: np.ndarray, taps: Sequence[float], search: int, decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """1-D non-local means along N of an (S, N, M) array, and each result's derivative by its own input.

    Both lack the search and patch radii at either end. With w_k = exp(-decay d_k), e_k = f(i + k) - f(i),
    W = sum w_k, m = sum w_k e_k / W and the taps g, the result is f(i) + m, and its derivative is

        1 / W + 2 decay / W * sum_k w_k (g_0 e_k + g_k e_-k) (e_k - m)
    """
    samples, length, count = lines.shape
    padded = np.zeros((samples, length, -(-count // LANES) * LANES), np.float32)
    padded[..., :count] = lines
    out = np.empty((2, samples, length - 2 * (search + len(taps) // 2), padded.shape[2]), np.float32)
    weights = scratch(2 * search + 1, LANES)
    _with_derivative(padded, np.array(taps, np.float32), search, np.float32(decay), weights, out[0], out[1])
    return out[0, ..., :count], out[1, ..., :count]


@kernel
def _with_derivative(
    lines: np.ndarray,
    taps: np.ndarray,
    search: int,
    decay: float,
    weights: np.ndarray,
    out: np.ndarray,
    derivative: np.ndarray,
) -> None:
    samples, length, pitch = lines.shape
    patch, plane = len(taps) // 2, length * pitch
    for i in range(0, out.shape[1] * pitch, LANES):
        centre = i + (search + patch) * pitch
        total = splat(0)
        for k in range(-search, search + 1):
            distance = splat(0)
            for sample in range(samples):
                for t in range(len(taps)):
                    at = sample * plane + centre + (t - patch) * pitch
                    difference = load(lines, at + k * pitch) - load(lines, at)
                    distance = fma(difference * taps[t], difference, distance)
            weight = exp2(distance * (-decay / math.log(2)))
            store(weights, (k + search) * LANES, weight)
            total += weight
        for sample in range(samples):
            at = sample * plane + centre
            value = load(lines, at)
            mean = slopes = moments = splat(0)
            for k in range(-search, search + 1):
                weight, ahead = load(weights, (k + search) * LANES), load(lines, at + k * pitch) - value
                slope = ahead * taps[patch]
                if abs(k) <= patch:
                    slope = fma(load(lines, at - k * pitch) - value, taps[patch + k], slope)
                mean = fma(weight, ahead, mean)
                slopes = fma(weight, slope, slopes)
                moments = fma(weight * slope, ahead, moments)
            mean /= total
            to = sample * out.shape[1] * pitch + i
            store(out, to, value + mean)
            store(derivative, to, fma(moments - mean * slopes, 2 * decay, 1) / total)
