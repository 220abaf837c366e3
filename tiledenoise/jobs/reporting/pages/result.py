"""The report of a job: before and after, what was removed, and the noise model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledenoise.jobs.reporting.pages.chart import Chart, noise_chart
from tiledenoise.jobs.reporting.pages.crops import Crop, Planes, by_detail
from tiledenoise.jobs.reporting.pages.pictures import Window, difference, moments, picture
from tiledenoise.jobs.reporting.pages.render import render
from tiledenoise.noise.model import ChannelNoise, NoiseModel
from tiledenoise.tiling.raster import Raster, Source

_SIZE = 192
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class _Figure:
    """One crop. The three pictures are data URLs."""

    title: str
    place: str
    before: str
    after: str
    removed: str
    window: Window
    mean: float
    deviation: float
    """Of what was removed, like `mean`."""

    @classmethod
    def of(cls, title: str, place: str, before: np.ndarray, after: np.ndarray) -> Self:
        window, change = Window.of(before), difference(before, after)
        mean, deviation = moments(change)
        removed = picture(change, Window.about_zero(deviation))
        return cls(
            title, place, picture(before, window), picture(after, window), removed, window, mean, deviation
        )


@dataclass(frozen=True)
class _Channel:
    number: int
    figures: list[_Figure]
    chart: Chart
    noises: list[ChannelNoise]


@dataclass(frozen=True)
class ShownImage:
    """What the page shows of one image. It holds pictures, and no reference to the image."""

    name: str
    summary: str
    channel_count: int
    channels: list[_Channel]

    @classmethod
    def of(cls, name: str, raster: Raster, result: Source, noise: NoiseModel) -> Self:
        """Read a few crops of an image and of its `result`, in a few evenly spaced channels."""
        planes = Planes(raster)
        count = planes.layout.channels
        numbers = np.linspace(0, count - 1, min(count, _MOST_CHANNELS)).round().astype(int).tolist()
        return cls(name, planes.summary, count, [_channel(planes, k, result, noise) for k in numbers])


def _representative(crops: list[Crop]) -> dict[str, Crop]:
    ranked = by_detail(crops)
    if len(ranked) == 1:
        return {"Crop" if len(crops) > 1 else "Whole image": ranked[0]}
    typical = {"Typical": ranked[len(ranked) // 2]} if len(ranked) > 2 else {}
    return {"Most detailed": ranked[0], **typical, "Smoothest": ranked[-1]}


def _channel(planes: Planes, number: int, result: Source, noise: NoiseModel) -> _Channel:
    crops = _representative(planes.candidates(number, _SIZE))
    befores = [crop.values for crop in crops.values()]
    afters = [planes.result(crop, result[crop.region]) for crop in crops.values()]
    figures = [
        _Figure.of(title, planes.place(crop.region), crop.values, after)
        for (title, crop), after in zip(crops.items(), afters, strict=True)
    ]
    entries = [min(number * planes.layout.samples + k, len(noise.channels) - 1) for k in planes.samples]
    labels = [f"Sample {k}" if planes.layout.samples > 1 else "Noise" for k in planes.samples]
    before, after = (np.concatenate(each, axis=1).reshape(len(entries), -1) for each in (befores, afters))
    chart = noise_chart(noise, entries, labels, before, after)
    return _Channel(number, figures, chart, [noise.channels[k] for k in entries])


def report_page(title: str, outcomes: Sequence[ShownImage], facts: Mapping[str, Mapping[str, object]]) -> str:
    """The page, with a table at its end for each entry of `facts`."""
    return render("report.html", title=title, outcomes=outcomes, facts=facts)
