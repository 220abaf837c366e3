"""The targets of adaptive, nlem and mhnlm: quality against the papers and on Set12, and speed beside OpenCV.

    python benchmarks/papers.py [ROW ...] [--size 2048] [--repeats 3]

The third-party images are found through TILEDENOISE_DATA.
"""

import argparse
import functools
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import tiledenoise as td

sys.path.insert(0, str(Path(__file__).parents[1] / "pipelines"))
from paper_tables import PUBLISHED, add_noise, load, measure, psnr

CLASSIC = Path(os.environ.get("TILEDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "classic"
SET12 = (
    *("cameraman256", "house256", "peppers256", "starfish", "monarch", "airplane", "parrot"),
    *("lena512", "barbara512", "boat512", "man512", "couple512"),
)
ACCELERATIONS = {5: 16, 10: 10, 20: 5, 30: 4}
SPEEDS = (  # method, preset, sigma, and the target as a multiple of OpenCV's speed
    ("adaptive", "paper", 10, 1.0),
    ("adaptive", "default", 25, None),
    ("nlem", "paper", 25, 0.15),
    ("nlem", "default", 25, 0.5),
    ("mhnlm", "paper", 25, None),
    ("mhnlm", "default", 25, 1.0),
)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def adaptive(_: argparse.Namespace) -> Iterator[str]:
    """The worst of the six images."""
    for sigma, target in ACCELERATIONS.items():
        rows = [measure("adaptive", load(CLASSIC, name), sigma) for name in PUBLISHED["adaptive"]["rows"]]
        ratio, fewer = max(row["MSE ratio"] for row in rows), min(row["acceleration"] for row in rows)
        yield (
            f"sigma {sigma}: MSE {ratio:.3f}x the baseline (1.10: {verdict(ratio <= 1.1)}), "
            f"{fewer:.1f}x fewer comparisons ({target}: {verdict(fewer >= target)})"
        )


def nlem(_: argparse.Namespace) -> Iterator[str]:
    table = PUBLISHED["nlem"]
    for name in ("house256", "barbara512", "lena512"):
        ours = [measure("nlem", load(CLASSIC, name), sigma)["nlem"] for sigma in table["sigmas"]]
        gap = max(np.subtract(ours, table["rows"][name]["nlem"]), key=abs)
        yield f"{name}: at most {gap:+.2f} dB from Table 1 (0.15: {verdict(abs(gap) <= 0.15)})"
    figures = measure("nlem", load(CLASSIC, "checker"), 100)
    gain = figures["nlem"] - figures["nlm"]
    yield f"checker at sigma 100: {gain:.2f} dB over nlm (1: {verdict(gain >= 1)})"


def on_set12(method: str, sigma: float, **options: Any) -> float:
    images = [load(CLASSIC, name) for name in SET12]
    results = (
        td.denoise(add_noise(clean, sigma, k), method, sigma=sigma, **options)
        for k, clean in enumerate(images)
    )
    return statistics.mean(map(psnr, images, results))


def set12(_: argparse.Namespace) -> Iterator[str]:
    """The default presets at sigma 25."""
    for method, target in (("adaptive", None), ("nlem", 28.5), ("mhnlm", 29.3)):
        score = on_set12(method, 25)
        yield f"{method}: {score:.2f} dB" + (f" ({target}: {verdict(score >= target)})" if target else "")


def factor(_: argparse.Namespace) -> Iterator[str]:
    """What mhnlm's normal-vector factor adds on Set12. Without it, the best of three strengths counts."""
    for sigma in (10, 25, 50):
        score = on_set12("mhnlm", sigma)
        without = max(on_set12("mhnlm", sigma, normal_factor=False, strength=each) for each in (0.9, 1, 1.1))
        yield f"sigma {sigma}: {score:.2f} dB with the factor, {without:.2f} dB without"


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def speed(options: argparse.Namespace) -> Iterator[str]:
    """One thread, on a mosaic of Set12's large images, in turns with OpenCV (7x7 patch, 21x21 window)."""
    import cv2

    cv2.setNumThreads(1)
    count = -(-options.size // 512)
    pieces = [load(CLASSIC, SET12[7 + k % 5]) for k in range(count**2)]
    clean = np.block([pieces[k * count : (k + 1) * count] for k in range(count)])[
        : options.size, : options.size
    ]
    for method, preset, sigma, target in SPEEDS:
        if method not in options.methods:
            continue
        image = add_noise(clean, sigma).astype(np.float32)
        ours = functools.partial(td.denoise, method=method, sigma=sigma, preset=preset, workers=1)
        theirs = functools.partial(
            cv2.fastNlMeansDenoising, image.clip(0, 255).astype(np.uint8), None, 0.9 * sigma, 7, 21
        )
        ours(image[::8, ::8])  # compiles
        turns = [(seconds(functools.partial(ours, image)), seconds(theirs)) for _ in range(options.repeats)]
        ratio = statistics.median(other / own for own, other in turns)
        rate = image.size / 1e6 / statistics.median(own for own, _ in turns)
        goal = f" ({target}: {verdict(ratio >= target)})" if target else ""
        yield f"{method}, {preset}, sigma {sigma}: {rate:.2f} MP/s, {ratio:.2f}x OpenCV{goal}"


ROWS = {row.__name__: row for row in (adaptive, nlem, set12, factor, speed)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--size", type=int, default=2048, help="the edge of the image that is timed")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=["adaptive", "nlem", "mhnlm"], help="those to time")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()!r}: choose from {', '.join(ROWS)}")
    if not CLASSIC.is_dir():
        parser.error(f"the test images are not in {CLASSIC}: set TILEDENOISE_DATA")
    for name in options.rows or ROWS:
        for line in ROWS[name](options):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
