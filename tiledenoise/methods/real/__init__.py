"""Filters that wrap any method's, so that it copes with real noise."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from tiledenoise.methods.base import LEVELS, Filter, Options, Scene
from tiledenoise.methods.real.hot import WithoutHotPixels
from tiledenoise.methods.real.pyramid import Balanced, Pyramid
from tiledenoise.methods.real.stabilised import Stabilised, segments
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import Spectrum
from tiledenoise.noise.stabiliser import Stabiliser

P = dict(ch=1,floor=0.2, boost=1.2, cboost=1.0, depth=2, wdepth=0, keep=0.85, wkeep=0.7, wboost=1.0, lev=3.0)
Tune = Callable[[Scene], Filter]


def adapt(
    tune: Tune, options: Options, scene: Scene, noises: Sequence[ChannelNoise], units: Sequence[Stabiliser]
) -> Filter:
    """A method's filter for this noise. `units` are what tiles arrive in. White noise gets the filter itself."""
    correlated = any(noise.spectrum for noise in noises)
    curved = any(noise.curve or noise.rician for noise in noises)
    if correlated:
        found = _at_scales(tune, scene, Spectrum.of(noises, scene.ndim), P["depth"], P["boost"], P["keep"])
    elif curved and P["wdepth"]:
        found = _at_scales(tune, scene, Spectrum.of(noises, scene.ndim), P["wdepth"], P["wboost"], P["wkeep"])
    else:
        found = tune(scene)
    tables = tuple(map(segments, noises, units)) if curved else ()
    if curved:
        found = Stabilised(
            inner=found,
            ndim=scene.ndim,
            tables=tables,
            rician_zeros=tuple(
                -unit.centre / unit.sigma if noise.rician else None
                for noise, unit in zip(noises, units, strict=True)
            ),
        )
    return WithoutHotPixels(inner=found, ndim=scene.ndim, tables=tables) if options.hot_pixels else found


def _at_scales(tune: Tune, scene: Scene, spectrum: Spectrum, depth: int, boost, keep) -> Filter:
    # Chrominance with next to no noise at this scale is not magnified to match, or its signal would rule.
    variances = np.maximum(spectrum.variances, P["floor"] * spectrum.variances.max())
    variances *= spectrum.scaled(variances).variance
    level = min(
        LEVELS, key=lambda level: abs(math.log(level / scene.level / spectrum.variance**0.5 / P["lev"]))
    )
    here = dataclasses.replace(scene, level=level, spectrum=spectrum.scaled(variances))
    luminance, chrominance = boost * np.sqrt(variances) * [1, P["ch"]]
    fine = Balanced(inner=tune(here), luminance=luminance, chrominance=chrominance)
    if not depth:
        return fine
    planes, rows, columns = scene.shape
    shape = (planes, (rows + 1) // 2, (columns + 1) // 2)
    coarser = dataclasses.replace(scene, shape=shape, z_step=scene.z_step / 2, halvings=scene.halvings + 1)
    coarse = _at_scales(tune, coarser, spectrum.halved(), depth - 1, boost * P["cboost"], keep)
    return Pyramid(fine=fine, coarse=coarse, ndim=scene.ndim, share=keep)
