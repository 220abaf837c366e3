"""A slightly blurred copy of a volume, on which patches can be compared with less noise.

Each plane is blurred by a stencil. A voxel then moves towards its neighbours in the planes on either side, by

    share d max(1 - (d / UNLIKE)^2, 0)^2

for a difference of d. So planes that show different things are not mixed.
"""

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import LANES, Vector, fma, load, maximum, splat, store

UNLIKE = 6.5
"""In units of the noise."""
_DECAY = np.float32(-1 / UNLIKE**2)


def blurred(tile: np.ndarray, stencil: np.ndarray, share: float) -> np.ndarray:
    """The copy of a float32 (S, Z, Y, X) tile, less one voxel all round. The stencil is 3x3."""
    samples, depth, height, width = tile.shape
    if (short := LANES + 2 - width) > 0:
        return blurred(np.pad(tile, [(0, 0), (0, 0), (0, 0), (0, short)]), stencil, share)[..., :-short]
    size = samples * depth * (height - 2) * (width - 2)
    out = np.empty(size + LANES, np.float32)
    out[size:] = 0
    _blur(np.ascontiguousarray(tile), stencil.astype(np.float32), np.float32(share), out)
    return out[:size].reshape(samples, depth, height - 2, width - 2)[:, :-2]


@inline
def _pull(difference: Vector) -> Vector:
    root = maximum(fma(difference * difference, _DECAY, 1), 0)
    return difference * root * root


@kernel
def _blur(tile: np.ndarray, stencil: np.ndarray, share: float, out: np.ndarray) -> None:
    samples, depth, rows, pitch = tile.shape
    height, width = rows - 2, pitch - 2
    area = height * width
    for plane in range(samples * depth):
        for y in range(height):
            at, to = (plane * rows + y) * pitch, plane * area + y * width
            for start in range(0, width, LANES):
                x, total = min(start, width - LANES), splat(0)  # the last vector overlaps the one before
                for i in range(3):
                    for j in range(3):
                        total = fma(load(tile, at + i * pitch + x + j), stencil[i, j], total)
                store(out, to + x, total)
    for at in range(0, (samples * depth - 2) * area, LANES):  # each plane replaces the one before it
        middle = load(out, at + area)
        pulls = _pull(load(out, at) - middle) + _pull(load(out, at + 2 * area) - middle)
        store(out, at, fma(pulls, share, middle))
