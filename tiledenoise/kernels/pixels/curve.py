"""The transform that makes noise of any level constant, for a variance that is piecewise linear in intensity.

On a segment that starts at x0 with variance s0^2 and slope g, the integral of 1 / sigma from x0 is

    t = 2 (x - x0) / (s0 + sqrt(s0^2 + g (x - x0))),  and so  x = x0 + t (s0 + g t / 4).

A table has a row (x0, y0, s0, g) per segment. The first also serves for all that lies below it.
"""

from typing import Any

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage
from tiledenoise.kernels.vector.simd import LANES, Vector, load, maximum, splat, sqrt, store, where

_RUN = 2048


def forward(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The transform of float32 `values`."""
    source = _whole_vectors(values)
    out = np.empty_like(source)
    _forward(source, table, out)
    return out[: values.size].reshape(values.shape)


def backward(before: np.ndarray, after: np.ndarray, table: np.ndarray, radii: tuple[int, int]) -> np.ndarray:
    """The change in intensity between two transformed (Z, Y, X) arrays, with its local mean taken out.

        change - sigma * box(change) / box(sigma),  where sigma is the noise's standard deviation at `after`

    The box has `radii` along Y and X, and widths that are powers of 3. That near an edge, it is void.
    """
    strides = (before.shape[-1], 1)
    steps = [3**k * stride for r, stride in zip(radii, strides, strict=True) for k in range(r) if 3**k <= r]
    first, second = _whole_vectors(before), _whole_vectors(after)
    room = len(first) + 3 * sum(steps) + LANES  # the sums are shifted, and read ahead
    out = np.empty_like(first)
    _backward(
        first, second, table, np.array(steps), np.zeros(room, np.float32), np.zeros(room, np.float32), out
    )
    return out[: before.size].reshape(before.shape)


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


@inline
def _change(before: np.ndarray, after: np.ndarray, table: np.ndarray, at: int) -> Any:
    intensity, _ = _inverse(table, load(before, at))
    result, sigma = _inverse(table, load(after, at))
    return result - intensity, sigma


@stage
def _box(values: np.ndarray, count: int, steps: np.ndarray) -> None:
    """In place, sum three values a step apart, for each step. A box's sum ends up at its first corner.

    The passes follow one another closely, to share the cache, and each reads only what is finished.
    """
    lags = 0
    for step in steps:
        lags += _lag(step)
    for front in range(0, count + lags, _RUN):
        start = front
        for step in steps:
            start -= _lag(step)
            for at in range(max(start, 0), min(start + _RUN, count), LANES):
                store(values, at, load(values, at) + load(values, at + step) + load(values, at + 2 * step))


@inline
def _lag(step: int) -> int:
    return (2 * step // LANES + 1) * LANES


@kernel
def _backward(
    before: np.ndarray,
    after: np.ndarray,
    table: np.ndarray,
    steps: np.ndarray,
    changes: np.ndarray,
    sigmas: np.ndarray,
    out: np.ndarray,
) -> None:
    count, centre = len(before), 0
    for step in steps:
        centre += step
    # Shifted by half a box, so that each sum ends up at its box's centre.
    for start in range(0, count, LANES):
        at = min(start, count - LANES)
        change, sigma = _change(before, after, table, at)
        store(changes, at + centre, change)
        store(sigmas, at + centre, sigma)
    _box(changes, count + centre, steps)
    _box(sigmas, count + centre, steps)
    for start in range(0, count, LANES):
        at = min(start, count - LANES)
        change, sigma = _change(before, after, table, at)
        store(out, at, change - sigma * (load(changes, at) / load(sigmas, at)))
