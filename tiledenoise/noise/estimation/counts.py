"""Recognising counts of so few photons that many pixels have none."""

import math

import numpy as np

_LEAST_DARK = 0.25
"""The share of the pixels that must have no photon."""
_FEWEST_LIT = 16


def photon(blocks: np.ndarray, lowest: float) -> float | None:
    """The value of one photon, if (N, Y, X) blocks are such counts above `lowest`.

    Two neighbours share their photons as coins would fall, however bright they are. So the square of their
    difference is on average their sum. That fails for masks, labels and print.
    """
    lit = blocks > lowest
    dark, count = np.count_nonzero(blocks == lowest), np.count_nonzero(lit)
    if count < _FEWEST_LIT or dark < _LEAST_DARK * (dark + count):
        return None
    values = blocks[lit] - lowest
    value = float(values.min())
    few = values[values < 16.5 * value] / value
    if 2 * len(few) < count // 4 or np.mean(np.abs(few - np.rint(few)) > 0.05) > 0.01:
        return None
    photons = np.rint((blocks - lowest) / value)
    for axis in (1, 2):
        lines = photons.swapaxes(axis, 0)
        sums = lines[1:] + lines[:-1]
        squares = (lines[1:] - lines[:-1]) ** 2
        for least, most in ((2, 3), (4, 16)):
            pairs = (sums >= least) & (sums <= most)
            if tested := np.count_nonzero(pairs):
                scatter = np.minimum(squares[pairs] / sums[pairs], 8).mean()
                if abs(scatter - 1) > 0.12 + 3 / math.sqrt(tested):
                    return None
    return value
