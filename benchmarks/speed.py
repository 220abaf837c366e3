"""Targets for arrays in memory: python -m benchmarks.speed [PART ...] [--repeats N]"""

import argparse
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import tiledenoise as td
from benchmarks.standard import SIGMA, mean_psnr, medians, opencv, photograph, verdict, with_noise
from tiledenoise.tiling.prepare import prepare
from tiledenoise.tiling.raster import Raster
from tiledenoise.tiling.request import Request
from tiledenoise.tiling.workers import Workers


def call(image: np.ndarray, method: str = "nlm", **options: Any) -> Callable[[], np.ndarray]:
    return functools.partial(td.denoise, image, method, **{"sigma": SIGMA, "workers": 1, **options})


def methods(repeats: int) -> Iterator[str]:
    """2048x2048 float32 on one thread, as a multiple of OpenCV's speed."""
    image = with_noise(photograph(2048))
    calls = {
        ("nlm", 25): call(image),
        ("nlm paper", 6): call(image, preset="paper"),
        ("snlm", 15): call(image, "snlm"),
        ("snlm paper", 15): call(image, "snlm", preset="paper"),
        ("collaborative fast", 1.5): call(image, "collaborative", effort="fast"),
        ("collaborative", 0.75): call(image, "collaborative"),
    }
    seconds = medians({None: functools.partial(opencv, image), **calls}, repeats)
    for name, target in calls:
        ratio = seconds[None] / seconds[name, target]
        yield f"{name}: {ratio:.3g}x OpenCV {verdict(ratio >= target, target)}"


def kinds(repeats: int) -> Iterator[str]:
    """Default nlm on other kinds of input, per value, as a share of its speed on grey float32."""
    clean = photograph(2048)
    grey = with_noise(clean)
    holed, speckled = grey.copy(), grey.copy()
    holed[:, :200] = holed[900:1100, 900:1100] = speckled[
        np.random.default_rng(0).random(grey.shape) < 0.01
    ] = np.nan
    images = {
        "grey float32": grey,
        "uint16": (grey + 1000).astype(np.uint16),
        "nodata regions": holed,
        "1% scattered NaN": speckled,
        "colour": with_noise(np.dstack([clean, clean.T, clean[::-1]])),
        "3-D": with_noise(np.stack([clean[k : k + 256, :256] for k in range(64)])),
    }
    seconds = medians({name: call(image) for name, image in images.items()}, repeats)
    for name, image in images.items():
        speed = image.size / seconds[name]
        yield f"{name}: {speed / 1e6:.3g} M values/s, {speed * seconds['grey float32'] / grey.size:.0%}"


def threads(repeats: int) -> Iterator[str]:
    """Two threads beside one."""
    image = with_noise(photograph(2048))
    for preset in ("default", "paper"):
        seconds = medians({count: call(image, preset=preset, workers=count) for count in (1, 2)}, 3 * repeats)
        yield f"nlm {preset}: {seconds[1] / seconds[2]:.2f}x {verdict(seconds[1] / seconds[2] >= 1.8, 1.8)}"


def overhead(repeats: int) -> Iterator[str]:
    """A 512x512 array through td.denoise, beside its kernel alone."""
    image = with_noise(photograph(512))
    with Workers(1) as workers:
        kernel = prepare(Raster(image, "YX"), Request.parse(sigma=SIGMA), workers).treatments[0].filter
    tile = np.pad(image[None, None] / SIGMA, [(0, 0), *((h, h) for h in kernel.halo)], "reflect")
    seconds = medians(
        {"whole": call(image), "kernel": lambda: kernel(tile, (0, 0, 0), Counter())}, 20 * repeats
    )
    ratio = seconds["whole"] / seconds["kernel"]
    yield f"{seconds['whole'] * 1e3:.1f} ms, {ratio:.2f}x the kernel's time {verdict(ratio <= 1.3, 1.3)}"


def quality(_: int) -> Iterator[str]:
    """Mean PSNR with sigma given: Set12 at sigma 15, 25 and 50, and colour at 25."""
    for method in ("nlm", "snlm", "collaborative"):
        scores = [
            mean_psnr(functools.partial(td.denoise, method=method, sigma=sigma), sigma, colour)
            for sigma, colour in ((15, False), (25, False), (50, False), (25, True))
        ]
        yield f"{method}: " + ", ".join(f"{score:.2f}" for score in scores)


def main() -> None:
    parts = {part.__name__: part for part in (methods, kinds, threads, overhead, quality)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*parts, []], metavar="PART", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        print(f"{name}: {parts[name].__doc__}")
        for line in parts[name](arguments.repeats):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
