"""The standard images, how results are scored on them, and the yardstick for speed."""

import os
import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pywt.data
from PIL import Image

DATA = Path(os.environ.get("TILEDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SET12 = (
    *("cameraman256", "house256", "peppers256", "starfish", "monarch", "airplane", "parrot"),
    *("lena512", "barbara512", "boat512", "man512", "couple512"),
)
COLOUR = ("lena512", "peppers512", "f16_512", "baboon512")
SIGMA = 25


def data(*names: str) -> Path:
    if not (path := DATA.joinpath(*names)).exists():
        sys.exit(f"skipped: {path} is missing. Set TILEDENOISE_DATA to the folder of standard images.")
    return path


def load(name: str, folder: str = "classic") -> np.ndarray:
    return np.array(Image.open(data(folder, f"{name}.png")), np.float32)


def set12() -> list[np.ndarray]:
    return [load(name) for name in SET12]


def colour_set() -> list[np.ndarray]:
    return [load(name, "color") for name in COLOUR]


def with_noise(clean: np.ndarray, sigma: float = SIGMA, seed: int = 0) -> np.ndarray:
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape).astype(np.float32)


def psnr(clean: np.ndarray, result: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean(np.square(clean - result, dtype=np.float64))))


def mean_psnr(
    denoise: Callable[[np.ndarray], np.ndarray], images: Sequence[np.ndarray], sigma: float = SIGMA
) -> float:
    return statistics.mean(
        psnr(clean, denoise(with_noise(clean, sigma, k))) for k, clean in enumerate(images)
    )


def photograph(edge: int) -> np.ndarray:
    """A clean square of any size: a photograph that PyWavelets ships, repeated."""
    return np.pad(pywt.data.camera().astype(np.float32), (0, max(edge - 512, 0)), "wrap")[:edge, :edge]


def opencv(noisy: np.ndarray, h: float = 0.9 * SIGMA, patch: int = 7, window: int = 21) -> np.ndarray:
    """On one thread and 8 bits. With this patch and window, it is the yardstick."""
    import cv2

    cv2.setNumThreads(1)
    return cv2.fastNlMeansDenoising(noisy.round().clip(0, 255).astype(np.uint8), None, h, patch, window)
