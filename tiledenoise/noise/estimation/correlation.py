"""Measuring the noise's spectrum in flat cells at several scales, and telling it from that of texture.

Correlated noise was white until something small smoothed it: demosaicing, resampling or compression. So its
spectrum is steepest at the finest scale and then levels off, while that of texture keeps rising.
"""

import math
from collections.abc import Sequence

import numpy as np

from tiledenoise.noise.estimation import cells
from tiledenoise.noise.estimation.cells import Cells
from tiledenoise.noise.estimation.intensity import WHITE_RISE, Curve

_SCALES = 4
_FEWEST_CELLS = 24
_SHARES = (0.1, 0.25)
"""The calmest cells tell best whether there is noise. Its level varies over an image, and takes more."""

# Slopes are logarithms of the rise in power over one octave.
_LEVEL, _STEEP, _STEEPEST, _SMOOTH = map(math.log, (2.1, 4, 64, 1000))
_EASING = 0.5
"""The share of one octave's slope that noise keeps in the next."""
_MOST_CHROMINANCE = 1.7
_MOST_HIDDEN = 3.0
_REPEATING = 0.3
_LEAST_IF_TISSUE = 1 / 40
"""What still counts as noise where the calmest cells are soft texture, as in a slide that is all tissue."""


def noise_lines(
    blocks: np.ndarray, usable: np.ndarray, curves: Sequence[Curve], ndim: int
) -> np.ndarray | None:
    """The noise's power at `frequencies`, relative to the curves. None if it is white and independent.

    `blocks` are (S, N, Y, X). There is a line for luminance and, given several samples, one for chrominance.
    """
    calmest, power = _measure(blocks, usable, curves, ndim)
    colour = len(power) > 1
    scale = _levels_off(calmest[0])
    if scale is None and colour and _slopes(calmest[0])[0] > _STEEP and _levels_off(calmest[1]):
        scale = 1  # texture hides it in luminance
    if scale and _repeats(blocks[0], usable, ndim):
        scale = None
    fine = calmest[:, 0, 1:].mean(axis=1)
    if scale:
        line = _levelled(power[0], scale) * _untextured(calmest[0])
        if doubt := min(_keeps_rising(calmest[0]), _keeps_rising(power[0])):
            doubt *= _patchy(Cells.of(_energies(blocks, curves, ndim)[0], usable, ndim))
        doubt = max(doubt, _band_limited(calmest[0]))
        line = np.maximum(line * _LEAST_IF_TISSUE ** (doubt**2), np.minimum(line, fine[0]))
    else:
        line = np.full(len(_as_line(power[0])), fine[0])
    if not colour:
        return line[None] if scale else None
    if scale:
        line *= _hidden(calmest)
    if scale or fine[1] < fine[0] / 4:
        # A picture has little chrominance, so nearly all of it counts, up to about the noise of luminance.
        return np.array([line, np.minimum(_as_line(power[1]), np.maximum(_MOST_CHROMINANCE * line, fine[1]))])
    return None if 0.5 < fine[0] / fine[1] < 2 else np.array([line, np.full_like(line, fine[1])])


def frequencies(count: int, ndim: int) -> np.ndarray:
    """Those of the first `count` points of a line, in cycles per pixel."""
    halves = [frequency / 2**scale for scale in range(_SCALES) for frequency in (0.43, 0.29)]
    return np.array([0.56] * (ndim > 1) + halves)[:count]


def _measure(blocks: np.ndarray, usable: np.ndarray, curves: Sequence[Curve], ndim: int) -> np.ndarray:
    """The power in flat cells as (share, plane, scale, band)."""
    scales: list[np.ndarray] = []
    while len(scales) < _SCALES and usable.sum() >= _FEWEST_CELLS:
        planes = [Cells.of(energy, usable, ndim) for energy in _energies(blocks, curves, ndim)]
        levels = [[plane[plane.flat(share)].level() for plane in planes] for share in _SHARES]
        scales.append(np.array(levels) * 2 ** (len(scales) * ndim))
        blocks, usable = _halve(blocks, ndim), _halve(usable.astype(np.float32), ndim) == 1
    return np.maximum(np.stack(scales, axis=2), 1e-9)


def _energies(blocks: np.ndarray, curves: Sequence[Curve], ndim: int) -> list[np.ndarray]:
    """Of each cell's luminance and chrominance, once every sample is in units of its own curve."""
    parts = cells.coefficients(blocks, ndim)
    means = parts[0, 0] / 2**ndim
    units = 1 / np.sqrt(
        np.array([curve(mean) for curve, mean in zip(curves, means, strict=True)], np.float32)
    )
    parts = {key: parts[key] * units for band in cells.bands(ndim) for key in band}
    common = {key: part.mean(axis=0) for key, part in parts.items()}
    planes = [cells.energies(common, ndim) * len(blocks)]
    if len(blocks) > 1:
        rest = cells.energies({key: part - common[key] for key, part in parts.items()}, ndim)
        planes.append(rest.sum(axis=1) / (len(blocks) - 1))
    return planes


def _halve(blocks: np.ndarray, ndim: int) -> np.ndarray:
    height, width = (n // 2 * 2 for n in blocks.shape[-2:])
    if ndim > 1:
        blocks = blocks[..., 0:height:2, :] + blocks[..., 1:height:2, :]
    return (blocks[..., 0:width:2] + blocks[..., 1:width:2]) / 2**ndim


def _slopes(power: np.ndarray) -> np.ndarray:
    """For each scale of (scale, band) power. A signal's two bands span less than an octave."""
    return np.log(power[:, 0] / power[:, -1]) * (1 if power.shape[1] == 3 else 1.7)


def _levels_off(power: np.ndarray) -> int | None:
    """The scale at which (scale, band) power, having risen from the finest band, is seen to level off."""
    slopes = _slopes(power)
    if len(slopes) < 2 or not math.log(WHITE_RISE) < slopes[0] < _SMOOTH or slopes[1] > 0.85 * _STEEPEST:
        return None
    if len(slopes) > 2 and slopes[2] < max(_LEVEL, 0.58 * slopes[1]):
        return 2
    return 1 if slopes[1] < 0.72 * min(slopes[0], _STEEPEST) else None


def _repeats(blocks: np.ndarray, usable: np.ndarray, ndim: int) -> bool:
    """Whether the cells' curvature is correlated far along a row, as a grating's is and noise's is not."""
    parts = cells.coefficients(blocks, ndim)
    signs = np.where(usable, np.sign(parts[0, 2] + parts.get((2, 0), 0)), 0)
    products = [signs[..., lag:] * signs[..., :-lag] for lag in range(4, 10)]
    return any(abs(each.sum()) > _REPEATING * max(int(np.count_nonzero(each)), 300) for each in products)


def _as_line(power: np.ndarray) -> np.ndarray:
    """From fine to coarse. A coarser scale's finest band is left out, as it repeats the point before."""
    return np.concatenate([power[0, ::-1], power[1:, 1::-1].ravel()])


def _levelled(power: np.ndarray, scale: int) -> np.ndarray:
    """A line of power that levels off as fast as noise does, from `scale` on. What rises faster is signal."""
    line, slopes = _as_line(power), _slopes(power)
    rise = _EASING * min(slopes[0], _STEEPEST)
    if scale == 2:
        rise = max(rise, math.log(power[1, 0] / power[0, 0]))
    for k in range(power.shape[1] - 1, len(line) - 2, 2):
        line[k + 1] = min(line[k + 1], line[k] * math.exp(0.55 * rise))
        line[k + 2] = np.clip(line[k + 2], line[k + 1] / 1.2, line[k] * math.exp(rise))
        rise = 0.9 * _EASING * min(rise, slopes[1], _STEEPEST / 2)
    return line


def _untextured(power: np.ndarray) -> float:
    """The share of (scale, band) power to count as noise, where even the calmest cells hold texture.

    Noise all but levels off between the second scale and the third, so a rise there measures the texture.
    """
    return 1.0 if len(power) < 3 else float(np.clip(3 * power[1, 0] / power[2, 0], 0.4, 1))


def _keeps_rising(power: np.ndarray) -> float:
    """From 0, if (scale, band) power levels off between the second scale and the third, to 1."""
    if min(power.shape) < 3:  # a signal, or a small image
        return 0.0
    return float(np.interp(power[2, 0] / power[1, 0], (2.9, 3.9), (0, 1)))


def _band_limited(power: np.ndarray) -> float:
    """From 0 to 1, where (scale, band) power is steeper than a camera's noise, as in a density map."""
    steep = np.interp(power[0, 0] / power[0, -1], (150, 300), (0, 1))
    return float(steep * np.interp(power[1, 0] / power[0, 0], (7, 12), (0, 1)))


def _patchy(found: Cells) -> float:
    """From 0, if the calm cells' energy scatters like Gaussian noise's, to 1. Texture has a longer tail."""
    typical, high = np.quantile(found[found.flat(_SHARES[1])].energy[0], (0.5, 0.95))
    return float(np.interp(high / max(typical, 1e-30), (3.55, 4.15), (0, 1)))


def _hidden(power: np.ndarray) -> float:
    """A factor for the noise that flat areas do not show, from (plane, scale, band) power.

    A camera's own noise reduction cleans flat areas more than the rest. Its mark is that fine detail is gone
    from luminance, and detail twice as coarse from chrominance.
    """
    marks = [power[0, 1, 0] / power[0, 0, -1] / 8, power[0, 1, 0] / power[1, 1, 0] / 12]
    return float(_MOST_HIDDEN ** np.clip(np.log(marks) / np.log(4), 0, 1).min())
