"""Every method beside its peers: python -m benchmarks.peers [--repeats N] [--output FOLDER]

Writes a table, and a plot of PSNR against megapixels per second. Quality is scored on Set12, or without
TILEDENOISE_DATA on three photographs that PyWavelets ships.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pywt.data

from benchmarks import volumes
from benchmarks.harness import medians
from benchmarks.standard import DATA, SIGMA, mean_psnr, photograph, set12, with_noise
from benchmarks.systems import SYSTEMS, YARDSTICK, System

_LABELLED_LEFT = ("collaborative best", "adaptive", "step 4", "7/11", "7/21")


class Point(NamedTuple):
    system: System
    psnr: float
    speed: float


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


def table(points: list[Point]) -> list[str]:
    yardstick = next((point.speed for point in points if point.system == YARDSTICK), float("nan"))
    ours = [point for point in points if point.system.family == "tiledenoise"]
    lines = [
        "| System | dB | MP/s | x OpenCV | Our fastest that is faster and better |",
        "|---|---|---|---|---|",
    ]
    for point in points:
        better = [each for each in ours if each.psnr > point.psnr and each.speed > point.speed]
        winner = max(better, key=lambda each: each.speed).system.setting if better else "none"
        cells = [f"{point.system.family} {point.system.setting}", f"{point.psnr:.2f}", f"{point.speed:.3g}"]
        cells += [f"{point.speed / yardstick:.3g}", "" if point in ours else winner]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def plot(points: list[Point], label: str, path: Path) -> None:
    """The papers' own settings are left to the table."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter

    points = [point for point in points if not point.system.setting.endswith("paper")]
    figure = Figure(figsize=(9.4, 4.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for family in dict.fromkeys(point.system.family for point in reversed(points)):
        mine = [point for point in points if point.system.family == family]
        marker = "o" if family == "tiledenoise" else "x"
        dots = axes.scatter(
            [each.speed for each in mine], [each.psnr for each in mine], marker=marker, label=family
        )
        for point in mine:
            setting = point.system.setting
            left = setting in _LABELLED_LEFT
            place = {"xytext": (-6 if left else 6, 0), "textcoords": "offset points", "va": "center"}
            style = {"ha": "right" if left else "left", "fontsize": 8, "color": dots.get_facecolor()[0]}
            axes.annotate(setting, (point.speed, point.psnr), **place, **style)
    axes.set(xscale="log", xlabel="megapixels per second, one thread", ylabel=label)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.margins(0.08)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower left")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("bench-output"))
    arguments = parser.parse_args()
    name, clean = clean_images()
    label = f"PSNR on {name} at sigma {SIGMA} (dB)"
    points, skipped = measure(clean, arguments.repeats)
    text = "\n".join([label, "", *table(points), "", *volumes.table(arguments.repeats), "", *skipped, ""])
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.md").write_text(text)
    plot(points, label, arguments.output / "curve.png")
    print(text)


if __name__ == "__main__":
    main()
