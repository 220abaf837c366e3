"""Moving rows of pixels between tiles and scratch space."""

import numpy as np

from tiledenoise.kernels.jit import inline
from tiledenoise.kernels.simd import LANES, load, store


@inline
def copy_row(source: np.ndarray, at: int, target: np.ndarray, to: int, count: int) -> None:
    """Copy exactly `count` values between flat indices: the last vector overlaps the one before it."""
    if count < LANES:
        for x in range(count):
            target.flat[to + x] = source.flat[at + x]
        return
    for x in range(0, count, LANES):
        start = min(x, count - LANES)
        store(target, to + start, load(source, at + start))
