"""Seeded noise of the kinds that real images have, and pictures with room for it to show."""

import numpy as np
from PIL import Image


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


def tiled(truth, seed=0):
    """Stitched tiles, each with a level of its own."""
    y, x = np.indices(truth.shape) // 64
    return truth + white(truth.shape, 1, seed) * (4 + (3 * y + 2 * x) % 5 * 5)


def striped(truth, seed=0):
    return truth + white(truth.shape, 10, seed) + white((len(truth), 1), 7, seed + 1)


def streaked(truth, seed=0):
    """Noise that a slow detector has smeared along X, and white noise."""
    return truth + correlated(truth.shape, 12, seed, axes=(1,) * 10) + white(truth.shape, 7, seed + 1)


def speckled(truth, looks=4, seed=0):
    return truth * np.random.default_rng(seed).gamma(looks, 1 / looks, truth.shape)


def enlarged(image, factor):
    size = (factor * image.shape[1], factor * image.shape[0])
    return np.array(Image.fromarray(image.astype(np.float32)).resize(size, Image.Resampling.BICUBIC))
