"""Denoising with no options: python -m benchmarks.noise [PART ...] [--methods nlm collaborative]"""

import csv
import functools
import statistics
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

import tiledenoise as td
from benchmarks.harness import make_parser, medians, show, verdict
from benchmarks.standard import SIGMA, data, load, photograph, psnr, set12, with_noise

BARBARA = {10: 32.53, 20: 27.95, 30: 25.15, 40: 24.09, 50: 23.35, 80: 22.03}
PHOTONS = (2, 5, 10, 20, 50, 100, 200)


def read(path: Path) -> np.ndarray:
    return tifffile.imread(path) if path.suffix == ".tif" else np.array(Image.open(path))


def score(clean: np.ndarray, noisy: np.ndarray, method: str, **options: Any) -> float:
    return td.metrics.psnr(clean, td.denoise(noisy, method, dtype="float32", **options), data_range=255)


def real(settings: Namespace) -> Iterator[str]:
    """Real noise, beside scikit-image with its `h` tuned on each clean reference."""
    pairs: dict[str, list[tuple[np.ndarray, np.ndarray, float]]] = {"microscopy": [], "camera": []}
    with data("realnoise", "baselines.tsv").open() as table:
        for row in csv.DictReader(table, delimiter="\t"):
            noisy = read(data("realnoise", row["file"]))
            clean = read(data("realnoise", row["file"].replace("_noisy", "_clean"))).astype(float)
            if row["file"].startswith("w2s"):  # its references are on another scale
                clean = np.polyval(np.polyfit(clean.ravel(), noisy.ravel().astype(float), 1), clean)
            kind = "microscopy" if row["file"].startswith(("fmd", "w2s")) else "camera"
            pairs[kind].append((clean, noisy, float(row["skimage_oracle_db"])))
    for method in settings.methods:
        for kind, rows in pairs.items():
            ours, theirs = np.mean([(score(clean, noisy, method), db) for clean, noisy, db in rows], axis=0)
            yield f"{method}, {kind} ({len(rows)} pairs): {ours:.2f} dB; tuned scikit-image {theirs:.2f} dB"


def white(settings: Namespace) -> Iterator[str]:
    """Set12, blind and with the true sigma."""
    for method in settings.methods:
        for sigma in (10, 25, 50):
            pairs = [(clean, with_noise(clean, sigma, k)) for k, clean in enumerate(set12())]
            blind = np.array([score(*pair, method) for pair in pairs])
            gaps = blind - [score(*pair, method, sigma=sigma) for pair in pairs]
            yield (
                f"{method}, sigma {sigma}: {blind.mean():.2f} dB, "
                f"{gaps.mean():+.2f} on given (worst {gaps.min():+.2f})"
            )


def clean(settings: Namespace) -> Iterator[str]:
    """How much the standard images change."""
    images = {
        f"{folder}/{p.stem}": read(p) for folder in ("classic", "color") for p in data(folder).glob("*.png")
    }
    for method in settings.methods:
        scores = {name: score(image, image, method) for name, image in images.items()}
        worst, median = min(scores, key=scores.__getitem__), statistics.median(scores.values())
        yield f"{method}: median {median:.1f} dB, worst {scores[worst]:.1f} ({worst})"


def photons(settings: Namespace) -> Iterator[str]:
    """The mean of each flat region of a Poisson image, against the input's mean there."""
    side, border = 256, 16
    counts = np.random.default_rng(0).poisson(np.repeat(PHOTONS, side), (side, side * len(PHOTONS)))
    for method in settings.methods:
        for name, noise in (("blind", None), ("stated", td.NoiseModel.poisson_gaussian(1))):
            result = td.denoise(counts.astype(np.float32), method, noise=noise)
            before, after = (each.reshape(side, -1, side)[..., border:-border] for each in (counts, result))
            errors = zip(PHOTONS, after.mean(axis=(0, 2)) / before.mean(axis=(0, 2)) - 1, strict=True)
            yield f"{method}, {name}: " + ", ".join(f"{n}: {error:+.2%}" for n, error in errors)


def auto(_: Namespace) -> Iterator[str]:
    """snlm on Barbara with the paper's settings, fixed and chosen by SURE, beside the paper's Table V."""
    truth = load("barbara512")
    for sigma, published in BARBARA.items():
        run = functools.partial(
            td.denoise, with_noise(truth, sigma, sigma), "snlm", sigma=sigma, preset="paper"
        )
        fixed, chosen = psnr(truth, run()), psnr(truth, run(strength="auto"))
        yield f"sigma {sigma}: fixed {fixed:.2f} dB, auto {chosen:.2f}, published {published}"


def speed(settings: Namespace) -> Iterator[str]:
    """nlm on 16 megapixels of white noise and one thread, blind and with sigma given."""
    run = functools.partial(td.denoise, with_noise(photograph(4096)), workers=1)
    blind, given = medians({"blind": run, "given": lambda: run(sigma=SIGMA)}, settings.repeats).values()
    share = given / blind
    yield f"blind {blind:.3f} s, given {given:.3f} s: {share:.0%} {verdict(share >= 0.7, '70%')}"


if __name__ == "__main__":
    parser = make_parser(__doc__, [real, white, clean, photons, auto, speed])
    parser.add_argument("--methods", nargs="+", default=["nlm", "collaborative"])
    arguments = parser.parse_args()
    show(arguments.parts, arguments)
