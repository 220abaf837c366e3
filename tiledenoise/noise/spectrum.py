"""How noise is spread over spatial frequencies and between colour samples, as filters need to know it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledenoise.noise.model import ChannelNoise

_GRID = 64


def _frequencies(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / (2 * count)


def on_grid(frequencies: Sequence[float] | np.ndarray, values: np.ndarray, ndim: int) -> np.ndarray:
    """Values at rising radial frequencies, spread over a (Y, X) grid from 0 to half a cycle per pixel."""
    across = _frequencies(_GRID)
    radii = np.hypot(across[:, None] if ndim > 1 else np.zeros((1, 1)), across)
    return np.interp(np.log(radii), np.log(frequencies), values)


def power_on_grid(frequencies: Sequence[float] | np.ndarray, power: np.ndarray, ndim: int) -> np.ndarray:
    """As `on_grid`, with power laws between the points."""
    return np.exp(on_grid(frequencies, np.log(np.maximum(power, 1e-12)), ndim))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The noise's power on a grid of frequencies. Its mean over the grid is a variance."""

    power: np.ndarray
    """(2, Y, X): along the samples' mean (luminance), and in any direction across it (chrominance)."""
    samples: int

    @classmethod
    def of(cls, noises: Sequence[ChannelNoise], ndim: int) -> Self:
        """That of samples which are filtered together, once each has a variance of 1."""
        planes, others = [], len(noises) - 1
        for noise in noises:
            frequencies, power, coupling = np.array(noise.spectrum or [(0.5, 1, 0)]).T
            pair = [power * np.maximum(1 + others * coupling, 0), power * (1 - coupling * min(others, 1))]
            planes.append([power_on_grid(frequencies, each, ndim) for each in pair])
        spectrum = cls(np.mean(planes, axis=0), len(noises))
        return spectrum.scaled(np.full(2, spectrum.variance))

    @property
    def variances(self) -> np.ndarray:
        """Of luminance and of chrominance."""
        return self.power.mean(axis=(1, 2))

    @property
    def variance(self) -> float:
        """Of one sample."""
        luminance, chrominance = self.variances
        return float(luminance + (self.samples - 1) * chrominance) / self.samples

    @property
    def unevenness(self) -> np.ndarray:
        """For luminance and chrominance, how many pixels share one degree of freedom: 1 for white noise."""
        return np.maximum((self.power**2).mean(axis=(1, 2)) / self.variances**2, 1)

    def scaled(self, variances: np.ndarray) -> Self:
        """The spectrum once luminance and chrominance are divided by the roots of these."""
        return type(self)(self.power / variances[:, None, None], self.samples)

    def halved(self) -> Self:
        """The spectrum after smoothing by (1, 2, 1) / 4 and dropping every other pixel."""
        power = self.power
        for axis in (1, 2):
            if (count := power.shape[axis]) > 1:
                lines = np.moveaxis(power, axis, -1) * np.cos(np.pi * _frequencies(count)) ** 4
                power = np.moveaxis((lines + lines[..., ::-1])[..., : count // 2] / 2, -1, axis)
        return type(self)(power, self.samples)

    def dct_variances(self, size: int) -> np.ndarray:
        """The variance of each coefficient of a patch's orthonormal DCT along (S, Y, X)."""
        rows, columns = (_dct_response(size, count) for count in self.power.shape[1:])
        table = np.einsum("uy,pyv->puv", rows, np.einsum("pyx,vx->pyv", self.power, columns))
        return table[np.minimum(np.arange(self.samples), 1)]


def _dct_response(size: int, count: int) -> np.ndarray:
    """The share of each coefficient's variance that comes from each frequency of the grid."""
    places = np.arange(size)
    basis = np.cos(np.pi * places[:, None] * (places + 0.5) / size)
    waves = np.exp(2j * np.pi * places[:, None] * _frequencies(count))
    response = np.abs(np.einsum("un,nf->uf", basis, waves)) ** 2 + 1e-12
    return response / response.sum(axis=1, keepdims=True)
