"""Patches and search windows, as the kernels take them."""

import functools
import math

import numpy as np

from tiledenoise.filter import Triple


def patch_taps(radius: int, spread: float | None = None) -> tuple[float, ...]:
    """Weights along a patch: a box, or a Gaussian with a peak of 1 and this standard deviation."""
    return tuple(
        1.0 if spread is None else math.exp(-k * k / (2 * spread**2)) for k in range(-radius, radius + 1)
    )


@functools.lru_cache(maxsize=64)
def half_window(search: Triple, rounded: bool = False) -> np.ndarray:
    """One of each pair of offsets o and -o within the radii, as read-only rows of (dz, dy, dx).

    A rounded window is an ellipsoid. It loses the corners, which cost as much as the rest and help least.
    """
    radii = np.array(search)
    offsets = np.indices(2 * radii + 1).reshape(3, -1).T - radii
    offsets = offsets[len(offsets) // 2 + 1 :]
    if rounded:
        offsets = offsets[((offsets / (radii + 0.5)) ** 2).sum(axis=1) <= 1]
    offsets.setflags(write=False)
    return offsets


def nearness(offsets: np.ndarray, search: Triple, falloff: float | None) -> np.ndarray:
    """A Gaussian of each offset, with a standard deviation of `falloff` search radii. None is flat."""
    spreads = (falloff or math.inf) * (np.array(search) + 0.5)
    return np.exp(-0.5 * ((offsets / spreads) ** 2).sum(axis=1))
