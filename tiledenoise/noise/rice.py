"""The Rice distribution: the magnitude of a complex value with Gaussian noise, here of sigma 1."""

import functools

import numpy as np

_TABULATED = 12.0


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Amplitudes, and the mean magnitude of each, by integrating the density."""
    amplitudes = np.linspace(0, _TABULATED, 97)
    magnitudes = np.arange(0.025, _TABULATED + 8, 0.05)
    products = amplitudes[:, None] * magnitudes
    density = magnitudes * np.exp(-(magnitudes**2 + amplitudes[:, None] ** 2) / 2) * np.i0(products)
    return amplitudes, (density * magnitudes).sum(axis=1) / density.sum(axis=1)


def curve() -> tuple[tuple[float, float], ...]:
    """Points of (mean magnitude, standard deviation)."""
    amplitudes = np.array([0, 1.5, 2.5, 4])
    means = np.interp(amplitudes, *_table())
    levels = np.sqrt(2 + amplitudes**2 - means**2)
    return (*zip(means.tolist(), levels.tolist(), strict=True), (10.0, 1.0), (20.0, 1.0))


def amplitude(mean: np.ndarray) -> np.ndarray:
    """The amplitude whose magnitudes have this mean."""
    amplitudes, means = _table()
    far = mean - 0.5 / np.maximum(mean, 1)
    return np.where(mean < means[-1], np.interp(mean, means, amplitudes), far)
