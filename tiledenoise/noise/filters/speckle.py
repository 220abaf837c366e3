"""Multiplicative noise: filtering the logarithm, and coming back with the mean kept.

The logarithm of speckle has a long dark tail, which filters would keep as specks. A small share of the local
mean is added first, which cuts that tail off. The way back is scaled so that, around each pixel, the result's
local means are on average the image's.
"""

import functools
import math
from collections import Counter

import numpy as np

from tiledenoise.filter import Triple, crop
from tiledenoise.noise.filters.local import CellGrid, bell, smoothed
from tiledenoise.noise.filters.wrapper import Wrapper, along, in_plane, less, trimmed
from tiledenoise.noise.model import Speckle

_LIFT = 0.15
"""The share of the local mean that is added, for one look."""
_NEAR = 2
_TINY = np.float32(1e-36)


def _lift(speckle: Speckle) -> float:
    return _LIFT / speckle.looks


@functools.cache
def spread(speckle: Speckle) -> float:
    """The standard deviation of the lifted logarithm, by integrating the gamma density."""
    looks = speckle.looks
    logs = np.linspace(-8 / math.sqrt(looks) - 8 / looks, 6 / math.sqrt(looks), 2000)
    weights = np.exp(looks * (logs + 1 - np.exp(logs)))
    values = np.log(np.exp(logs) + _lift(speckle))
    return math.sqrt(np.cov(values, aweights=weights, ddof=0))


def _greatest(planes: np.ndarray, ndim: int) -> np.ndarray:
    """The greatest value within `_NEAR` of each pixel, wherever that fits."""
    for axis in (1, 2)[-min(ndim, 2) :]:
        count = planes.shape[axis] - 2 * _NEAR
        shifted = (planes[along(axis, slice(k, k + count))] for k in range(2 * _NEAR + 1))
        planes = functools.reduce(np.maximum, shifted)
    return planes


class Logarithm(Wrapper):
    """Filters the logarithm of each sample that has speckle. In the tile, no signal is 0."""

    ndim: int
    speckles: tuple[Speckle | None, ...]

    @property
    def _rings(self) -> int:
        return 6 if self.ndim > 1 else 100

    @property
    def _wide(self) -> Triple:
        return CellGrid.margin(self._rings, self.ndim)

    @property
    def margin(self) -> Triple:
        return in_plane(self._wide[2] + _NEAR, self.ndim)

    def prepared(self, tile: np.ndarray) -> np.ndarray:
        out, near = tile.copy(), in_plane(_NEAR, self.ndim)
        for planes, speckle in zip(out, self.speckles, strict=True):
            if speckle:
                intensity = np.maximum(planes, 0) ** (1 + speckle.amplitude)
                lifted = smoothed(intensity, bell(_NEAR), self.ndim) * np.float32(_lift(speckle))
                lifted += crop(intensity, near)
                lifted += _TINY
                crop(planes, near)[...] = np.log(lifted) / np.float32(spread(speckle))
        return out

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        near = in_plane(_NEAR, self.ndim)
        filtered = self.inner(trimmed(self.prepared(tile), near), less(origin, self._wide), tally)
        out = crop(filtered, self._wide).copy()
        grid = CellGrid(origin, (1, *out.shape[1:]), self._rings, self.ndim)
        for sample, speckle in enumerate(self.speckles):
            if speckle:
                values = np.maximum(crop(crop(tile[sample], self.inner.halo), near), 0)
                factor = np.float32(spread(speckle) / (1 + speckle.amplitude))
                means = np.exp(np.clip(filtered[sample] * factor, -80, 40))
                greatest = _greatest(crop(values, less(self._wide, near)), self.ndim)
                before, after = (
                    smoothed(grid.means(each[None]), bell(1), self.ndim) for each in (values, means)
                )
                # A blank area has no say in the scale.
                ratios, live = (
                    smoothed(each, bell(self._rings - 1), self.ndim)
                    for each in (np.minimum(before, 5 * after) / after, before > 0)
                )
                scale = grid.at_pixels(ratios / np.maximum(live, 1e-6))[0]
                # A bright point that the filter has kept needs no scaling up.
                out[sample] = np.minimum(crop(means, self._wide) * scale, greatest)
        return out
