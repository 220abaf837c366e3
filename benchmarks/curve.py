"""Quality against speed, as a table and as a plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.systems import System

_LABELLED_LEFT = ("collaborative best", "adaptive", "step 4", "7/11", "7/21")


class Point(NamedTuple):
    system: System
    psnr: float
    speed: float


def rows(points: list[Point], yardstick: System, unit: str) -> list[str]:
    pace = next((point.speed for point in points if point.system == yardstick), float("nan"))
    ours = [point for point in points if point.system.family == "tiledenoise"]
    lines = [
        f"| System | dB | {unit} | x {yardstick.family} | Our fastest that is faster and better |",
        "|---|---|---|---|---|",
    ]
    for point in points:
        better = [each for each in ours if each.psnr > point.psnr and each.speed > point.speed]
        winner = max(better, key=lambda each: each.speed).system.setting if better else "none"
        cells = [f"{point.system.family} {point.system.setting}", f"{point.psnr:.2f}", f"{point.speed:.3g}"]
        cells += [f"{point.speed / pace:.4g}", "" if point in ours else winner]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def plot(panels: Mapping[str, list[Point]], unit: str, path: Path) -> None:
    """One panel for each label of a Y axis. The papers' own settings are left to the table."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.4, 4.4), dpi=110, layout="constrained")
    for axes, (label, points) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        _draw(axes, [point for point in points if not point.system.setting.endswith("paper")])
        axes.set(xlabel=f"{unit} per second, one thread", ylabel=label)
    figure.savefig(path)


def _draw(axes: Any, points: list[Point]) -> None:
    from matplotlib.ticker import FormatStrFormatter

    for family in dict.fromkeys(point.system.family for point in reversed(points)):
        mine = [point for point in points if point.system.family == family]
        marker = "o" if family == "tiledenoise" else "x"
        dots = axes.scatter(
            [each.speed for each in mine], [each.psnr for each in mine], marker=marker, label=family
        )
        for point in mine:
            setting = point.system.setting
            left = setting in _LABELLED_LEFT or setting.endswith("joint_frames")
            place = {"xytext": (-6 if left else 6, 0), "textcoords": "offset points", "va": "center"}
            style = {"ha": "right" if left else "left", "fontsize": 8, "color": dots.get_facecolor()[0]}
            axes.annotate(setting, (point.speed, point.psnr), **place, **style)
    axes.set(xscale="log")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.margins(0.12)
    axes.grid(alpha=0.25)
    axes.legend()
