"""Measuring the noise's spectrum in flat cells at several scales, and telling it from that of texture.

Noise that a lens cannot see has been smoothed by something small, such as demosaicing, resampling or
compression. So its spectrum is steepest at the finest scale and levels off, while that of texture keeps rising.
"""

from collections.abc import Sequence

import numpy as np

from tiledenoise.noise import cells
from tiledenoise.noise.cells import Cells
from tiledenoise.noise.intensity import Curve

P = dict(nr=3.0,s0=0.25,s1=0.25,s2=0.15,late=0.58,dshare=0.1, white=1.8, conc=0.72, plat=2.1, decay=0.5, chroma=1.7, couple=0.25, d2=0.45)
SCALES = 4
_FEWEST_CELLS = 24
_STEEPEST = 64.0


def _halve(blocks: np.ndarray, ndim: int) -> np.ndarray:
    width = blocks.shape[-1] // 2 * 2
    if ndim > 1:
        height = blocks.shape[-2] // 2 * 2
        blocks = blocks[..., 0:height:2, :] + blocks[..., 1:height:2, :]
    return (blocks[..., 0:width:2] + blocks[..., 1:width:2]) / 2**ndim


def _coarser(usable: np.ndarray, ndim: int) -> np.ndarray:
    return _halve(usable.astype(np.float32), ndim) == 1


def measure(blocks: np.ndarray, usable: np.ndarray, curves: Sequence[Curve], ndim: int) -> np.ndarray:
    """The power in flat cells as (plane, scale, band), relative to each sample's curve.

    `blocks` are (S, N, Y, X). The planes are luminance and, if there are several samples, chrominance.
    """
    scales = []
    for scale in range(SCALES):
        if usable.sum() < _FEWEST_CELLS:
            break
        parts = cells.coefficients(blocks, ndim)
        means = parts[0, 0] / 2**ndim
        units = np.array([curve(mean) for curve, mean in zip(curves, means, strict=True)], np.float32) ** -0.5
        parts = {key: parts[key] * units for band in cells.bands(ndim) for key in band}
        common = {key: part.mean(axis=0) for key, part in parts.items()}
        planes = [cells.energies(common, ndim) * len(blocks)]
        if len(blocks) > 1:
            rest = cells.energies({key: part - common[key] for key, part in parts.items()}, ndim)
            planes.append(rest.sum(axis=1) / (len(blocks) - 1))
        found = [Cells.of(energy, usable, ndim) for energy in planes]
        shares = (P["dshare"], (P["s0"], P["s1"], P["s2"], P["s2"])[scale])
        levels = [[each[each.flat(share)].level() for each in found] for share in shares]
        scales.append(np.array(levels) * 2 ** (scale * ndim))
        blocks, usable = _halve(blocks, ndim), _coarser(usable, ndim)
    return np.maximum(np.moveaxis(np.array(scales), 0, 2), 1e-9)


def _slopes(power: np.ndarray) -> np.ndarray:
    """For each scale, the logarithm of how much the power rises over one octave."""
    slopes = np.log(power[:, 0] / power[:, -1])
    return slopes if power.shape[1] == 3 else slopes * 1.7


def _levels_off(power: np.ndarray) -> int | None:
    """The scale at which (scale, band) power, having risen from the finest band, is seen to level off."""
    if _slopes(power)[0] > np.log(1000):
        return None
    slopes = np.minimum(_slopes(power), np.log(_STEEPEST))
    if len(slopes) < 2 or slopes[0] < np.log(P["white"]) or slopes[1] > 0.85 * np.log(_STEEPEST):
        return None
    if len(slopes) > 2 and slopes[2] < max(np.log(P["plat"]), P["late"] * slopes[1]):
        return 2
    return 1 if slopes[1] < P["conc"] * slopes[0] else None


def _as_line(power: np.ndarray) -> np.ndarray:
    """From fine to coarse. The finest band of a coarser scale repeats the coarsest of the one before."""
    return np.concatenate([power[0, ::-1], power[1:, 1::-1].ravel()])


def frequencies(count: int, ndim: int) -> np.ndarray:
    """Those of the first `count` points of a line, in cycles per pixel."""
    halves = [frequency / 2**scale for scale in range(SCALES) for frequency in (0.43, 0.29)]
    return np.array([0.56] * (ndim > 1) + halves)[:count]


def _levelled(power: np.ndarray, late: bool) -> np.ndarray:
    """A line of power that levels off at least as fast as noise does. Whatever rises faster is signal."""
    line = _as_line(power)
    start = power.shape[1] - 1
    rise = min(_slopes(power)[0], np.log(_STEEPEST)) * P["decay"]
    if late:
        rise = max(rise, np.log(power[1, 0] / power[0, 0]))
    for k in range(start, len(line) - 2, 2):
        line[k + 1] = min(line[k + 1], line[k] * np.exp(0.55 * rise))
        line[k + 2] = np.clip(line[k + 2], line[k + 1] / 1.2, line[k] * np.exp(rise))
        rise = min(rise, _slopes(power)[1], np.log(_STEEPEST) / 2) * P["d2"] if k == start else rise * P["d2"]
    return line


def _hidden(power: np.ndarray) -> float:
    """A factor for the noise that flat areas do not show, from (plane, scale, band) power.

    A camera's own noise reduction cleans flat areas more than the rest. Its mark is that fine detail is gone from
    luminance, and detail twice as coarse from chrominance.
    """
    marks = [power[0, 1, 0] / power[0, 0, -1] / 8, power[0, 1, 0] / power[1, 1, 0] / 12]
    return float(P["nr"] ** np.clip(np.log(marks) / np.log(4), 0, 1).min())


def noise_lines(blocks: np.ndarray, usable: np.ndarray, curves: Sequence[Curve], ndim: int) -> np.ndarray | None:
    """The noise's share of measured power, as a line per plane. None if it is white, and independent."""
    calmest, power = measure(blocks, usable, curves, ndim)
    luminance, *others = power
    scale = _levels_off(calmest[0])
    if scale is None and others and _slopes(calmest[0])[0] > np.log(4) and _levels_off(calmest[1]):
        scale = 1
    correlated = scale is not None
    fine = calmest[:, 0, 1:].mean(axis=1)
    line = _levelled(luminance, scale == 2) if correlated else np.full(len(_as_line(luminance)), fine[0])
    if not others:
        return line[None] if correlated else None
    if correlated:
        line = line * _hidden(calmest)
    # A picture has little chrominance, so there the bound is the noise of luminance.
    if correlated or (fine[1] < fine[0] / 4):
        return np.array([line, np.minimum(_as_line(others[0]), np.maximum(P["chroma"] * line, fine[1]))])
    if abs(np.log(fine[0] / fine[1])) < np.log(2):
        return None
    return np.array([line, np.full_like(line, fine[1])])
