"""Non-local means in 3-D beside scikit-image and dipy: python -m benchmarks.volumes"""

import functools

import numpy as np

from benchmarks.harness import medians
from benchmarks.standard import psnr, with_noise
from benchmarks.systems import dipy, ours, scikit_image


def phantom(shape: tuple[int, int, int] = (48, 96, 96)) -> np.ndarray:
    """Overlapping shaded ellipsoids, like cells in a stack."""
    rng, grid = np.random.default_rng(0), np.indices(shape).T
    volume = np.full(shape, 40, np.float32)
    for _ in range(120):
        distance = (((grid - rng.uniform(0, shape)) / rng.uniform(2, 14, 3)) ** 2).sum(axis=-1).T
        volume = np.where(distance < 1, rng.uniform(90, 220) - 40 * distance, volume).astype(np.float32)
    return volume


def table(repeats: int) -> list[str]:
    clean = phantom()
    noisy = with_noise(clean)
    calls = {
        "scikit-image 3/7": functools.partial(scikit_image, noisy, 1, 3, 0.4),
        "dipy 3/7": functools.partial(dipy, noisy, 1, 3),
        "tiledenoise nlm 3/7": functools.partial(ours("nlm", patch_radius=1, search_radius=3).denoise, noisy),
        "tiledenoise nlm": functools.partial(ours("nlm").denoise, noisy),
    }
    quality, skipped = {}, []
    for name, call in calls.items():
        try:
            quality[name] = psnr(clean, call())
        except ImportError as error:
            skipped += ["", f"Skipped {name}: {error}."]
    seconds = medians({name: calls[name] for name in quality}, repeats, warm=False)
    yardstick = seconds.get("scikit-image 3/7", float("nan"))
    rows = [
        f"| {name} | {quality[name]:.2f} | {clean.size / 1e6 / time:.3g} | {yardstick / time:.3g} |"
        for name, time in seconds.items()
    ]
    return ["| 3-D | dB | Mvoxel/s | x scikit-image |", "|---|---|---|---|", *rows, *skipped]


if __name__ == "__main__":
    print("\n".join(table(3)))
