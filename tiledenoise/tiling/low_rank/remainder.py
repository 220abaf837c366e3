"""What a low rank leaves out is noise, but for rare spectra and brief events. Those are given back."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tiledenoise import kernels
from tiledenoise.filter import Triple
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import Spectrum
from tiledenoise.tiling.low_rank.boxes import Box, grown, shape_of

_ALONE = 5.0
"""A single value stands out from this many standard deviations, which noise reaches once in two million."""
_TOGETHER = 4.5
"""Likewise for the energy of a pixel over all bands or frames."""
_LEAST_EXCESS = 0.3
"""The noise is not known well enough to trust a smaller excess of energy, however many bands show it."""
_TAPS = ((1.0,), (0.25, 0.5, 0.25), tuple(n / 16 for n in (1, 2, 3, 4, 3, 2, 1)))
"""The smoothing along Y and X at each scale. Along Z it goes no further than the second."""
_SPREADS = (1, 16, 64)


def margin(ndim: int) -> Triple:
    """How far the search reads: at each scale it smooths the values, and then the marks of those found."""
    return (4 if ndim > 2 else 0, 8 if ndim > 1 else 0, 8)


def box_around(core: Box, ndim: int) -> Box:
    """What the stack for `core` covers. Its rows are whole vectors."""
    *others, along = box = grown(core, margin(ndim))
    return (*others, slice(along.start, along.stop + -shape_of(box)[2] % 16))


def variances(noise: ChannelNoise, ndim: int) -> tuple[float, ...]:
    """The variance at each scale of noise that has a variance of 1, and the spectrum of `noise`."""
    white = [_white_variance(scale, ndim) for scale in range(len(_TAPS))]
    if not noise.correlated:
        return tuple(white)
    table = Spectrum.of([noise], min(ndim, 2)).dct_variances(8)[0]
    cosines = np.cos(np.pi * np.arange(8)[:, None] * (np.arange(8) + 0.5) / 8)
    cosines /= np.sqrt((cosines**2).sum(axis=1, keepdims=True))
    shares = [
        (cosines * np.pad(taps, (4 - len(taps) // 2, 3 - len(taps) // 2))).sum(axis=1) ** 2 for taps in _TAPS
    ]
    powers = [np.average(table, weights=np.outer(share, share)) for share in shares]
    along_z = 1 + 4 / 3 * noise.along_z[0] if noise.along_z and ndim > 2 else 1
    return (
        1.0,
        *(float(each * max(power * along_z, 1)) for each, power in zip(white[1:], powers[1:], strict=True)),
    )


def coarse_power(scales: Sequence[float], ndim: int) -> float:
    """From `variances`, the noise's power at low frequencies over that of white noise."""
    return scales[-1] / _white_variance(len(scales) - 1, ndim)


def _white_variance(scale: int, ndim: int) -> float:
    axes = [_TAPS[scale], _TAPS[scale], _TAPS[min(scale, 1)]][:ndim]
    return math.prod(sum(tap * tap for tap in taps) for taps in axes)


def leave_noise(stack: np.ndarray, ndim: int, scales: Sequence[float]) -> None:
    """Take what stands out from a (B, Z, Y, X) stack of remainders in units of the noise, finest first.

    The stack covers `box_around` a core, with zeros outside the image. Only the core comes out right.
    """
    count, _, height, width = stack.shape
    fine = [1, width, height * width][:ndim]
    steps: list[list[int]] = [[], fine, fine + [2 * step for step in fine[:2]]]
    # The quantile of a chi-squared variable, by Wilson and Hilferty's cube.
    ninth = 2 / (9 * count)
    excess = max((1 - ninth + _TOGETHER * math.sqrt(ninth)) ** 3 - 1, _LEAST_EXCESS)
    for scale, variance in enumerate(scales):
        gain = functools.partial(_gain, count * variance, excess)
        finer, spread = len(steps[max(scale - 1, 0)]), _SPREADS[scale] * (4 if ndim > 2 else 1)
        limit = _ALONE * math.sqrt(variance)
        kernels.low_rank.remainder.take_out(stack, steps[scale], finer, limit, spread, gain)


def _gain(expected: float, excess: float, energy: np.ndarray) -> np.ndarray:
    """0 up to the excess of energy that noise can reach, and 1 from twice that."""
    return np.clip((energy / np.float32(expected) - np.float32(1 + excess)) / np.float32(excess), 0, 1)
