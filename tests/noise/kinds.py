"""Seeded noise of the kinds that real images have, and pictures with room for it to show."""

import numpy as np


def white(shape, sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def correlated(shape, sigma, seed=0, axes=(0, 1)):
    """White noise smoothed by (1, 2, 1), as demosaicing and resampling leave it."""
    noise = white(shape, 1, seed)
    for axis in axes:
        noise = np.roll(noise, 1, axis) + 2 * noise + np.roll(noise, -1, axis)
    return noise * sigma / noise.std()


def photons(mean, gain=1.0, seed=0):
    return np.random.default_rng(seed).poisson(mean / gain) * gain


def scene(height, width):
    """A ramp from 20 to 180 with a disc and a bar on it."""
    y, x = np.indices((height, width)) / np.array([height, width])[:, None, None]
    return 20 + 160 * x + 50 * (np.hypot(x - 0.4, y - 0.5) < 0.25) + 30 * (abs(y - 0.15) < 0.05)
