"""A raw colour mosaic, filtered as a picture of half the size with four colour samples."""

from collections import Counter

import numpy as np

from tiledenoise.filter import Triple, crop
from tiledenoise.noise.filters.wrapper import Wrapper

PHASES = ((0, 0), (0, 1), (1, 0), (1, 1))
"""Where each colour lies in a 2x2 cell. Cells start at the image's even coordinates."""


class ByColour(Wrapper):
    """Splits a tile's one sample into colour planes."""

    levels: tuple[float, ...]
    """Each plane's noise, in the tile's units."""

    @property
    def halo(self) -> Triple:
        z, y, x = self.inner.halo
        return (z, 2 * y + 1, 2 * x + 1)

    def _planes(self, tile: np.ndarray, odd: tuple[int, int]) -> np.ndarray:
        """The whole cells that cover a core whose origin is `odd`, and the inner filter's halo."""
        (y, x), (_, depth, height, width) = (1 - odd[0], 1 - odd[1]), tile.shape
        rows, columns = (height - y) // 2, (width - x) // 2
        planes = np.empty((4, depth, rows, columns), np.float32)
        for plane, (i, j), level in zip(planes, PHASES, self.levels, strict=True):
            np.divide(tile[0, :, y + i :: 2, x + j :: 2][:, :rows, :columns], np.float32(level), out=plane)
        return planes

    def measure(self, tile: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return self.inner.measure(self._planes(tile, (0, 0)), np.repeat(valid[..., ::2, ::2], 4, axis=0))

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        y, x = origin[1] % 2, origin[2] % 2
        planes = self._planes(tile, (y, x))
        change = self.inner(planes, (origin[0], origin[1] // 2, origin[2] // 2), tally)
        change -= crop(planes, self.inner.halo)
        _, depth, rows, columns = change.shape
        cells = np.empty((1, depth, 2 * rows, 2 * columns), np.float32)
        for plane, (i, j), level in zip(change, PHASES, self.levels, strict=True):
            np.multiply(plane, np.float32(level), out=cells[0, :, i::2, j::2])
        core = crop(tile, self.halo)
        return core + cells[..., y : y + core.shape[2], x : x + core.shape[3]]
