"""One colour sample's blocks: which cells can speak for its noise, and the curve of their finest scale."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tiledenoise.noise.estimation import cells, counts, intensity, place
from tiledenoise.noise.estimation.cells import Cells
from tiledenoise.noise.estimation.intensity import Bins, Curve

_FEWEST_CELLS = 12
_FEWEST_SCATTERED = 100
"""A signal's cells are small, and those between scattered holes are a poor share of the pixels."""
_LARGEST = 1e9


@dataclass(frozen=True)
class Sample:
    """Everything is less `centre` and over `unit`, which keeps the squares of any image within float32."""

    blocks: np.ndarray
    centre: float
    unit: float
    ndim: int
    usable: np.ndarray
    """For each cell, whether it is whole, and neither blank nor saturated."""
    means: np.ndarray
    energy: np.ndarray
    """(bands, N, y, x)"""
    curve: Curve
    lowest: float = 0.0
    clipped: np.ndarray | None = None
    """For each cell, whether it is near pixels that were cut off at the lowest value."""
    bins: Bins | None = None
    """None if there is no more to learn than `curve`."""
    counts: bool = False

    @classmethod
    def of(cls, values: np.ndarray, ndim: int) -> Self:
        """From float (N, Y, X) blocks with NaN where pixels are missing."""
        centre, unit = centre_and_unit(values)
        with np.errstate(over="ignore"):
            blocks = ((values - centre) / unit).astype(np.float32, copy=False)
        np.clip(blocks, -_LARGEST, _LARGEST, out=blocks)
        means, energy = _cells(blocks, ndim)
        present = np.isfinite(means)

        def plain(variance: float) -> Any:
            return cls(blocks, centre, unit, ndim, present, means, energy, Curve.constant(variance))

        count = present.sum()
        if count < (_FEWEST_CELLS if ndim > 1 and 10 * count > present.size else _FEWEST_SCATTERED):
            return plain(_rough(blocks))
        lowest, highest = (float(end.reduce(blocks, axis=None)) for end in (np.fmin, np.fmax))
        if photon := counts.photon(blocks, lowest):
            places = np.array([lowest, highest + photon])
            return replace(plain(0), curve=Curve(places, photon * (places - lowest)), counts=True)
        usable = _unsaturated(_live(present, energy, ndim), _piled_up(blocks, highest, ndim), ndim)
        usable &= ~cells.spikes(energy, usable, ndim)
        if usable.sum() < _FEWEST_CELLS:
            return plain(0)

        clipped = cells.near(_piled_up(blocks, lowest, ndim), ndim)
        sample = replace(plain(0), usable=usable, lowest=lowest, clipped=clipped)._fitted()
        white = sample.bins.white
        if not sample.curve.variances.any() or not (white or ((blocks > lowest) & (blocks < highest)).any()):
            return plain(0)  # nothing, or a pattern in two tones
        # Clipping and scarce photons make pixels alike too, so those cells cannot show whether this is print.
        if (usable & ~clipped).sum() >= max(usable.sum() // 20, _FEWEST_CELLS):
            usable = usable & ~clipped
        elif white:
            return sample
        most = _most_plausible(blocks, usable, sample.curve(means[usable]), ndim)
        return sample if most is None or (most and sample.curve.steep) else plain(most)

    def _fitted(self, white: bool | None = None) -> Self:
        assert self.clipped is not None
        found = Cells.of(self.energy, self.usable, self.ndim)
        bins = Bins.of(found, self.means[self.usable], self.clipped[self.usable], white)
        return replace(
            self, bins=bins, curve=intensity.fit(bins, self.lowest, free=not (white and bins.textured))
        )

    def variance(self, curve: Curve) -> float:
        """The curve's mean over the image."""
        return float(curve(self.means[self.usable] if self.usable.any() else np.zeros(1)).mean())

    @property
    def size(self) -> float:
        """A typical distance from the centre."""
        means = self.means[self.usable]
        return float(np.median(np.abs(means[:: len(means) // 2000 + 1]))) if means.size else 0.0

    def white_curve(self) -> Curve:
        """The curve, given that the noise is white. On texture, a free one would follow the edges."""
        if self.bins is None or (self.bins.white and not self.bins.textured):
            return self.curve
        curve = self._fitted(white=True).curve
        return curve if curve.variances.any() else self.curve

    def without_stripes(self, rows: bool, columns: bool) -> Self:
        blocks = place.without_stripes(self.blocks) if rows else self.blocks
        if columns:
            blocks = np.ascontiguousarray(place.without_stripes(blocks.swapaxes(1, 2)).swapaxes(1, 2))
        means, energy = _cells(blocks, self.ndim)
        sample = replace(self, blocks=blocks, means=means, energy=energy)._fitted()
        return sample if sample.curve.variances.any() else self

    @functools.cached_property
    def skews(self) -> tuple[float, float]:
        """The skewness of pixels within their cells: as it is, and beside that of speckle in intensity."""
        pixels = _some_cells(self.blocks, self.usable, self.ndim).reshape(cells.SIZE**self.ndim, -1)
        means, spreads = pixels.mean(axis=0), pixels.std(axis=0) + 1e-9
        scores = (pixels - means) / spreads
        skew = float((scores * scores * scores).mean())
        share = float(np.median(spreads / (means - self.lowest + 1e-9)))
        return 3 * skew, skew / (share + 0.05)


def _cells(blocks: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and its energy in each band."""
    parts = cells.coefficients(blocks, ndim)
    return parts[0, 0] / 2**ndim, cells.energies(parts, ndim)


def _some_cells(blocks: np.ndarray, chosen: np.ndarray, ndim: int) -> np.ndarray:
    """The pixels of up to 2000 of the chosen cells, as (Y, X, cell)."""
    rows, places = cells.SIZE if ndim > 1 else 1, np.flatnonzero(chosen)
    block, y, x = np.unravel_index(places[:: len(places) // 2000 + 1], chosen.shape)
    corners = (block * blocks.shape[1] + rows * y) * blocks.shape[2] + cells.SIZE * x
    return blocks.take(
        corners + blocks.shape[2] * np.arange(rows)[:, None, None] + np.arange(cells.SIZE)[:, None]
    )


def _most_plausible(blocks: np.ndarray, chosen: np.ndarray, variances: np.ndarray, ndim: int) -> float | None:
    """A lower variance, if too many neighbours are alike for those fitted, as in dense print."""
    pixels = _some_cells(blocks, chosen, ndim)
    # Each place in the cell on its own, since interpolation leaves some without a bend.
    bends = np.abs(
        np.concatenate([np.diff(pixels, 2, axis).reshape(-1, pixels.shape[2]) for axis in (0, 1)[-ndim:]])
    )
    sigma = max(map(_quartile, bends)) / 0.319 / math.sqrt(6)
    # Rounding and JPEG make neighbours alike too, in noise of a few steps.
    steps = np.diff(np.unique(pixels))
    quantum = float(steps.min()) if steps.size else 0.0
    return sigma**2 if math.sqrt(_quartile(variances)) > 2.5 * sigma + 10 * quantum else None


def _quartile(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 4])


def centre_and_unit(values: np.ndarray) -> tuple[float, float]:
    """A typical value and a typical difference."""
    for some in (values.ravel()[:: values.size // 2000 | 1], values):
        some = some[np.isfinite(some)].astype(np.float64)
        steps = np.abs(np.diff(some / 2))
        if (steps := steps[steps > 0]).size:
            return float(np.sort(some)[len(some) // 2]), float(np.sort(steps)[len(steps) // 2])
    return (float(some[0]) if some.size else 0.0), 1.0


def _rough(blocks: np.ndarray) -> float:
    """The variance of white noise, for pixels that are too few or too scattered to make cells."""
    for axes in ((1, 2), (0,)):
        for order, spread in ((2, math.sqrt(6)), (1, math.sqrt(2))):
            steps = np.concatenate([np.diff(blocks, order, axis=axis).ravel() for axis in axes])
            if (steps := steps[np.isfinite(steps)]).size >= 8:
                return float(np.median(np.abs(steps)) / spread / 0.6745) ** 2
    return 0.0


def _live(present: np.ndarray, energy: np.ndarray, ndim: int) -> np.ndarray:
    """The cells that lie clear of blank areas. None, if all that is not blank is the outlines of graphics."""
    blank = present & (energy.sum(axis=0) == 0)
    if not blank.any():
        return present
    marked = present & ~blank
    fringe = marked & cells.near(blank, ndim)
    coarse, *_, fine = energy[:, fringe]
    if 5 * (fine > coarse).sum() > fringe.sum():  # scattered photons leave cells empty too, but are white
        empty = blank & ~cells.near(marked, ndim)
        return present & ~cells.near(cells.near(empty, ndim), ndim)
    live = marked & ~fringe
    return live if live.sum() > fringe.sum() / 4 else np.zeros_like(live)


def _piled_up(blocks: np.ndarray, end: float, ndim: int) -> np.ndarray:
    """The cells that hold the least or greatest value, if clipping has made it commoner than the next."""
    at_end = blocks == end
    if (count := np.count_nonzero(at_end)) > 8:
        others = blocks[np.isfinite(blocks) & ~at_end]
        following = end if not others.size else others.min() if others[0] > end else others.max()
        if count > np.count_nonzero(others == following):
            return cells.coefficients(at_end.astype(np.float32), ndim)[0, 0] > 0
    depth, height, width = blocks.shape
    return np.zeros((depth, height // cells.SIZE if ndim > 1 else height, width // cells.SIZE), bool)


def _unsaturated(usable: np.ndarray, saturated: np.ndarray, ndim: int) -> np.ndarray:
    """Without the saturated cells and their neighbours, as far as that leaves enough."""
    enough = max(usable.sum() // 10, _FEWEST_CELLS)
    for unwanted in (cells.near(saturated, ndim), saturated):
        if (rest := usable & ~unwanted).sum() >= enough:
            return rest
    return usable
