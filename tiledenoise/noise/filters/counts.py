"""Whole numbers from a result of so few photons that dithering each pixel by itself would miscount them."""

from collections import Counter

import numpy as np

from tiledenoise.filter import Triple
from tiledenoise.noise.filters.wrapper import Wrapper, less

_CELL = 32
SPARSE = 0.25
"""The noise, in counts, below which a cell holds too few photons for rounding errors to cancel."""


class InWholeCounts(Wrapper):
    """Rounds the running sum over each cell of a grid, so that it keeps its light to within a count."""

    zeros: tuple[float, ...]
    counts: tuple[float, ...]
    """For each sample, in the tile's units: the value of no photons, and the size of one count."""

    @property
    def margin(self) -> Triple:
        return (0, _CELL - 1, _CELL - 1)

    @property
    def buffers(self) -> float:
        return self.inner.buffers + 8

    def prepared(self, tile: np.ndarray) -> np.ndarray:
        return tile

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        wide = self.inner(tile, less(origin, self.margin), tally)
        samples, depth, height, width = wide.shape
        (y, x), (top, left) = (at % _CELL for at in origin[1:]), (_CELL - 1 - at % _CELL for at in origin[1:])
        rows, columns = (height - top) // _CELL, (width - left) // _CELL
        zero, count = (np.reshape(each, (-1, 1, 1, 1)) for each in (self.zeros, self.counts))
        light = (wide[..., top : top + rows * _CELL, left : left + columns * _CELL] - zero) / count
        light = light.reshape(samples, depth, rows, _CELL, columns, _CELL).swapaxes(3, 4)
        light = light.reshape(samples, depth, rows, columns, -1)

        # Negative values cannot be stored, so the others in their cell pay for them.
        total, running = np.cumsum(light, axis=-1)[..., -1:], np.cumsum(np.maximum(light, 0), axis=-1)
        running *= np.maximum(total, 0) / np.maximum(running[..., -1:], 1e-30)
        i, j = np.indices((rows, columns, 1))[:2] + np.reshape(origin[1:], (2, 1, 1, 1)) // _CELL
        whole = np.diff(np.floor(running + (0.5698402910 * i + 0.7548776662 * j) % 1), prepend=0)

        whole = whole.reshape(samples, depth, rows, columns, _CELL, _CELL).swapaxes(3, 4)
        whole = whole.reshape(samples, depth, rows * _CELL, -1)
        core = whole[..., y : y + height - 2 * (_CELL - 1), x : x + width - 2 * (_CELL - 1)]
        return (zero + count * core).astype(np.float32)
