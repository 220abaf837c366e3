"""Correlated noise: filtering at several scales, with luminance and chrominance each at its own level."""

from collections import Counter

import numpy as np

from tiledenoise import kernels
from tiledenoise.filter import AnyFilter, Filter, Triple, added, crop
from tiledenoise.noise.filters.wrapper import Wrapper, in_plane, less, trimmed

_COARSE_SHARE = np.float32(0.8)
"""How far the low frequencies move towards the coarse result. All the way would bring its artefacts too."""


class Balanced(Wrapper):
    """Divides luminance and chrominance by their own noise."""

    luminance: float
    chrominance: float

    def prepared(self, tile: np.ndarray) -> np.ndarray:
        return kernels.pixels.scales.rescaled(tile, 1 / self.luminance, 1 / self.chrominance)

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        balanced = self.prepared(tile)
        after = self.inner(balanced, origin, tally)
        return kernels.pixels.scales.restored(tile, balanced, after, self.luminance, self.chrominance)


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
        out: np.ndarray = np.empty(crop(fine, margin).shape, np.float32)
        odd = (origin[1] % 2 * (self.ndim > 1), origin[2] % 2)
        counts = [(first + n) // 2 + 1 for first, n in zip(odd, out.shape[2:], strict=True)]
        small = _halved(
            crop(tile, (halo[0] - self.coarse.halo[0], 0, 0)), halo, odd, counts, self.coarse.halo
        )
        change = self.coarse(small, (origin[0], origin[1] // 2, origin[2] // 2), tally)
        change -= _halved(fine, margin, odd, counts, (0, 0, 0))
        change *= _COARSE_SHARE
        lines = np.empty((2, 2 * counts[1] + 2), np.float32)
        kernels.pixels.scales.add_doubled(
            _planes(fine), *margin[1:], _planes(change), odd, _planes(out), lines
        )
        return out


def _planes(tile: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(tile).reshape(-1, *tile.shape[2:])


def _halved(
    tile: np.ndarray, padding: Triple, odd: tuple[int, int], counts: list[int], reach: Triple
) -> np.ndarray:
    """A padded tile at half size: `counts` pixels from the even one at its core's start, and `reach`."""
    top, left = (padding[k + 1] - odd[k] - 2 * reach[k + 1] for k in (0, 1))
    out = np.empty((*tile.shape[:2], counts[0] + 2 * reach[1], counts[1] + 2 * reach[2]), np.float32)
    kernels.pixels.scales.halve(_planes(tile), top, left, _planes(out), np.empty(tile.shape[3], np.float32))
    return out
