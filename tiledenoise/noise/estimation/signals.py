"""The spectrum of the noise in a signal, which is too unlike an image for the fitted weights."""

import numpy as np

from tiledenoise.noise.estimation import cells
from tiledenoise.noise.estimation.bands import pooled
from tiledenoise.noise.estimation.cells import Cells
from tiledenoise.noise.estimation.intensity import WHITE_RISE

_SCALES, _FEWEST_CELLS = 4, 24
_FREQUENCIES = (0.43, 0.29)
"""Those of a cell's two bands, in cycles per pixel."""
_EASING = 0.72
"""Smoothed noise levels off: its slope in one octave is less than this share of that in the finer one."""


def line(
    blocks: np.ndarray, usable: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rising frequencies and the power at each, relative to the cells' `variances`. None for white noise."""
    levels = []
    for box in ((1, 2**scale) for scale in range(_SCALES)):
        whole = pooled(usable.astype(np.uint8), box) == box[1]
        if whole.sum() >= _FEWEST_CELLS:
            energy = cells.energies(cells.coefficients(pooled(blocks, box), 1), 1) / pooled(variances, box)
            found = Cells.of(energy, whole, 1)
            levels.append(np.maximum(found.level(found.flat(np.arange(len(found.busyness)), 0.25)), 1e-9))
    slopes = [np.log(coarse / fine) for coarse, fine in levels]
    if len(levels) < 2 or 1.7 * slopes[0] < np.log(WHITE_RISE) or slopes[1] > _EASING * slopes[0]:
        return None
    power = np.log(np.array(levels)[:, ::-1].ravel())
    for k in range(2, len(power)):  # what rises faster than noise can is signal
        power[k] = min(power[k], power[k - 1] + slopes[0] * _EASING**k)
    places = np.outer(0.5 ** np.arange(len(levels)), _FREQUENCIES).ravel()
    return places[::-1], np.exp(power[::-1])
