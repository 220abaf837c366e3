"""The transform that makes noise of any level constant, for a variance that is piecewise linear in intensity.

On a segment that starts at x0 with variance s0^2 and slope g, the integral of 1 / sigma from x0 is

    t = 2 (x - x0) / (s0 + sqrt(s0^2 + g (x - x0))),  and so  x = x0 + t (s0 + g t / 4).

A table has a row (x0, y0, s0, g) per segment. The first also serves for all that lies below it.
"""

from typing import Any

import numpy as np

from tiledenoise.kernels.jit import inline, kernel
from tiledenoise.kernels.simd import LANES, Vector, load, maximum, splat, sqrt, store, where


def forward(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The transform of float32 `values`."""
    source = _whole_vectors(values)
    out = np.empty_like(source)
    _forward(source, table, out)
    return out[: values.size].reshape(values.shape)


def backward(before: np.ndarray, after: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change in intensity between two transformed arrays, and the noise's standard deviation after it."""
    first, second = _whole_vectors(before), _whole_vectors(after)
    change, sigmas = np.empty_like(first), np.empty_like(first)
    _backward(first, second, table, change, sigmas)
    return change[: before.size].reshape(before.shape), sigmas[: before.size].reshape(before.shape)


def _whole_vectors(values: np.ndarray) -> np.ndarray:
    if values.size >= LANES:
        return np.ascontiguousarray(values).ravel()
    return np.append(values, np.zeros(LANES, np.float32))


@inline
def _segment(table: np.ndarray, column: int, value: Vector) -> Any:
    """The row that each lane lies on, by the table's intensities (column 0) or their transforms (1)."""
    x0, y0, s0, g = splat(table[0, 0]), splat(table[0, 1]), splat(table[0, 2]), splat(table[0, 3])
    for k in range(1, len(table)):
        beyond = value >= table[k, column]
        x0, y0 = where(beyond, table[k, 0], x0), where(beyond, table[k, 1], y0)
        s0, g = where(beyond, table[k, 2], s0), where(beyond, table[k, 3], g)
    return x0, y0, s0, g


@inline
def _inverse(table: np.ndarray, y: Vector) -> Any:
    """The intensity, and the noise's standard deviation there."""
    x0, y0, s0, g = _segment(table, 1, y)
    t = y - y0
    return x0 + t * (s0 + 0.25 * g * t), s0 + 0.5 * g * t


@kernel
def _forward(values: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(values), LANES):
        at = min(start, len(values) - LANES)
        x = load(values, at)
        x0, y0, s0, g = _segment(table, 0, x)
        store(out, at, y0 + 2 * (x - x0) / (s0 + sqrt(maximum(s0 * s0 + g * (x - x0), 0))))


@kernel
def _backward(
    before: np.ndarray, after: np.ndarray, table: np.ndarray, change: np.ndarray, sigmas: np.ndarray
) -> None:
    for start in range(0, len(before), LANES):
        at = min(start, len(before) - LANES)
        x, _ = _inverse(table, load(before, at))
        result, sigma = _inverse(table, load(after, at))
        store(change, at, result - x)
        store(sigmas, at, sigma)
