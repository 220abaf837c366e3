"""The standard images, the yardstick, and how anything is timed beside it."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PIL import Image

DATA = Path(os.environ.get("TILEDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SET12 = (
    *("cameraman256", "house256", "peppers256", "starfish", "monarch", "airplane", "parrot"),
    *("lena512", "barbara512", "boat512", "man512", "couple512"),
)
COLOUR = ("lena512", "peppers512", "f16_512", "baboon512")
SIGMA = 25
Key = TypeVar("Key")


def load(name: str, folder: str = "classic") -> np.ndarray:
    path = DATA / folder / f"{name}.png"
    if not path.exists():
        sys.exit(f"skipped: {path} is missing. Set TILEDENOISE_DATA to the folder of standard images.")
    return np.array(Image.open(path), np.float32)


def with_noise(clean: np.ndarray, sigma: float = SIGMA, seed: int = 0) -> np.ndarray:
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape).astype(np.float32)


def psnr(clean: np.ndarray, result: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean(np.square(clean - result, dtype=np.float64))))


def mean_psnr(
    denoise: Callable[[np.ndarray], np.ndarray], sigma: float = SIGMA, colour: bool = False
) -> float:
    """On Set12, or on the four colour images."""
    images = [load(name, "color") for name in COLOUR] if colour else [load(name) for name in SET12]
    return statistics.mean(
        psnr(clean, denoise(with_noise(clean, sigma, k))) for k, clean in enumerate(images)
    )


def photograph(edge: int) -> np.ndarray:
    """A clean square of any size: a photograph that PyWavelets ships, repeated."""
    import pywt.data

    return np.pad(pywt.data.camera().astype(np.float32), (0, max(edge - 512, 0)), "wrap")[:edge, :edge]


def opencv(noisy: np.ndarray, sigma: float = SIGMA) -> np.ndarray:
    """The yardstick: one thread, 8 bits, a 7x7 patch and a 21x21 window."""
    import cv2

    cv2.setNumThreads(1)
    return cv2.fastNlMeansDenoising(noisy.round().clip(0, 255).astype(np.uint8), None, 0.9 * sigma, 7, 21)


def medians(calls: Mapping[Key, Callable[[], Any]], repeats: int, warm: bool = True) -> dict[Key, float]:
    """The seconds that each call takes. They take turns, so that a noisy machine slows them alike."""
    seconds: dict[Key, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + warm):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[warm:]) for name, times in seconds.items()}


def verdict(met: bool, target: object) -> str:
    return f"(target {target}: {'met' if met else 'MISSED'})"
