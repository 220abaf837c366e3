"""Estimating an image's noise from sample blocks."""

import numpy as np

from tiledenoise.noise.model import NoiseModel
from tiledenoise.tiling.blocks import Part
from tiledenoise.tiling.reductions import Sampler


def estimate(sampler: Sampler) -> NoiseModel:
    """A model with an entry for each channel and sample."""
    sigmas = []
    for channel in range(sampler.layout.channels):
        blocks = sampler.map(_details, sampler.regions(channel, sampler.block_shape(256**2), 16))
        for sample in zip(*blocks, strict=True):
            details = np.concatenate(sample)
            sigmas.append(float(np.median(details)) / 0.6745 if details.size else 0.0)
    return NoiseModel.white(*sigmas)


def _details(part: Part) -> list[np.ndarray]:
    values = part.values.astype(np.float64)
    if part.missing is not None:
        values[part.missing] = np.nan
    for axis in (2, 3):
        if values.shape[axis] > 2:
            values = np.diff(values, 2, axis=axis) / np.sqrt(6)
    return [np.abs(plane[np.isfinite(plane)]) for plane in values]
