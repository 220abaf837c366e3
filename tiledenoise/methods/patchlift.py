"""PatchLift: a signal's patch distances, at a cost that does not depend on the patch's size."""

import numpy as np

from tiledenoise.methods.geometry import patch_taps


def lifted_distances(signal: np.ndarray, patch: int, search: int, spread: float | None) -> np.ndarray:
    """d(i, j) = F(i, i) + F(j, j) - 2 F(i, j), with F the outer product, smoothed along diagonals."""
    # The three terms cancel, so they are taken in float64 and about the signal's mean.
    values = signal.astype(np.float64)
    values = np.pad(values - values.mean(), patch + search, "reflect")
    count = len(signal)
    own = _smoothed(values * values, patch, spread)
    distances = np.zeros((count, 2 * search + 1))
    for shift in range(1, search + 1):
        pairs = own[:-shift] + own[shift:] - 2 * _smoothed(values[:-shift] * values[shift:], patch, spread)
        distances[:, search + shift] = pairs[search : search + count]
        distances[:, search - shift] = pairs[search - shift : search - shift + count]
    return np.maximum(distances, 0, out=distances)


def _smoothed(diagonal: np.ndarray, patch: int, spread: float | None) -> np.ndarray:
    if spread is None:
        totals = np.concatenate([[0], np.cumsum(diagonal)])
        return totals[2 * patch + 1 :] - totals[: -2 * patch - 1]
    length = 1 << (len(diagonal) - 1).bit_length()
    spectrum = np.fft.rfft(diagonal, length) * np.fft.rfft(patch_taps(patch, spread), length)
    return np.fft.irfft(spectrum, length)[2 * patch : len(diagonal)]
