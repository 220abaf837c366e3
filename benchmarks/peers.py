"""Every method beside its peers: python -m benchmarks.peers [--repeats N] [--output FOLDER]

Writes tables, and plots of PSNR against speed. Images are scored on Set12, or without TILEDENOISE_DATA on
three photographs that PyWavelets ships. Volumes are scored on a phantom.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import pywt.data

from benchmarks import volumes
from benchmarks.curve import Point, plot, rows
from benchmarks.harness import medians
from benchmarks.standard import DATA, SIGMA, mean_psnr, photograph, set12, with_noise
from benchmarks.systems import SYSTEMS, YARDSTICK


def clean_images() -> tuple[str, list[np.ndarray]]:
    """What quality is scored on, and its name."""
    if (DATA / "classic").is_dir():
        return "Set12", set12()
    photographs = (pywt.data.camera(), pywt.data.ascent(), pywt.data.aero())
    return "PyWavelets' photographs", [each.astype(np.float32) for each in photographs]


def measure(clean: list[np.ndarray], repeats: int) -> tuple[list[Point], list[str]]:
    """The points of the systems that are installed, and a line for each that is not."""
    quality, skipped = {}, {}
    for system in SYSTEMS:
        try:
            quality[system] = mean_psnr(system.denoise, clean)
        except ImportError as error:
            skipped[system.family] = f"Skipped {system.family}: {error}."
    images = {edge: with_noise(photograph(edge)) for edge in {system.edge for system in quality}}
    calls = {system: functools.partial(system.denoise, images[system.edge]) for system in quality}
    seconds = medians(calls, repeats, warm=False)
    points = [Point(each, quality[each], each.edge**2 / 1e6 / seconds[each]) for each in quality]
    return points, [*skipped.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("bench-output"))
    arguments = parser.parse_args()
    name, clean = clean_images()
    label = f"PSNR on {name} at sigma {SIGMA} (dB)"
    points, skipped = measure(clean, arguments.repeats)
    panels, lines = volumes.compare(arguments.repeats)
    text = "\n".join([label, "", *rows(points, YARDSTICK, "MP/s"), *skipped, "", *lines])
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.md").write_text(text)
    plot({label: points}, "megapixels", arguments.output / "curve.png")
    plot(panels, "megavoxels", arguments.output / "volumes.png")
    print(text)


if __name__ == "__main__":
    main()
