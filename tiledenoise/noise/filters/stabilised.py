"""Noise that depends on intensity: a transform that makes it constant, and an inverse that keeps the mean.

The transform is curved, so the plain inverse of a mean of transformed pixels is biased: by a quarter of a
photon for Poisson noise. Filters add a bias of their own, as they favour the mode of skewed noise. So the
intensity that a neighbourhood has lost is given back, and shared among its pixels in proportion to their
noise, which keeps a bright object's share out of the dark around it. That needs no knowledge of the
distribution or of the filter.
"""

from collections import Counter

import numpy as np

from tiledenoise import kernels
from tiledenoise.filter import Triple, crop
from tiledenoise.noise import rice
from tiledenoise.noise.filters.wrapper import Wrapper, less
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.stabiliser import Stabiliser

_LEAST_PHOTONS = 0.6
"""Below this the transform is straight. Following the variance down to 0 would magnify single photons."""
Table = tuple[tuple[float, float, float, float], ...]


def segments(noise: ChannelNoise, unit: Stabiliser, extra: float = 1) -> Table:
    """The table that `kernels.pixels.curve` takes, for tiles in the units of `unit`.

    It is for noise `extra` times as strong.
    """
    curve = noise.points or ((unit.centre, noise.sigma), (unit.centre + noise.sigma, noise.sigma))
    places, levels = np.array(curve).T
    places, variances = (places - unit.centre) / unit.sigma, (extra * levels / unit.sigma) ** 2
    slopes = np.diff(variances) / np.diff(places)
    least = max(_LEAST_PHOTONS * slopes[0] ** 2, 1e-6)
    if len(places) == 2 and slopes[0] > 0 and variances[0] < least:
        # A line goes on beyond its second point, so only its start has to move.
        places = places[0] + (least - variances[0]) / slopes[0] + np.array([0, 1])
        variances = least + np.array([0, slopes[0]])
    else:
        variances = np.maximum(variances, max(1e-4 * variances.max(), 1e-12))
        slopes = np.diff(variances) / np.diff(places)
    sigmas = np.sqrt(variances)
    heights = np.append(0, np.cumsum(2 * np.diff(places) / (sigmas[:-1] + sigmas[1:])))
    rows = list(zip(places, heights, sigmas, [*slopes, max(slopes[-1], 0)], strict=True))
    rows = [(places[0], 0, sigmas[0], 0), *(rows[:-1] if slopes[-1] >= 0 else rows)]
    return tuple((float(x), float(y), float(sigma), float(slope)) for x, y, sigma, slope in rows)


def _arrays(tables: tuple[Table, ...]) -> list[np.ndarray]:
    return [np.array(table, np.float32) for table in tables]


def transformed(tile: np.ndarray, tables: tuple[Table, ...]) -> np.ndarray:
    """A tile whose noise is constant, given a table for each sample."""
    return kernels.pixels.curve.forward(tile, _arrays(tables))


class Stabilised(Wrapper):
    """Filters each sample's transform."""

    ndim: int
    tables: tuple[Table, ...]
    rician_zeros: tuple[float | None, ...]
    """For each sample that is a magnitude, where its 0 lies."""

    @property
    def margin(self) -> Triple:
        return (0, 14, 13) if self.ndim > 1 else (0, 0, 40)

    def prepared(self, tile: np.ndarray) -> np.ndarray:
        return transformed(tile, self.tables)

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        stable = self.prepared(tile)
        filtered = self.inner(stable, less(origin, self.margin), tally)
        given = (crop(each, self.inner.halo) for each in (np.ascontiguousarray(tile), stable))
        if filtered.strides[3] != 4 or min(filtered.strides) < 0:
            filtered = filtered.copy()
        top = origin[1] if self.ndim > 1 else None
        out = kernels.pixels.curve.backward(*given, filtered, _arrays(self.tables), top)
        for sample, zero in enumerate(self.rician_zeros):
            if zero is not None:
                out[sample] = rice.amplitude(out[sample] - np.float32(zero)) + zero
        return out
