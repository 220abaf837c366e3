"""Simulated cubes and movies, each as a clean and a noisy array."""

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]


def field(rng: np.random.Generator, shape: tuple[int, ...], size: float) -> np.ndarray:
    """Smooth random values of variance 1, with features about `size` pixels wide and some finer ones."""
    squares = sum(np.square(each) for each in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    values = np.fft.ifftn(np.fft.fftn(rng.normal(size=shape)) / (1 + squares * (4 * size) ** 2) ** 1.5).real
    return (values - values.mean()) / values.std()


def materials(shape: tuple[int, int], bands: int, count: int = 6, seed: int = 0) -> np.ndarray:
    """A YXS cube from 0 to about 1: patches of a few materials, mixed at their borders and unevenly lit."""
    rng = np.random.default_rng(seed)
    spectra = np.array([np.exp(0.6 * field(rng, (bands,), bands / 8)) for _ in range(count)])
    shares = np.exp(4 * np.array([field(rng, shape, 8) for _ in range(count)]))
    shares *= (1 + 0.15 * field(rng, shape, 1.5)).clip(0.2) / shares.sum(axis=0)
    return np.einsum("kyx,kb->yxb", shares, spectra / spectra.max())


def cube(shape: tuple[int, int] = (96, 96), bands: int = 120, sigma: float = 0.05, seed: int = 0) -> Pair:
    """Each band has its own level of white noise, up to `sigma`."""
    clean, rng = materials(shape, bands, seed=seed), np.random.default_rng(seed + 1)
    return _pair(clean, rng.normal(clean, sigma * rng.uniform(0.2, 1, bands)))


def photon_cube(shape: tuple[int, int] = (96, 96), bands: int = 64, peak: float = 100, seed: int = 0) -> Pair:
    clean = peak * materials(shape, bands, seed=seed)
    return _pair(clean, np.random.default_rng(seed + 1).poisson(clean))


def cells(
    shape: tuple[int, int, int] = (300, 64, 64), radius: float = 4, photons: float = 2, seed: int = 0
) -> Pair:
    """A TYX movie of rings that flash and fade, on a textured background that bleaches."""
    rng, (frames, *plane) = np.random.default_rng(seed), shape
    y, x = np.indices(plane)
    clean = np.multiply.outer(np.linspace(1, 0.8, frames), np.exp(0.3 * field(rng, tuple(plane), 3)))
    for _ in range(int(y.size / (14 * radius**2))):
        distance = np.hypot(y - rng.uniform(0, plane[0]), x - rng.uniform(0, plane[1]))
        spikes = (rng.random(frames) < 0.02) * rng.uniform(1, 4, frames)
        course = 0.3 + np.convolve(spikes, np.exp(-np.arange(40) / 6))[:frames]
        clean += np.multiply.outer(course, np.exp(-(((distance - 0.6 * radius) / (0.45 * radius)) ** 2)))
    return _pair(photons * clean, rng.poisson(photons * clean))


def fibres(shape: tuple[int, int, int, int] = (45, 16, 40, 40), sigma: float = 0.05, seed: int = 0) -> Pair:
    """A TZYX series of diffusion-weighted volumes, of which the first has no weighting."""
    rng, (frames, *volume) = np.random.default_rng(seed), shape
    tissue, *axis = (field(rng, tuple(volume), 5) for _ in range(4))
    fibre = np.array(axis) / np.linalg.norm(axis, axis=0)
    gradients = rng.normal(size=(frames, 3))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    white, fluid = 1 / (1 + np.exp(-8 * tissue)), 1 / (1 + np.exp(8 * (tissue + 1.2)))
    along = np.einsum("tk,kzyx->tzyx", gradients, fibre) ** 2
    decay = 0.8 + white * (1.3 * along - 0.45) + 2 * fluid
    decay[0] = 0
    clean = (0.7 - 0.15 * white + 0.3 * fluid) * np.exp(-decay)
    return _pair(clean, rng.normal(clean, sigma))


def _pair(clean: np.ndarray, noisy: np.ndarray) -> Pair:
    return clean.astype(np.float32), noisy.astype(np.float32)
