"""From sample blocks of one channel to the noise of each of its colour samples."""

import math

import numpy as np

from tiledenoise.noise.estimation import cells, correlation
from tiledenoise.noise.estimation.sample import Sample
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import power_on_grid

_MOST_COUPLED = 4
"""More samples than this are spectral bands, in which texture is shared and noise is not."""
_FEWEST_CELLS = 100
_ROUNDING = 0.34  # rounding to whole numbers alone gives a standard deviation of 0.29
_NONE = ChannelNoise(sigma=0)

Points = tuple[tuple[float, float, float], ...]


def estimate_channel(blocks: np.ndarray, whole_numbers: bool) -> list[ChannelNoise]:
    """`blocks` are float (S, N, Y, X), with NaN where pixels are missing. Thin ones are taken as signals."""
    ndim = 1 if blocks.shape[2] < cells.SIZE else 2
    samples = [Sample.of(each, ndim) for each in blocks]
    noisy = [k for k, sample in enumerate(samples) if sample.curve.variances.any()]
    noises = [_NONE] * len(samples)
    for group in [noisy] if 1 < len(noisy) <= _MOST_COUPLED else [[k] for k in noisy]:
        total, spectrum = _spectrum([samples[k] for k in group], ndim)
        for k in group:
            sample = samples[k] if spectrum else samples[k].as_white()
            noises[k] = _in_image_units(sample, total, spectrum, whole_numbers)
    return noises


def _spectrum(group: list[Sample], ndim: int) -> tuple[float, Points]:
    """The variance over all scales, as a factor on the samples' curves, and the spectrum that they share."""
    usable = np.logical_and.reduce([sample.usable for sample in group])
    if usable.sum() < _FEWEST_CELLS or (len(group) == 1 and group[0].refit is None):
        return 1.0, ()
    blocks = np.array([sample.blocks for sample in group])
    lines = correlation.noise_lines(blocks, usable, [sample.curve for sample in group], ndim)
    if lines is None:
        return 1.0, ()
    frequencies = correlation.frequencies(lines.shape[1], ndim)[::-1]
    luminance, chrominance = lines[0, ::-1], lines[-1, ::-1]
    first, rest = (power_on_grid(frequencies, line, ndim).mean() for line in (luminance, chrominance))
    others = len(group) - 1
    total, power = (first + others * rest) / len(group), (luminance + others * chrominance) / len(group)
    coupling = np.clip((luminance - chrominance) / (len(group) * power), -1, 1)
    return float(total), tuple(zip(frequencies, power / total, coupling, strict=True))


def _in_image_units(sample: Sample, total: float, spectrum: Points, whole_numbers: bool) -> ChannelNoise:
    """No noise at all, if what was found is only the rounding of a noise-free image."""
    curve = sample.curve
    places = sample.centre + sample.unit * curve.places
    levels = sample.unit * np.sqrt(total * curve.variances)
    if whole_numbers and levels.max() < _ROUNDING and not curve.counts:
        return _NONE
    if levels.max() < 1e-6 * sample.unit * float(np.median(np.abs(sample.means))):
        return _NONE
    curved = len(places) > 1 and (np.diff(places) > 0).all()
    return ChannelNoise(
        sigma=sample.unit * math.sqrt(total * curve(sample.means).mean()),
        curve=tuple(zip(places, levels, strict=True)) if curved else (),
        spectrum=spectrum,
    )
