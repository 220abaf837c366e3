"""Local means and short filters, whose result at a pixel does not depend on where its tile starts."""

from dataclasses import dataclass

import numpy as np

from tiledenoise import kernels
from tiledenoise.filter import Triple
from tiledenoise.noise.filters.wrapper import in_plane

CELL = 4


def correlated(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(Z, Y, X) values weighted by (Z, Y, X) taps, wherever all the taps fit. Taps of 0 cost nothing."""
    depth, height, width = (n - k + 1 for n, k in zip(values.shape, taps.shape, strict=True))
    if short := max(kernels.pixels.local.SHORTEST_ROW - width, 0):
        values = np.pad(values, ((0, 0), (0, 0), (0, short)))
    places = np.nonzero(taps)
    out = np.empty((depth, height, width + short), np.float32)
    offsets = np.ravel_multi_index(places, values.shape)
    source = np.ascontiguousarray(values, np.float32)
    kernels.pixels.local.correlate(source, offsets, taps[places].astype(np.float32), out)
    return out[..., :width]


def smoothed(planes: np.ndarray, taps: np.ndarray, ndim: int) -> np.ndarray:
    """(N, Y, X) planes after the same taps along Y and X, or for a signal along X, wherever they fit."""
    if ndim > 1:
        planes = correlated(planes, taps[None, :, None])
    return correlated(planes, taps[None, None])


def bell(radius: int) -> np.ndarray:
    """Taps that sum to 1, flat in the middle and falling smoothly to the ends."""
    taps = 1 - np.linspace(-1, 1, 2 * radius + 3)[1:-1] ** 2
    return taps / taps.sum()


@dataclass(frozen=True)
class CellGrid:
    """Cells of 4x4 pixels, anchored to the image, that reach `rings` cells beyond those around a core.

    Statistics of the cells are smoothed, which uses up the rings, and are then interpolated over the core.
    A signal's cells are 4 pixels in a row.
    """

    origin: Triple
    """The core's place in the image."""
    shape: tuple[int, ...]
    """The core's, as (S, Z, Y, X)."""
    rings: int
    ndim: int

    @staticmethod
    def margin(rings: int, ndim: int) -> Triple:
        """How far a tile must reach beyond the core."""
        return in_plane(CELL * rings + 7, ndim)

    def _span(self, axis: int, padded: int) -> tuple[int, int, int]:
        """Along Y (2) or X (3): where the first cell starts in the tile, how many there are, and a phase."""
        phase = (self.origin[axis - 1] - CELL // 2) % CELL
        start = (padded - self.shape[axis]) // 2 - phase - CELL // 2 - CELL * self.rings
        return start, (phase + self.shape[axis] - 1) // CELL + 2 + 2 * self.rings, phase

    def _measured(self, tile: np.ndarray, rough: bool) -> np.ndarray:
        planes = np.ascontiguousarray(tile).reshape(-1, *tile.shape[2:])
        left, columns, _ = self._span(3, tile.shape[3])
        if self.ndim == 1:
            line = planes[..., left - rough : left + CELL * columns + 2 * rough]
            line = np.diff(line, 3) ** 2 / np.float32(20) if rough else line
            return sum((line[..., k::CELL] for k in range(1, CELL)), line[..., ::CELL]) / np.float32(CELL)
        top, rows, _ = self._span(2, tile.shape[2])
        out = np.empty((len(planes), rows, columns), np.float32)
        lines = np.empty((2, tile.shape[3]), np.float32)
        if rough:
            kernels.pixels.local.cell_roughness(planes, top, left, out, lines)
        else:
            kernels.pixels.local.cell_means(planes, top, left, out, lines[0])
        return out

    def means(self, tile: np.ndarray) -> np.ndarray:
        """Each cell's mean, as (S * Z, Y, X), for a tile that is padded alike on both sides of the core."""
        return self._measured(tile, rough=False)

    def roughness(self, tile: np.ndarray) -> np.ndarray:
        """Likewise the mean squared third difference, scaled to be the variance of white noise."""
        return self._measured(tile, rough=True)

    def at_pixels(self, cells: np.ndarray) -> np.ndarray:
        """Cells that have lost their rings, interpolated over the core."""
        top, left = (self._span(axis, 0)[2] for axis in (2, 3))
        if self.ndim == 1:
            cells, top = np.repeat(cells, 2, axis=1), 0
        out = np.empty((len(cells), *self.shape[2:]), np.float32)
        lines = np.empty((2, CELL * cells.shape[2]), np.float32)
        kernels.pixels.local.enlarge(np.ascontiguousarray(cells), top, left, out, lines)
        return out.reshape(-1, *self.shape[1:])
