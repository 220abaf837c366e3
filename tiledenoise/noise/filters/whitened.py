"""Noise that is correlated along one axis: a short filter along it makes the noise nearly white.

Patches of the sharpened image are as alike as before, and their distances are no longer ruled by the noise's
streaks. The opposite filter is applied to the change alone, so its small error does not touch the picture.
"""

from collections import Counter

import numpy as np

from tiledenoise.filter import Triple, crop
from tiledenoise.noise.filters.local import correlated
from tiledenoise.noise.filters.wrapper import Wrapper, less
from tiledenoise.noise.spectrum import frequencies

_FLOOR = 0.12
"""Frequencies with less than this share of the mean power are not raised to match, or signal would rule."""


def _waves(radius: int, count: int) -> np.ndarray:
    return np.cos(2 * np.pi * np.arange(-radius, radius + 1) * frequencies(count)[:, None])


def gains(taps: np.ndarray, count: int) -> np.ndarray:
    """What symmetric taps do to each of `count` frequencies."""
    return (_waves(len(taps) // 2, count) * taps).sum(axis=1)


def _taps(wanted: np.ndarray, radius: int) -> np.ndarray:
    """The taps whose gains are nearest to these, in relative terms."""
    waves = _waves(radius, len(wanted)) / wanted[:, None]
    return np.linalg.lstsq(waves, np.ones(len(wanted)), rcond=1e-9)[0].round(6)


def whitening(power: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Taps that even out this power along an axis, and taps that undo them."""
    forward = _taps((power / power.mean() + _FLOOR) ** -0.5, radius)
    return forward, _taps(1 / gains(forward, len(power)), radius + 1)


class Whitened(Wrapper):
    """Filters the tile as `forward` leaves it."""

    axis: int
    """0 for Z, 1 for Y and 2 for X."""
    forward: tuple[float, ...]
    backward: tuple[float, ...]

    def _radius(self, *taps: tuple[float, ...]) -> Triple:
        z, y, x = (sum(len(each) // 2 for each in taps) * (axis == self.axis) for axis in range(3))
        return (z, y, x)

    @property
    def margin(self) -> Triple:
        return self._radius(self.forward, self.backward)

    def _applied(self, taps: tuple[float, ...], tile: np.ndarray) -> np.ndarray:
        shaped = np.moveaxis(np.array(taps)[None, None], 2, self.axis)
        samples = [correlated(planes, shaped) for planes in tile]
        return np.ascontiguousarray(samples[0][None] if len(tile) == 1 else samples)

    def measure(self, tile: np.ndarray, valid: np.ndarray) -> np.ndarray:
        return self.inner.measure(self._applied(self.forward, crop(tile, self._radius(self.backward))), valid)

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        white = self._applied(self.forward, tile)
        change = self.inner(white, less(origin, self._radius(self.backward)), tally)
        change -= crop(white, self.inner.halo)
        out = self._applied(self.backward, change)
        out += crop(tile, self.halo)
        return out
