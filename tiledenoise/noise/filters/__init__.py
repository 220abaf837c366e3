"""Filters that wrap any method's, so that it copes with real noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tiledenoise.filter import LEVELS, Filter, ImageInfo
from tiledenoise.noise.filters.hot import WithoutHotPixels
from tiledenoise.noise.filters.pyramid import Balanced, Pyramid
from tiledenoise.noise.filters.speckle import Logarithm
from tiledenoise.noise.filters.stabilised import Stabilised, segments
from tiledenoise.noise.filters.uneven import Uneven
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import Spectrum
from tiledenoise.noise.stabiliser import Stabiliser

Tune = Callable[[ImageInfo], Filter]

_HEAVY = 25
"""The `ImageInfo.level` from which a coarser scale is worth its time on photon noise."""
_HARM = 3
"""Correlated noise wants the patches and windows of white noise this many times as strong."""
_EXTRA, _EXTRA_IF_BLOTCHY = 0.2, 0.15
"""Its patch distances scatter more, so it wants more smoothing, and more still in a camera's chrominance."""
_LEAST_SHARE = 0.2
_MID_GREY = 100


def _nearest_level(harm: float) -> int:
    return min(LEVELS, key=lambda level: abs(math.log(level / harm)))


def adapt(
    tune: Tune,
    info: ImageInfo,
    noises: Sequence[ChannelNoise],
    units: Sequence[Stabiliser],
    hot_pixels: bool,
    stripes: str = "auto",
) -> Filter:
    """A method's filter, wrapped as this noise needs. `units` are what tiles arrive in."""
    tables = tuple(map(segments, noises, units)) if any(noise.points for noise in noises) else ()
    if speckle := next((noise.speckle for noise in noises if noise.speckle), None):
        info = replace(info, level=_nearest_level(_MID_GREY * speckle.share))
    heavy = bool(tables) and info.level >= _HEAVY and info.ndim == 2
    if heavy or any(noise.spectrum for noise in noises):
        spectrum = Spectrum.of(noises, info.ndim)
        degrees = np.minimum(np.log2(spectrum.unevenness), 1)  # 0 for white noise
        correlated = degrees.max() > 0.1
        depth = (1 if info.ndim == 3 else 2) if correlated else int(heavy)
        harmful = replace(info, level=round(info.level * _HARM ** degrees[0]))
        blotchy = np.clip(np.log2(spectrum.unevenness / spectrum.unevenness[0]), 0, 1)
        found = _at_scales(tune, harmful, spectrum, depth, 1 + _EXTRA * degrees + _EXTRA_IF_BLOTCHY * blotchy)
    else:
        found = tune(info)
    if any(noise.uneven for noise in noises):
        found = Uneven(inner=found, ndim=info.ndim)
    if any(noise.speckle for noise in noises):
        found = Logarithm(inner=found, ndim=info.ndim, speckles=tuple(noise.speckle for noise in noises))
    if tables:
        pairs = zip(noises, units, strict=True)
        zeros = tuple(-unit.centre / unit.sigma if noise.rician else None for noise, unit in pairs)
        found = Stabilised(inner=found, ndim=info.ndim, tables=tables, rician_zeros=zeros)
    return WithoutHotPixels(inner=found, ndim=info.ndim, tables=tables) if hot_pixels else found


def _at_scales(tune: Tune, info: ImageInfo, spectrum: Spectrum, depth: int, factors: np.ndarray) -> Filter:
    """The filter for this scale and `depth` coarser ones, with `factors` on the two planes' noise."""
    # Chrominance with next to no noise at this scale is not magnified to match, or its signal would rule.
    variances = np.maximum(spectrum.variances, _LEAST_SHARE * spectrum.variances.max())
    variances *= spectrum.scaled(variances).variance
    level = _nearest_level(info.level * math.sqrt(spectrum.variance))
    fine = tune(replace(info, level=level, spectrum=spectrum.scaled(variances)))
    luminance, chrominance = factors * np.sqrt(variances)
    if not np.allclose([luminance, chrominance], 1):
        fine = Balanced(inner=fine, luminance=luminance, chrominance=chrominance)
    if not depth:
        return fine
    planes, rows, columns = info.shape
    shape = (planes, (rows + 1) // 2, (columns + 1) // 2)
    coarser = replace(info, shape=shape, z_step=info.z_step / 2, halvings=info.halvings + 1)
    coarse = _at_scales(tune, coarser, spectrum.halved(), depth - 1, factors)
    return Pyramid(fine=fine, coarse=coarse, ndim=info.ndim)
