"""What the slow twins share."""

import numpy as np

from tests.pictures import noisy


def unit_tile(shape, seed=0):
    """An (S, Z, Y, X) tile in units of its noise, a little way from zero."""
    return (noisy(shape, 15, seed) / 15 + 20).astype(np.float32)


def patch_at(tile, place, radii):
    """The float64 (S, Z, Y, X) patch around (z, y, x)."""
    return tile[(slice(None), *(slice(p - r, p + r + 1) for p, r in zip(place, radii, strict=True)))].astype(
        float
    )


def places(tile, margin):
    """Every (z, y, x) that is at least `margin` from the tile's edges."""
    return [np.add(margin, p) for p in np.ndindex(*np.subtract(tile.shape[1:], np.multiply(2, margin)))]
