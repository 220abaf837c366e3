"""Stand-ins for missing pixels, so that every method runs its ordinary kernels next to a hole.

A missing pixel takes the valid one mirrored across the nearest edge of the hole, as padding does at the
image's edge. That keeps the noise's statistics, which an average would not. Further in, where a pixel
hardly matters, values are carried along each axis in turn.
"""

import numpy as np

from tiledenoise.kernels.jit import kernel


def fill(plane: np.ndarray, missing: np.ndarray, near: tuple[int, ...], far: tuple[int, ...]) -> None:
    """Overwrite the `missing` pixels of a contiguous (Z, Y, X) array, from no further than far + 2 near.

    Pixels that are more than `far` from every valid one become 0.
    """
    flat, unfilled = plane.reshape(-1), np.ascontiguousarray(missing).reshape(-1)
    distance = unfilled.view(np.uint8) * np.uint8(255)  # to the valid pixel that filled it; 255 if none has
    np.copyto(flat, 0, where=unfilled)
    lines = [(axis, plane.shape[axis], plane.strides[axis] // 4) for axis in (2, 1, 0) if far[axis]]
    for axis, length, stride in lines:
        _mirror(flat, unfilled, distance, length, stride, near[axis])
    unfilled = distance == 255
    for axis, length, stride in lines:
        before = unfilled.copy()
        _carry(flat, before, unfilled, length, stride, far[axis])


@kernel
def _mirror(
    values: np.ndarray, missing: np.ndarray, distance: np.ndarray, length: int, stride: int, reach: int
) -> None:
    for start in range(0, len(values), length * stride):
        end = start + length * stride
        for i in range(start, end - stride):
            if missing[i] == missing[i + stride]:
                continue
            edge, step = (i + stride, -stride) if missing[i] else (i, stride)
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
    values: np.ndarray, before: np.ndarray, unfilled: np.ndarray, length: int, stride: int, reach: int
) -> None:
    for start in range(0, len(values), length * stride):
        end = start + length * stride
        for i in range(start, end - stride):
            if before[i] == before[i + stride]:
                continue
            edge, step = (i + stride, -stride) if before[i] else (i, stride)
            for depth in range(1, reach + 1):
                hole = edge + depth * step
                if not (start <= hole < end and unfilled[hole]):
                    break
                values[hole], unfilled[hole] = values[edge], False
