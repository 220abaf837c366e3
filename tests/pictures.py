"""Seeded test images, with edges and texture so that a misplaced pixel shows."""

import numpy as np


def clean(shape, seed=0):
    """Steps and waves between about 40 and 215."""
    rng = np.random.default_rng(seed)
    grid = np.indices(shape, dtype=float)

    def wave(period):
        direction = rng.normal(size=len(shape))
        phase = np.tensordot(direction / np.linalg.norm(direction), grid, 1)
        return np.sin(2 * np.pi * phase / period + rng.uniform(0, 6))

    return 128 + 40 * np.sign(wave(37)) + 30 * np.sign(wave(53)) + 15 * wave(11)


def noisy(shape, sigma=15, seed=0):
    return (clean(shape, seed) + np.random.default_rng(seed + 1).normal(0, sigma, shape)).astype(np.float32)


def psnr(reference, image):
    return 10 * np.log10(255**2 / np.mean((np.asarray(reference, float) - image) ** 2))
