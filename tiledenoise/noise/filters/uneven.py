"""Noise whose level varies by place: measuring it around each pixel, and filtering at that level.

Dividing the image by the level would print the level's pattern on it, the more so the brighter it is. So only
the detail is divided: what is left of the image once its local mean is taken off.
"""

from collections import Counter

import numpy as np

from tiledenoise.filter import Filter, Triple, crop
from tiledenoise.noise.filters.local import CellGrid, bell, smoothed
from tiledenoise.noise.filters.wrapper import Wrapper, less

_LEAST_LEVEL = 1e-3
_MOST_ENERGY = 4.5
"""A cell with more than this many times the geometric mean around it holds an edge, and is left out."""
_KEPT = 0.985
"""The share of Gaussian noise's variance that this leaves."""


def _radii(ndim: int) -> tuple[int, int]:
    """In cells: of the window for the geometric mean, and of that for the level."""
    return (2, 3) if ndim > 1 else (12, 40)


def margin(ndim: int) -> Triple:
    """What `local_levels` reads around a pixel, and `filter_at_levels` beyond its inner filter."""
    return CellGrid.margin(sum(_radii(ndim)), ndim)


def _grid(tile: np.ndarray, origin: Triple, ndim: int) -> CellGrid:
    return CellGrid(origin, crop(tile, margin(ndim)).shape, sum(_radii(ndim)), ndim)


def local_levels(tile: np.ndarray, origin: Triple, ndim: int, response: float = 1.0) -> np.ndarray:
    """The noise's standard deviation around each pixel of a finite float32 (S, Z, Y, X) tile.

    The result is (1, Z, Y, X), lacks `margin`, and starts at `origin` in the image. Each plane is measured by
    itself. `response` is the third difference's variance for noise of level 1, if that is not white.
    """
    grid, (near, far) = _grid(tile, origin, ndim), _radii(ndim)
    energy = grid.roughness(tile)
    energy = sum(np.split(energy, len(tile))[1:], energy[: tile.shape[1]]) / np.float32(len(tile) * response)
    # Blank and saturated cells say nothing of the noise beside them.
    live = (energy > _LEAST_LEVEL**2).astype(np.float32)

    def mean(values: np.ndarray, weights: np.ndarray, radius: int) -> np.ndarray:
        total = smoothed(weights, bell(radius), ndim)
        return smoothed(values * weights, bell(radius), ndim) / np.maximum(total, 1e-6)

    typical = np.exp(mean(np.log(np.maximum(energy, _LEAST_LEVEL**2)), live, near))
    inner = (0, near * (ndim > 1), near)
    energy, limit = crop(energy, inner), np.float32(_MOST_ENERGY * (1 if ndim > 1 else 3)) * typical
    variance = mean(energy, crop(live, inner) * (energy < limit), far)
    return grid.at_pixels(np.maximum(np.sqrt(variance / np.float32(_KEPT)), _LEAST_LEVEL))


def _detail(tile: np.ndarray, levels: np.ndarray, origin: Triple, ndim: int) -> np.ndarray:
    grid = _grid(tile, origin, ndim)
    detail = grid.at_pixels(smoothed(grid.means(tile), bell(grid.rings), ndim))
    np.subtract(crop(tile, margin(ndim)), detail, out=detail)
    detail /= levels
    return detail


def filter_at_levels(
    inner: Filter, tile: np.ndarray, levels: np.ndarray, origin: Triple, ndim: int, tally: Counter[str]
) -> np.ndarray:
    """Filter a tile whose noise is `levels` times as strong as `inner` expects.

    The tile is padded by the inner filter's halo and `margin`. `levels` are finite float32, and broadcast to
    the tile without `margin`. The result starts at `origin` in the image.
    """
    middle = crop(tile, margin(ndim))
    levels = np.broadcast_to(np.maximum(levels, np.float32(_LEAST_LEVEL)), middle.shape)
    detail = _detail(tile, levels, less(origin, inner.halo), ndim)
    out = inner(detail, origin, tally)
    out -= crop(detail, inner.halo)
    out *= crop(levels, inner.halo)
    out += crop(middle, inner.halo)
    return out


class Uneven(Wrapper):
    """Filters at the level that it finds around each pixel."""

    ndim: int
    response: float = 1.0

    @property
    def margin(self) -> Triple:
        return margin(self.ndim)

    @property
    def buffers(self) -> float:
        return self.inner.buffers + 3

    def measure(self, tile: np.ndarray, valid: np.ndarray) -> np.ndarray:
        levels = local_levels(tile, (0, 0, 0), self.ndim, self.response)
        return self.inner.measure(_detail(tile, levels, (0, 0, 0), self.ndim), valid)

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        levels = local_levels(tile, less(origin, self.inner.halo), self.ndim, self.response)
        return filter_at_levels(self.inner, tile, levels, origin, self.ndim, tally)
