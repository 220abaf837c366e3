"""Blind denoising of real noise, white noise, clean images and photon counts, and the cost of estimating.

    python benchmarks/noise.py [ROW ...] [--methods nlm collaborative] [--megapixels 16]

The third-party images are found through TILEDENOISE_DATA.
"""

import argparse
import csv
import os
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

import tiledenoise as td

DATA = Path(os.environ.get("TILEDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SET12 = (
    *("cameraman256", "house256", "peppers256", "starfish", "monarch", "airplane", "parrot"),
    *("lena512", "barbara512", "boat512", "man512", "couple512"),
)
BARBARA = {10: 32.53, 20: 27.95, 30: 25.15, 40: 24.09, 50: 23.35, 80: 22.03}
PHOTONS = (2, 5, 10, 20, 50, 100, 200)


def read(path: Path) -> np.ndarray:
    return tifffile.imread(path) if path.suffix == ".tif" else np.array(Image.open(path))


def score(clean: np.ndarray, noisy: np.ndarray, method: str, **options: Any) -> float:
    return td.metrics.psnr(clean, td.denoise(noisy, method, dtype="float32", **options), data_range=255)


def real(method: str, _: argparse.Namespace) -> Iterator[str]:
    """Beside scikit-image with its `h` tuned on each clean reference."""
    scores: dict[str, list[tuple[float, float]]] = {"microscopy": [], "camera": []}
    with (DATA / "realnoise" / "baselines.tsv").open() as table:
        for row in csv.DictReader(table, delimiter="\t"):
            noisy = read(DATA / "realnoise" / row["file"])
            clean = read(DATA / "realnoise" / row["file"].replace("_noisy", "_clean")).astype(float)
            if row["file"].startswith("w2s"):  # its references are on another scale
                clean = np.polyval(np.polyfit(clean.ravel(), noisy.ravel().astype(float), 1), clean)
            kind = "microscopy" if row["file"].startswith(("fmd", "w2s")) else "camera"
            scores[kind].append((score(clean, noisy, method), float(row["skimage_oracle_db"])))
    for kind, pairs in scores.items():
        ours, theirs = np.mean(pairs, axis=0)
        yield f"{kind} ({len(pairs)} pairs): {ours:.2f} dB; tuned scikit-image {theirs:.2f} dB"


def white(method: str, _: argparse.Namespace) -> Iterator[str]:
    """Set12, blind and with the true sigma."""
    images = [read(DATA / "classic" / f"{name}.png").astype(float) for name in SET12]
    for sigma in (10, 25, 50):
        rng = np.random.default_rng(sigma)
        pairs = [(clean, clean + rng.normal(0, sigma, clean.shape)) for clean in images]
        blind = np.array([score(*pair, method) for pair in pairs])
        gaps = blind - [score(*pair, method, sigma=sigma) for pair in pairs]
        yield f"sigma {sigma}: {blind.mean():.2f} dB, {gaps.mean():+.2f} on given (worst {gaps.min():+.2f})"


def clean(method: str, _: argparse.Namespace) -> Iterator[str]:
    """How much the standard images change."""
    for folder in ("classic", "color"):
        scores = {path.stem: score(read(path), read(path), method) for path in (DATA / folder).glob("*.png")}
        worst = min(scores, key=scores.__getitem__)
        median = statistics.median(scores.values())
        yield f"{folder}: median {median:.1f} dB, worst {scores[worst]:.1f} ({worst})"


def photons(method: str, _: argparse.Namespace) -> Iterator[str]:
    """The mean of each flat region of a Poisson image, against the input's mean there."""
    side, border = 256, 16
    counts = np.random.default_rng(0).poisson(np.repeat(PHOTONS, side), (side, side * len(PHOTONS)))
    for name, noise in (("blind", None), ("stated", td.NoiseModel.poisson_gaussian(1))):
        result = td.denoise(counts.astype(np.float32), method, noise=noise)
        before, after = (each.reshape(side, -1, side)[..., border:-border] for each in (counts, result))
        errors = 100 * (after.mean(axis=(0, 2)) / before.mean(axis=(0, 2)) - 1)
        yield f"{name}: " + ", ".join(f"{n}: {error:+.2f}%" for n, error in zip(PHOTONS, errors, strict=True))


def auto(method: str, _: argparse.Namespace) -> Iterator[str]:
    """Barbara with the paper's settings, fixed and chosen by SURE, beside the separable paper's Table V."""
    truth = read(DATA / "classic" / "barbara512.png").astype(float)
    for sigma, published in BARBARA.items():
        noisy = truth + np.random.default_rng(sigma).normal(0, sigma, truth.shape)
        fixed, chosen = (
            score(truth, noisy, method, sigma=sigma, preset="paper", strength=s) for s in (1, "auto")
        )
        yield f"sigma {sigma}: fixed {fixed:.2f} dB, auto {chosen:.2f}, published {published}"


def speed(method: str, arguments: argparse.Namespace) -> Iterator[str]:
    """One thread, on white noise: blind and with sigma given, interleaved."""
    picture = read(DATA / "classic" / "boat512.png")
    repeats = max(round((arguments.megapixels * 2**20 / picture.size) ** 0.5), 1)
    image = np.tile(picture, (repeats, repeats)).astype(np.float32)
    image += 25 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
    seconds: dict[float | None, list[float]] = {None: [], 25: []}
    for sigma in [None, 25] * 6:
        start = time.perf_counter()
        td.denoise(image, method, sigma=sigma, workers=1)
        seconds[sigma].append(time.perf_counter() - start)
    blind, given = (statistics.median(times[1:]) for times in seconds.values())
    yield f"{image.size / 2**20:.0f} MP: blind {blind:.3f} s, given {given:.3f} s: {given / blind:.0%}"


ROWS = {row.__name__: row for row in (real, white, clean, photons, auto, speed)}
ONLY = {"auto": ["snlm"], "speed": ["nlm"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; all by default")
    parser.add_argument("--methods", nargs="+", default=["nlm", "collaborative"])
    parser.add_argument("--megapixels", type=float, default=16, help="for the speed row, which times nlm")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()!r}: choose from {', '.join(ROWS)}")
    if not DATA.is_dir():
        parser.error("needs the third-party test images: set TILEDENOISE_DATA")
    for name in arguments.rows or ROWS:
        for method in ONLY.get(name, arguments.methods):
            for line in ROWS[name](method, arguments):
                print(f"{name:8}{method:15}{line}", flush=True)


if __name__ == "__main__":
    main()
