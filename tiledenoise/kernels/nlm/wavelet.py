"""The one step of a stationary wavelet transform and of its inverse: a convolution with gaps between taps."""

from collections.abc import Sequence

import numpy as np

from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import LANES, fma, load, splat, store


def convolve(planes: np.ndarray, taps: Sequence[float], step: int, axis: int) -> np.ndarray:
    """Convolve a float32 (S, 1, Y, X) array along Y (axis 2) or X (axis 3), with taps `step` apart.

    The result covers only the places where every tap fits.
    """
    shape = list(planes.shape)
    shape[axis] -= (len(taps) - 1) * step
    if (short := LANES - shape[3]) > 0:
        wider = np.pad(planes, [(0, 0), (0, 0), (0, 0), (0, short)])
        return convolve(wider, taps, step, axis)[..., :-short]
    out = np.empty(shape, np.float32)
    stride = step * (planes.shape[3] if axis == 2 else 1)
    _correlate(np.ascontiguousarray(planes), np.array(taps[::-1], np.float32), stride, out)
    return out


@kernel
def _correlate(planes: np.ndarray, taps: np.ndarray, stride: int, out: np.ndarray) -> None:
    samples, _, height, width = out.shape
    for sample in range(samples):
        for y in range(height):
            at, to = (sample * planes.shape[2] + y) * planes.shape[3], (sample * height + y) * width
            for start in range(0, width, LANES):
                x, total = min(start, width - LANES), splat(0)  # the last vector overlaps the one before
                for k in range(len(taps)):
                    total = fma(load(planes, at + x + k * stride), taps[k], total)
                store(out, to + x, total)
