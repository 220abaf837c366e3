"""What the filters for many bands and for many frames have in common.

Both are linear in the image's values. Noise that depends on intensity is met by dividing by its local level,
and not by a curved transform, which would raise the rank and bias the result at low counts.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiledenoise.filter import Filter, Triple, crop
from tiledenoise.noise import rice
from tiledenoise.noise.filters.hot import WithoutHotPixels
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.stabiliser import Stabiliser
from tiledenoise.tiling.low_rank import remainder
from tiledenoise.tiling.low_rank.boxes import Box, grown, shape_of, shared, start_of, starting, within
from tiledenoise.tiling.tile.part import Part

_LEAST_VARIANCE = np.float32(1e-4)
_AS_IT_IS = (Stabiliser(sigma=1),)


@dataclass(frozen=True)
class Stack:
    """A part's bands or frames as (B, Z, Y, X) arrays over `box`. Boxes are in the image's coordinates."""

    values: np.ndarray
    """In the units of `units`, and 0 where they are missing."""
    missing: np.ndarray | None
    levels: np.ndarray | None
    """The user's sigma map."""
    box: Box
    core: Box
    noises: Sequence[ChannelNoise]
    units: Sequence[Stabiliser]

    @classmethod
    def of(
        cls,
        part: Part,
        stabilisers: Sequence[Stabiliser | None],
        noises: Sequence[ChannelNoise],
        margin: Triple,
        values: np.ndarray | None = None,
    ) -> Self:
        """The samples that have a stabiliser, over the core and as much of `margin` as the image has."""
        used = [sample for sample, stabiliser in enumerate(stabilisers) if stabiliser]
        units = [stabiliser for stabiliser in stabilisers if stabiliser]
        box, index = cls.place(part, margin)
        if values is None:
            values = np.empty((len(used), *shape_of(box)), np.float32)
        for sample, unit, out in zip(used, units, values, strict=True):
            unit.forward(part.values[sample][index], out)
        chosen = (slice(None) if len(used) == len(stabilisers) else used, *index)
        missing = None
        if part.missing is not None and (flags := part.missing[chosen]).any():
            missing = flags
            np.copyto(values, 0, where=missing)
        levels = None if part.levels is None else part.levels[chosen]
        return cls(
            values, missing, levels, box, starting(part.origin, shape_of(part.core[1:])), noises, units
        )

    @staticmethod
    def place(part: Part, margin: Triple) -> tuple[Box, Box]:
        """The core with as much of `margin` as the image has: in the image, and in the part."""
        index = shared(grown(part.core[1:], margin), starting((0, 0, 0), part.values.shape[1:]))
        start = np.add(part.origin, start_of(within(index, part.core[1:])))
        return starting(start.tolist(), shape_of(index)), index

    def index(self, box: Box) -> tuple[slice, ...]:
        return (slice(None), *within(box, self.box))

    @property
    def even(self) -> bool:
        """Whether the noise has a variance of 1 everywhere."""
        return self.levels is None and not any(noise.points or noise.speckle for noise in self.noises)

    def variance(self, number: int, values: np.ndarray, box: Box) -> np.ndarray:
        """The noise's variance over `box` in one band or frame, given its `values` there."""
        noise, unit = self.noises[number], self.units[number]
        if self.levels is not None:
            variance = np.square(self.levels[number][within(box, self.box)] / unit.sigma, dtype=np.float32)
        elif noise.speckle:
            variance = noise.variance(unit.centre + unit.sigma * values.astype(float)) / unit.sigma**2
        else:
            variance = _along_curve(noise, unit, values)
        return np.clip(
            np.nan_to_num(variance.astype(np.float32, copy=False), copy=False), _LEAST_VARIANCE, 1e24
        )


def _along_curve(noise: ChannelNoise, unit: Stabiliser, values: np.ndarray) -> np.ndarray:
    """As `ChannelNoise.variance`, in float32 and in the units of `unit`."""
    points = [((x - unit.centre) / unit.sigma, (level / unit.sigma) ** 2) for x, level in noise.points]
    variance = np.full(values.shape, points[0][1] if points else 1, np.float32)
    for k in range(1, len(points)):
        (start, low), (end, high) = points[k - 1], points[k]
        rise = np.clip(values, start, np.inf if k == len(points) - 1 and high > low else end)
        rise -= start
        rise *= (high - low) / (end - start)
        variance += rise
    return variance


class LowRank(Filter):
    """A filter that reads a part as it lies in the image, since padding hundreds of planes is slow."""

    ndim: int
    noises: tuple[ChannelNoise, ...]
    scales: tuple[float, ...]
    """The noise's variance at each scale at which rare things are looked for."""
    removed: float = 1.0
    """The share of the noise that is taken out, which is less than 1 if `strength` is."""
    hot_pixels: bool = False

    @property
    def buffers(self) -> float:
        return 2

    def of_part(
        self, part: Part, stabilisers: Sequence[Stabiliser | None], tally: Counter[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The core before and after filtering, for the samples that have a stabiliser, and in its units."""
        raise NotImplementedError

    @property
    def _mending(self) -> Triple:
        return WithoutHotPixels(inner=Filter(), ndim=self.ndim).margin if self.hot_pixels else (0, 0, 0)

    def _mend(self, stack: Stack, tally: Counter[str]) -> np.ndarray:
        """Replace the stack's hot pixels, if that is asked for. Returns the core as it was."""
        core = stack.index(stack.core)
        if not self.hot_pixels:
            return stack.values[core]
        before = stack.values[core].copy()
        mirrored = np.pad(stack.values, [(m, m) for m in (0, *self._mending)], "reflect")
        mended = WithoutHotPixels(inner=Filter(), ndim=self.ndim).prepared(mirrored)
        stack.values[...] = crop(mended, self._mending)
        if stack.missing is not None:
            np.copyto(stack.values, 0, where=stack.missing)
        tally["hot_pixels"] += int(np.count_nonzero(stack.values[core] != before))
        return before

    def _finish(
        self, stack: Stack, estimate: np.ndarray, left_out: np.ndarray | None, level: np.ndarray | None = None
    ) -> np.ndarray:
        """The core's result, from an `estimate` that covers `remainder.box_around` it, which is overwritten.

        Values that are `left_out`, which covers the stack, do not change. `level` is a factor on the noise.
        """
        around = remainder.box_around(stack.core, self.ndim)
        box = shared(around, stack.box)
        values, rest = stack.values[stack.index(box)], estimate[(slice(None), *within(box, around))]
        np.subtract(values, rest, out=rest)
        deviations = level
        if not stack.even:
            deviations = np.empty(rest.shape, np.float32)
            for k, out in enumerate(deviations):
                # A third of the way from the estimate to the value, which allows for the skew of counts.
                np.sqrt(stack.variance(k, values[k] - rest[k] * np.float32(2 / 3), box), out=out)
            if level is not None:
                deviations *= level
        if deviations is not None:
            rest /= deviations
        if left_out is not None:
            np.copyto(rest, 0, where=left_out[stack.index(box)])
        remainder.leave_noise(estimate, self.ndim, self.scales)

        core = (slice(None), *within(stack.core, box))
        after = rest[core] * np.float32(-self.removed)
        if deviations is not None:
            after *= deviations[core]
        if left_out is not None:
            np.copyto(after, 0, where=left_out[stack.index(stack.core)])
        after += values[core]
        for out, noise, unit in zip(after, stack.noises, stack.units, strict=True):
            if noise.rician:
                magnitude = (unit.centre + unit.sigma * out.astype(float)) / noise.sigma
                out[...] = (rice.amplitude(magnitude) * noise.sigma - unit.centre) / unit.sigma
        return after


def filtered(
    inner: Filter, image: np.ndarray, missing: np.ndarray | None, box: Box, wanted: Box, tally: Counter[str]
) -> np.ndarray:
    """`inner`'s result over `wanted`, for a (Z, Y, X) image that covers `box` and has noise of variance 1."""
    part = Part(
        image[None],
        None if missing is None else missing[None],
        (slice(None), *within(wanted, box)),
        start_of(wanted),
    )
    return inner(part.padded(_AS_IT_IS, inner.halo), part.origin, tally)[0]
