"""A step with every global value settled, and what it does to one tile."""

from collections import Counter

import numpy as np
from pydantic import BaseModel, ConfigDict

from tiledenoise.filter import AnyFilter, Triple, crop
from tiledenoise.noise.filters.hot import WithoutHotPixels
from tiledenoise.noise.model import NoiseModel
from tiledenoise.noise.stabiliser import Stabiliser
from tiledenoise.tiling.grid.layout import Layout
from tiledenoise.tiling.missing import Missing
from tiledenoise.tiling.raster import Region
from tiledenoise.tiling.tile.part import Part, find_missing, split_masked
from tiledenoise.tiling.tile.rounding import add_change, copy_values

_FAR = 1000


class ChannelFilter(BaseModel):
    """What is done to one channel."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    stabilisers: tuple[Stabiliser | None, ...]
    """One per sample. None copies the sample: it is alpha, or has no noise."""
    filter: AnyFilter | None
    strength: float = 1.0
    """What the filter was tuned with, for the report."""

    def apply(self, part: Part, out: np.ndarray, markers: Missing, tally: Counter[str]) -> None:
        """Write the result for a part's core to the (S, Z, Y, X) view `out`."""
        values = part.values[part.core]
        missing = None if part.missing is None else part.missing[part.core]
        if self.filter is None or (missing is not None and missing.all()):
            filtered = None
        else:
            tile = part.padded(self.stabilisers, self.filter.halo)
            filtered = zip(crop(tile, self.filter.halo), self.filter(tile, part.origin, tally), strict=True)
        for sample, stabiliser in enumerate(self.stabilisers):
            source, target = values[sample], out[sample]
            if filtered is not None and stabiliser is not None:
                before, after = next(filtered)
                add_change(source, before, after, stabiliser, target)
                if isinstance(self.filter, WithoutHotPixels):
                    # A pixel far out of range has lost its precision, so a change would not bring it back.
                    far = np.abs(before) > _FAR * np.maximum(np.abs(after), 1)
                    copy_values(stabiliser.centre + stabiliser.sigma * after.astype(float), target, far)
                markers.avoid(source, target)
            else:
                copy_values(source, target)
                if values.dtype != out.dtype:
                    markers.avoid(source, target)
            if missing is not None:
                copy_values(source, target, where=missing[sample])


class Denoiser(BaseModel):
    """All that a worker needs besides pixels. It survives JSON exactly, so a resumed run can reuse it."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, ser_json_inf_nan="strings")

    layout: Layout
    noise: NoiseModel
    channels: tuple[ChannelFilter, ...]
    """One per channel."""
    dtype: str
    markers: Missing = Missing()
    notes: tuple[str, ...] = ()
    """What was guessed, and what the user should check."""

    @property
    def halo(self) -> Triple:
        """How far the filters read."""
        halos = [each.filter.halo for each in self.channels if each.filter is not None]
        z, y, x = map(max, zip((0, 0, 0), *halos, strict=True))
        return (z, y, x)

    def apply(
        self,
        values: np.ndarray,
        mask: np.ndarray | None,
        region: Region,
        core: Region,
        tally: Counter[str],
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """The result for `core`, from the image's `values` and `mask` over a `region` that surrounds it."""
        values, mask = split_masked(values, mask)
        missing = find_missing(values, mask, self.markers)
        if out is None:
            out = np.empty([part.stop - part.start for part in core], self.dtype)
        for channel, index in self.layout.parts(region):
            part = Part.of(self.layout, values, missing, region, core, index)
            self.channels[channel].apply(part, self.layout.planar(out, index), self.markers, tally)
        return out
