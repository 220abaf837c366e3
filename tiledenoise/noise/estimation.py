"""From sample blocks of one channel to the noise of each of its samples."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledenoise.noise import cells, correlation, intensity
from tiledenoise.noise.cells import Cells
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import power_on_grid

_FEWEST_CELLS = 12
_MOST_COUPLED = 4
_LARGEST = 1e9
_ROUNDING = 0.34  # rounding to whole numbers alone gives a standard deviation of 0.29


def estimate(blocks: np.ndarray, whole_numbers: bool) -> list[ChannelNoise]:
    """`blocks` are float (S, N, Y, X), with NaN where pixels are missing. A signal's have one row."""
    ndim = 1 if blocks.shape[2] < cells.SIZE else 2
    samples = [_Sample.of(each, ndim) for each in blocks]
    noisy = [sample for sample in samples if sample.variances.any()]
    groups = [noisy] if 1 < len(noisy) <= _MOST_COUPLED else [[sample] for sample in noisy]
    found = {
        id(sample): noise
        for group in groups
        for sample, noise in zip(group, _model(group, ndim), strict=True)
    }
    noises = [found.get(id(sample), ChannelNoise(sigma=0)) for sample in samples]
    return [
        ChannelNoise(sigma=0) if whole_numbers and _is_rounding(noise, sample) else noise
        for noise, sample in zip(noises, samples, strict=True)
    ]


def _is_rounding(noise: ChannelNoise, sample: "_Sample") -> bool:
    return max([noise.sigma, *(level for _, level in noise.curve)]) < _ROUNDING and not sample.counts


@dataclass(frozen=True)
class _Sample:
    """One sample's blocks, less `centre` and over `unit`, and the curve of their finest scale."""

    blocks: np.ndarray
    centre: float
    unit: float
    usable: np.ndarray
    means: np.ndarray
    places: np.ndarray
    variances: np.ndarray
    white: bool = True
    refit: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def of(cls, values: np.ndarray, ndim: int) -> Self:
        centre, unit = _centre_and_unit(values)
        with np.errstate(over="ignore"):
            blocks = np.clip(((values - centre) / unit).astype(np.float32, copy=False), -_LARGEST, _LARGEST)
        parts = cells.coefficients(blocks, ndim)
        energy, means = cells.energies(parts, ndim), parts[0, 0] / 2**ndim
        present = np.isfinite(means)
        if present.sum() < _FEWEST_CELLS * (1 if ndim > 1 else 4):
            return cls(blocks, centre, unit, np.zeros_like(present), np.zeros(1), np.zeros(1), _rough(blocks))
        usable = _live(present, energy, parts, ndim)
        low, high = (_clipped(blocks, end, ndim) for end in (np.nanmin(blocks), np.nanmax(blocks)))
        if (usable & ~high).sum() >= max(usable.sum() // 20, _FEWEST_CELLS):
            usable &= ~high
        if usable.sum() < _FEWEST_CELLS:
            return cls(blocks, centre, unit, usable, np.zeros(1), np.zeros(1), np.zeros(1))
        binned = functools.partial(
            intensity.Bins.of, Cells.of(energy, usable, ndim), means[usable], low[usable]
        )
        bins, lowest = binned(), float(np.nanmin(blocks))
        refit = None if bins.white else lambda: intensity.fit(binned(white=True), lowest)
        return cls(
            blocks, centre, unit, usable, means[usable], *intensity.fit(bins, lowest), bins.white, refit
        )

    def whitened(self) -> Self:
        if self.refit is None:
            return self
        places, variances = self.refit()
        return dataclasses.replace(self, places=places, variances=variances)

    @property
    def counts(self) -> bool:
        """Whether the variance is in proportion to the height above the least value, as for photons."""
        return len(self.places) == 2 and self.variances[0] < self.variances[1] / 8

    def variance(self, means: np.ndarray) -> np.ndarray:
        floor = self.variances.max() / 1000
        return np.maximum(np.interp(means, self.places, self.variances), floor)

    def noise(
        self, total: float = 1.0, spectrum: tuple[tuple[float, float, float], ...] = ()
    ) -> ChannelNoise:
        """The model, if the variance over all scales is `total` times that of the curve."""
        places = self.centre + self.unit * self.places
        levels = self.unit * np.sqrt(total * self.variances)
        curved = len(places) > 1 and bool((np.diff(places) > 0).all())
        return ChannelNoise(
            sigma=self.unit * math.sqrt(total * self.variance(self.means).mean()),
            curve=tuple(zip(places.tolist(), levels.tolist(), strict=True)) if curved else (),
            spectrum=spectrum,
        )


def _centre_and_unit(values: np.ndarray) -> tuple[float, float]:
    """A typical value and a typical step, which keep the squares of any image within float32."""
    few = values.ravel()[:: values.size // 2000 | 1]
    for some in (few, values):
        some = some[np.isfinite(some)].astype(np.float64)
        steps = np.abs(np.diff(some / 2))
        if (steps := steps[steps > 0]).size:
            return float(np.sort(some)[len(some) // 2]), float(np.sort(steps)[len(steps) // 2])
    return (float(some[0]) if some.size else 0.0), 1.0


def _rough(blocks: np.ndarray) -> np.ndarray:
    """The variance of white noise from differences alone, for pixels too few or too scattered to make cells."""
    details = []
    for axis in (-1, -2):
        for order, spread in ((2, 6**0.5), (1, 2**0.5)):
            steps = np.abs(np.diff(blocks, order, axis=axis)) / spread
            if (steps := steps[np.isfinite(steps)]).size >= 8:
                details.append(steps)
                break
    return np.array([np.median(np.concatenate(details)) / 0.6745 if details else 0], np.float64) ** 2


def _live(
    present: np.ndarray, energy: np.ndarray, parts: dict[tuple[int, int], np.ndarray], ndim: int
) -> np.ndarray:
    """The cells that lie clear of blank areas. None, if all that is not blank is the outlines of graphics."""
    blank = present & (energy.sum(axis=0) == 0)
    if not blank.any():
        return present
    fringe = present & ~blank & cells.near(blank, ndim)
    coarse, *_, fine = energy[:, fringe].sum(axis=1, dtype=np.float64)
    if ndim > 1 and coarse < 1.3 * fine:  # scattered photons leave some cells empty, and are white
        return present & ~cells.near(cells.near(~cells.near(present & ~blank, ndim) & blank, ndim), ndim)
    live = present & ~blank & ~fringe
    return live if live.sum() > fringe.sum() / 4 else np.zeros_like(live)


def _clipped(blocks: np.ndarray, end: float, ndim: int) -> np.ndarray:
    """The cells in or beside which pixels have piled up at the least or greatest value."""
    at_end = blocks == end
    count = np.count_nonzero(at_end)
    if count > 8:
        distances = np.abs(blocks - end)
        distances[at_end] = np.inf
        if count > np.count_nonzero(distances == np.nanmin(distances)):
            return cells.near(cells.coefficients(at_end.astype(np.float32), ndim)[0, 0] > 0, ndim)
    *rest, height, width = blocks.shape
    return np.zeros((*rest, height // cells.SIZE if ndim > 1 else height, width // cells.SIZE), bool)


def _model(group: list[_Sample], ndim: int) -> list[ChannelNoise]:
    """The noise of samples that share a spectrum."""
    usable = np.logical_and.reduce([sample.usable for sample in group])
    lines = None
    if usable.sum() >= 100 and (len(group) > 1 or not group[0].white):
        blocks = np.array([sample.blocks for sample in group])
        power = correlation.measure(blocks, usable, [sample.variance for sample in group], ndim)
        lines = correlation.noise_lines(power)
    if lines is None:
        return [sample.whitened().noise() for sample in group]
    others = len(group) - 1
    frequencies = correlation.frequencies(lines.shape[1], ndim)[::-1]
    luminance, chrominance = lines[0, ::-1], lines[-1, ::-1]
    total = float(
        sum(
            count * power_on_grid(frequencies, line, ndim).mean()
            for count, line in ((1, luminance), (others, chrominance))
        )
        / len(group)
    )
    power = (luminance + others * chrominance) / len(group)
    coupling = np.clip((luminance - chrominance) / (len(group) * power), -1, 1)
    spectrum = tuple(zip(frequencies.tolist(), (power / total).tolist(), coupling.tolist(), strict=True))
    return [sample.noise(total, spectrum) for sample in group]
