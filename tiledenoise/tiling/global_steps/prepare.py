"""From a step to a denoiser, by way of the global steps: noise, survey, and the filter's own fit."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tiledenoise.filter import Filter, ImageInfo
from tiledenoise.methods import METHODS
from tiledenoise.noise.estimation.blocks import estimate
from tiledenoise.noise.filters import adapt
from tiledenoise.noise.model import ChannelNoise, NoiseModel
from tiledenoise.noise.stabiliser import Stabiliser
from tiledenoise.tiling.global_steps import sure, survey
from tiledenoise.tiling.global_steps.sampler import Sampler
from tiledenoise.tiling.grid.layout import Layout
from tiledenoise.tiling.missing import Missing
from tiledenoise.tiling.raster import Raster
from tiledenoise.tiling.step import Step
from tiledenoise.tiling.tile.denoiser import ChannelFilter, Denoiser
from tiledenoise.tiling.tile.part import Part, can_have_holes, reach_with_holes
from tiledenoise.tiling.workers import Workers

_FIT_PIXELS, _FIT_BLOCKS = 128**2, 16


def prepare(raster: Raster, step: Step, workers: Workers) -> Denoiser:
    """Check that the step fits the image, then run the global steps on sample blocks."""
    sampler = Sampler(raster, step.layout(raster), workers)
    step.result_dtype(raster)
    tuner = Tuner.of(raster, step, step.noise or _estimate(raster, step, workers))
    return tuner.denoiser([_settle(sampler, tuner, channel) for channel in range(sampler.layout.channels)])


def _estimate(raster: Raster, step: Step, workers: Workers) -> NoiseModel:
    """What `estimate_noise` gives, whichever axes the method filters along."""
    options = step.options
    noise = estimate(Sampler(raster, Layout.of(raster, joint_channels=options.joint_channels), workers))
    if options.paper or getattr(options, "h", None):  # both are stated for white noise
        return NoiseModel.white(*(channel.sigma for channel in noise.channels))
    return noise


@dataclass(frozen=True)
class Tuner:
    """Turns surveys into channel filters. It holds no pixels, so it can be part of a lazy graph."""

    step: Step
    layout: Layout
    noise: NoiseModel
    alpha: tuple[int, ...]
    z_step: float
    dtype: np.dtype
    markers: Missing

    @classmethod
    def of(cls, raster: Raster, step: Step, noise: NoiseModel) -> Self:
        layout = step.layout(raster)
        steps = [raster.spacing.get(letter) for letter in "ZX"]
        z_step = abs(steps[0] / steps[1]) if steps[0] and steps[1] else 1.0
        alpha = raster.alpha if "S" in layout.axes else ()
        z_step = z_step if 0 < z_step < math.inf else 1.0
        return cls(step, layout, noise, alpha, z_step, step.result_dtype(raster), raster.markers)

    def channel_noise(self, channel: int) -> list[ChannelNoise | None]:
        """The noise of each sample of a channel, or None for a sample that is copied."""
        count, entries = self.layout.samples, self.noise.channels
        noises = entries * count if len(entries) == 1 else entries[channel * count : (channel + 1) * count]
        if h := getattr(self.step.options, "h", None):  # a stated h smooths a noise-free image too
            noises = tuple(
                noise if noise.sigma > h / 1000 else ChannelNoise(sigma=h / 1000) for noise in noises
            )
        return [None if k in self.alpha or not noise.sigma else noise for k, noise in enumerate(noises)]

    def filter(self, channel: int, level: int, units: Sequence[Stabiliser] = ()) -> Filter | None:
        """`units` do not change the halo, and can be left out to find that."""
        noises = [noise for noise in self.channel_noise(channel) if noise is not None]
        if not noises:
            return None
        in_time = self.layout.slots[1] is not None and self.layout.axes[self.layout.slots[1]] == "T"
        info = ImageInfo(
            ndim=self.layout.ndim,
            samples=len(noises),
            level=level,
            sigma=math.hypot(*(noise.sigma for noise in noises)) / math.sqrt(len(noises)),
            z_step=self.z_step,
            shape=self.layout.to_space(self.layout.shape, 1),
            frames=self.step.options.temporal_radius if in_time else 0,
        )
        options = self.step.options
        units = units or [Stabiliser.of(noise, 0) for noise in noises]
        tune = functools.partial(METHODS[self.step.method].tune, options)
        return adapt(tune, info, noises, units, options.hot_pixels)

    def tuned(self, channel: int, values: survey.Survey) -> ChannelFilter:
        noises = self.channel_noise(channel)
        stabilisers = tuple(
            None if noise is None else Stabiliser.of(noise, survey.typical(sample), survey.floor(sample))
            for noise, sample in zip(noises, values, strict=True)
        )
        units = [stabiliser for stabiliser in stabilisers if stabiliser is not None]
        return ChannelFilter(
            stabilisers=stabilisers,
            filter=self.filter(channel, survey.level(values, noises), units),
            strength=self.step.options.factor,
        )

    def denoiser(self, channels: list[ChannelFilter]) -> Denoiser:
        return Denoiser(
            layout=self.layout,
            noise=self.noise,
            channels=tuple(channels),
            dtype=self.dtype.str,
            markers=self.markers,
        )


def _settle(sampler: Sampler, tuner: Tuner, channel: int) -> ChannelFilter:
    """A channel's filter, after its survey, its filter's fit and the choice of strength."""
    values = survey.take(sampler, channel)
    tuned = tuner.tuned(channel, values)
    noises = tuner.channel_noise(channel)
    # SURE needs the pixels' noise to be independent.
    white = not any(noise and noise.spectrum for noise in noises)
    if tuner.step.options.strength != "auto" or tuned.filter is None or not white:
        return _fit(sampler, channel, tuned)

    @functools.cache
    def at(strength: float) -> ChannelFilter:
        options = tuner.step.options.model_copy(update={"strength": strength})
        stated = replace(tuner, step=replace(tuner.step, options=options))
        return _fit(sampler, channel, stated.tuned(channel, values))

    def risk(candidate: ChannelFilter) -> float:
        return sum(_on_blocks(sampler, channel, candidate, functools.partial(sure.risk, candidate, noises)))

    return sure.choose(at, risk)


def _on_blocks(
    sampler: Sampler, channel: int, tuned: ChannelFilter, statistic: Callable[[Part], Any]
) -> list[Any]:
    """`statistic` of sample blocks, each with all the margin that the filter reads."""
    assert tuned.filter is not None
    halo = tuned.filter.halo
    regions = sampler.regions(channel, sampler.block_shape(_FIT_PIXELS), _FIT_BLOCKS)
    return sampler.map(statistic, regions, reach_with_holes(halo) if can_have_holes(sampler.raster) else halo)


def _fit(sampler: Sampler, channel: int, tuned: ChannelFilter) -> ChannelFilter:
    if tuned.filter is None or not tuned.filter.needs_fit:
        return tuned
    sums = _on_blocks(sampler, channel, tuned, functools.partial(_measure, tuned))
    return tuned.model_copy(update={"filter": tuned.filter.fitted(functools.reduce(np.add, sums))})


def _measure(tuned: ChannelFilter, part: Part) -> np.ndarray:
    assert tuned.filter is not None
    used = [stabiliser is not None for stabiliser in tuned.stabilisers]
    missing = np.zeros(part.values.shape, bool) if part.missing is None else part.missing
    return tuned.filter.measure(part.padded(tuned.stabilisers, tuned.filter.halo), ~missing[part.core][used])
