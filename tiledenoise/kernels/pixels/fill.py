"""Stand-ins for missing pixels, so that every method runs its ordinary kernels next to a hole.

A missing pixel takes the valid one mirrored across the nearest edge of the hole, as padding does at the
image's edge. That keeps the noise's statistics, which an average would not. Further in, where a pixel
hardly matters, values are carried along each axis in turn.
"""

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel


def fill(plane: np.ndarray, missing: np.ndarray, near: tuple[int, ...], far: tuple[int, ...]) -> None:
    """Overwrite the `missing` pixels of a contiguous (Z, Y, X) array, from no further than far + 2 near.

    Pixels that are more than `far` from every valid one become 0.
    """
    flat, unfilled = plane.reshape(-1), np.ascontiguousarray(missing).reshape(-1)
    distance = unfilled.view(np.uint8) * np.uint8(255)  # to the valid pixel that filled it; 255 if none has
    np.copyto(flat, 0, where=unfilled)
    lines = [(axis, plane.shape[axis], plane.strides[axis] // 4) for axis in (2, 1, 0) if far[axis]]
    for axis, length, stride in lines:
        _mirror(flat, unfilled, distance, _edges(unfilled, stride), length * stride, stride, near[axis])
    unfilled = distance == 255
    for axis, length, stride in lines:
        if unfilled.any():
            _carry(
                flat, unfilled.copy(), unfilled, _edges(unfilled, stride), length * stride, stride, far[axis]
            )


def _edges(missing: np.ndarray, stride: int) -> np.ndarray:
    """Flat indices i at which one of i and i + stride is missing."""
    return np.flatnonzero(missing[:-stride] != missing[stride:])


@inline
def _way_in(missing: np.ndarray, i: int, span: int, stride: int) -> tuple[int, int, int, int]:
    """At an edge: its valid pixel, the step into the hole, and the flat range of their line."""
    start = i - i % span
    end = start + span if i + stride < start + span else start  # the pair may straddle two lines
    return (i + stride, -stride, start, end) if missing[i] else (i, stride, start, end)


@kernel
def _mirror(
    values: np.ndarray,
    missing: np.ndarray,
    distance: np.ndarray,
    edges: np.ndarray,
    span: int,
    stride: int,
    reach: int,
) -> None:
    for i in edges:
        edge, step, start, end = _way_in(missing, i, span, stride)
        source = edge
        for depth in range(1, reach + 1):
            hole, opposite = edge + depth * step, edge - depth * step
            if not (start <= hole < end and missing[hole]):
                break
            if start <= opposite < end and not missing[opposite]:
                source = opposite
            if depth < distance[hole]:
                values[hole], distance[hole] = values[source], depth


@kernel
def _carry(
    values: np.ndarray,
    before: np.ndarray,
    unfilled: np.ndarray,
    edges: np.ndarray,
    span: int,
    stride: int,
    reach: int,
) -> None:
    for i in edges:
        edge, step, start, end = _way_in(before, i, span, stride)
        for depth in range(1, reach + 1):
            hole = edge + depth * step
            if not (start <= hole < end and unfilled[hole]):
                break
            values[hole], unfilled[hole] = values[edge], False
