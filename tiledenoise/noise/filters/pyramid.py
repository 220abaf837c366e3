"""Correlated noise: filtering at several scales, with luminance and chrominance each at its own level."""

from collections import Counter

import numpy as np

from tiledenoise.filter import AnyFilter, Filter, Triple, added, crop
from tiledenoise.noise.filters.wrapper import Wrapper, along, in_plane, less, trimmed

_COARSE_SHARE = np.float32(0.8)
"""How far the low frequencies move towards the coarse result. All the way would bring its artefacts too."""


def _rescaled(tile: np.ndarray, luminance: float, chrominance: float) -> np.ndarray:
    """The mean of the samples times one factor, and their differences from it times another."""
    if len(tile) == 1:
        return tile * np.float32(luminance)
    common = sum(tile[1:], tile[0])
    common *= np.float32((luminance - chrominance) / len(tile))
    out = tile * np.float32(chrominance)
    out += common
    return out


class Balanced(Wrapper):
    """Divides luminance and chrominance by their own noise."""

    luminance: float
    chrominance: float

    def prepared(self, tile: np.ndarray) -> np.ndarray:
        return _rescaled(tile, 1 / self.luminance, 1 / self.chrominance)

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        balanced = self.prepared(tile)
        change = self.inner(balanced, origin, tally)
        change -= crop(balanced, self.halo)
        out = _rescaled(change, self.luminance, self.chrominance)
        out += crop(tile, self.halo)
        return out


class Pyramid(Filter):
    """Filters the tile and a copy at half its size, and takes the low frequencies mostly from the copy.

    The copy's pixels lie at the image's even coordinates, whatever the tile's origin.
    """

    fine: AnyFilter
    coarse: AnyFilter
    ndim: int

    @property
    def _margin(self) -> Triple:
        return in_plane(2, self.ndim)

    @property
    def halo(self) -> Triple:
        depth, rows, columns = self.coarse.halo
        z, y, x = map(max, self.fine.halo, (depth, 2 * rows, 2 * columns))
        return added((z, y, x), self._margin)

    @property
    def buffers(self) -> float:
        return self.fine.buffers + 3

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        halo, margin = self.halo, self._margin
        spare = less(halo, added(self.fine.halo, margin))
        fine = self.fine(trimmed(tile, spare), less(origin, margin), tally)
        out = trimmed(fine, margin)

        axes = [axis for axis in (2, 3) if margin[axis - 1]]
        small, low = crop(tile, (halo[0] - self.coarse.halo[0], 0, 0)), fine
        for axis in axes:
            odd, reach = origin[axis - 1] % 2, self.coarse.halo[axis - 1]
            count = (odd + out.shape[axis]) // 2 + 1
            small = _halved(small, axis, halo[axis - 1] - odd - 2 * reach, count + 2 * reach)
            low = _halved(low, axis, margin[axis - 1] - odd, count)
        change = self.coarse(small, (origin[0], origin[1] // 2, origin[2] // 2), tally)
        change -= low
        change *= _COARSE_SHARE
        for axis in reversed(axes):
            change = _doubled(change, axis, origin[axis - 1] % 2, out.shape[axis])
        out += change
        return out


def _halved(tile: np.ndarray, axis: int, first: int, count: int) -> np.ndarray:
    """`count` means with weights (1, 2, 1) / 4, around every other pixel from `first` on."""
    before, middle, after = (
        tile[along(axis, slice(k, k + 2 * count - 1, 2))] for k in range(first - 1, first + 2)
    )
    out = before + after
    out *= np.float32(0.5)
    out += middle
    out *= np.float32(0.5)
    return out


def _doubled(tile: np.ndarray, axis: int, first: int, count: int) -> np.ndarray:
    """`count` pixels from `first` on, of the linear interpolation at twice the size."""
    out = np.empty([2 * n - 1 if k == axis else n for k, n in enumerate(tile.shape)], np.float32)
    out[along(axis, slice(0, None, 2))] = tile
    between = tile[along(axis, slice(1, None))] + tile[along(axis, slice(-1))]
    np.multiply(between, np.float32(0.5), out=out[along(axis, slice(1, None, 2))])
    return out[along(axis, slice(first, first + count))]
