"""A slightly blurred copy of a tile, on which patches can be compared with less noise."""

import numpy as np

from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import LANES, fma, load, splat, store


def blurred(tile: np.ndarray, stencil: np.ndarray) -> np.ndarray:
    """A float32 (S, Z, Y, X) tile correlated with a (Y, X) stencil, where all of the stencil fits."""
    shape = [*tile.shape[:2], *(n - k + 1 for n, k in zip(tile.shape[2:], stencil.shape, strict=True))]
    if (short := LANES - shape[3]) > 0:
        wider = np.pad(tile, [(0, 0), (0, 0), (0, 0), (0, short)])
        return np.ascontiguousarray(blurred(wider, stencil)[..., :-short])
    shifts = np.indices(stencil.shape).reshape(2, -1).T @ (tile.shape[3], 1)
    out = np.empty(shape, np.float32)
    _correlate(np.ascontiguousarray(tile), shifts, stencil.astype(np.float32).ravel(), out)
    return out


@kernel
def _correlate(tile: np.ndarray, shifts: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    samples, depth, height, width = out.shape
    for plane in range(samples * depth):
        for y in range(height):
            at, to = (plane * tile.shape[2] + y) * tile.shape[3], (plane * height + y) * width
            for start in range(0, width, LANES):
                x, total = min(start, width - LANES), splat(0)  # the last vector overlaps the one before
                for k, shift in enumerate(shifts):
                    total = fma(load(tile, at + x + shift), factors[k], total)
                store(out, to + x, total)
