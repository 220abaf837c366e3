"""Measuring the noise's spectrum in flat cells at several scales, and telling it from that of texture.

Noise that a lens cannot see has been smoothed by something small, such as demosaicing, resampling or
compression. So its spectrum is steepest at the finest scale and levels off, while that of texture keeps rising.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tiledenoise.noise import cells
from tiledenoise.noise.cells import Cells

P = dict(share=0.2, white=1.8, conc=0.72, plat=2.1, decay=0.5, chroma=1.7, couple=0.25, d2=0.45)
SCALES = 4
_FEWEST_CELLS = 24
_STEEPEST = 64.0

Variance = Callable[[np.ndarray], np.ndarray]


def _halve(blocks: np.ndarray, ndim: int) -> np.ndarray:
    width = blocks.shape[-1] // 2 * 2
    if ndim > 1:
        height = blocks.shape[-2] // 2 * 2
        blocks = blocks[..., 0:height:2, :] + blocks[..., 1:height:2, :]
    return (blocks[..., 0:width:2] + blocks[..., 1:width:2]) / 2**ndim


def _coarser(usable: np.ndarray, ndim: int) -> np.ndarray:
    return _halve(usable.astype(np.float32), ndim) == 1


def measure(blocks: np.ndarray, usable: np.ndarray, curves: Sequence[Variance], ndim: int) -> np.ndarray:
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
        scales.append([each[each.flat(P["share"])].level() * 2 ** (scale * ndim) for each in found])
        blocks, usable = _halve(blocks, ndim), _coarser(usable, ndim)
    return np.maximum(np.array(scales).reshape(len(scales), min(len(blocks), 2), -1).swapaxes(0, 1), 1e-9)


def _slopes(power: np.ndarray) -> np.ndarray:
    """For each scale, the logarithm of how much the power rises over one octave."""
    slopes = np.log(power[:, 0] / power[:, -1])
    return slopes if power.shape[1] == 3 else slopes * 1.7


def is_correlated(power: np.ndarray) -> bool:
    """Whether (scale, band) power rises from the finest band, and then levels off."""
    slopes = np.minimum(_slopes(power), np.log(_STEEPEST))
    if len(slopes) < 2 or slopes[0] < np.log(P["white"]) or slopes[1] > 0.75 * np.log(_STEEPEST):
        return False
    return bool(slopes[1] < P["conc"] * slopes[0] or (len(slopes) > 2 and slopes[2] < np.log(P["plat"])))


def _as_line(power: np.ndarray) -> np.ndarray:
    """From fine to coarse. The finest band of a coarser scale repeats the coarsest of the one before."""
    return np.concatenate([power[0, ::-1], power[1:, 1::-1].ravel()])


def frequencies(count: int, ndim: int) -> np.ndarray:
    """Those of the first `count` points of a line, in cycles per pixel."""
    halves = [frequency / 2**scale for scale in range(SCALES) for frequency in (0.38, 0.25)]
    return np.array([0.48] * (ndim > 1) + halves)[:count]


def _levelled(power: np.ndarray) -> np.ndarray:
    """A line of power that levels off at least as fast as noise does. Whatever rises faster is signal."""
    line = _as_line(power)
    start = power.shape[1] - 1
    rise = min(_slopes(power)[0], np.log(_STEEPEST)) * P["decay"]
    if len(power) > 2 and _slopes(power)[2] < np.log(P["plat"]):
        rise = max(rise, _slopes(power)[1])
    for k in range(start, len(line) - 2, 2):
        line[k + 1] = min(line[k + 1], line[k] * np.exp(0.55 * rise))
        line[k + 2] = np.clip(line[k + 2], line[k + 1] / 1.2, line[k] * np.exp(rise))
        rise *= P["d2"]
    return line


def noise_lines(power: np.ndarray) -> np.ndarray | None:
    """The noise's share of measured power, as a line per plane. None if it is white, and independent."""
    luminance, *others = power
    correlated = is_correlated(luminance)
    fine = power[:, 0, 1:].mean(axis=1)
    line = _levelled(luminance) if correlated else np.full(len(_as_line(luminance)), fine[0])
    if not others:
        return line[None] if correlated else None
    # A picture has little chrominance, so there the bound is the noise of luminance.
    if correlated or (fine[1] < fine[0] / 4):
        return np.array([line, np.minimum(_as_line(others[0]), np.maximum(P["chroma"] * line, fine[1]))])
    if abs(np.log(fine[0] / fine[1])) < np.log(2):
        return None
    return np.array([line, np.full_like(line, fine[1])])
