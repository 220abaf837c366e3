"""Recognising the empty background of a magnitude image, whose pixels follow Rayleigh's distribution."""

import math

import numpy as np

_CELL = 12
_MEAN_OVER_SPREAD = math.sqrt(math.pi / (4 - math.pi))


def rayleigh_sigma(blocks: np.ndarray) -> float | None:
    """The noise of the real and imaginary parts, if (N, Y, X) blocks plainly have such a background.

    That is: many cells with one mean, 1.91 times their spread, and bright cells whose noise is only as much
    stronger as Rice's distribution says. Photon noise and speckle keep growing with the signal.
    """
    count, rows, columns = len(blocks), blocks.shape[1] // _CELL, blocks.shape[2] // _CELL
    cells = blocks[:, : rows * _CELL, : columns * _CELL].reshape(count, rows, _CELL, columns, _CELL)
    cells = cells.swapaxes(2, 3).reshape(-1, _CELL, _CELL)
    if len(cells) < 16 or cells.min() < 0:
        return None
    means = cells.mean(axis=(1, 2))
    dark = cells[np.abs(means / np.sort(means)[len(means) // 20] - 1.05) < 0.2]
    if len(dark) < max(len(cells) // 12, 6) or abs(dark.mean() / dark.std() / _MEAN_OVER_SPREAD - 1) > 0.05:
        return None
    sigma = math.sqrt((dark**2).mean() / 2)
    bright = cells[means > 4 * sigma]
    rough = np.abs(np.diff(np.diff(bright, 2, axis=1), 2, axis=2)).mean(axis=(1, 2)) * math.sqrt(math.pi / 72)
    return sigma if len(bright) > 2 and 0.75 < np.median(rough) / sigma < 1.4 else None
