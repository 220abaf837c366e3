"""Cells of 16 pixels, their energy in three bands, and which of them hold noise alone.

A cell is judged flat by the energy of its neighbours, never by its own. Texture spreads over neighbouring
cells, while their noise is independent, so the choice does not bias the measure.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

SIZE = 4
POLYNOMIALS = np.array([[1, 1, 1, 1], [-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]) / np.sqrt(
    [[4], [20]] * 2
)
"""Orthonormal, of degree 0 to 3."""
_FLAT_MARGIN = {3: 1.35, 2: 3.0}
"""By the number of bands: a signal's cells have two coefficients, so their energy scatters more."""
_FEWEST_FLAT = 24
_OUTLIER = 6
_SPIKE = 40.0


def bands(ndim: int) -> list[list[tuple[int, int]]]:
    """The degrees along Y and X in each band, from coarse to fine. Slopes belong to none."""
    if ndim == 1:
        return [[(0, 2)], [(0, 3)]]
    return [
        [(0, 2), (2, 0), (1, 1), (1, 2), (2, 1)],
        [(0, 3), (3, 0), (1, 3), (3, 1), (2, 2)],
        [(2, 3), (3, 2), (3, 3)],
    ]


def _transform(lines: np.ndarray) -> np.ndarray:
    """The coefficients of `POLYNOMIALS`, along the first axis. It is quickest if that is the outermost."""
    a, b, c, d = lines
    out, odd = np.empty(lines.shape, lines.dtype), 20**-0.5
    outer, inner = a + d, b + c
    np.add(outer, inner, out=out[0])
    np.subtract(outer, inner, out=out[2])
    wide, narrow = np.subtract(d, a, out=outer), np.subtract(c, b, out=inner)
    np.add(3 * wide, narrow, out=out[1])
    np.subtract(wide, 3 * narrow, out=out[3])
    out[::2] *= 0.5
    out[1::2] *= odd
    return out


def coefficients(blocks: np.ndarray, ndim: int = 2) -> np.ndarray:
    """Those of every cell of (..., Y, X) blocks, with the degrees along Y and X as two new first axes."""
    tall = SIZE if ndim > 1 else 1
    rows, columns = blocks.shape[-2] // tall, blocks.shape[-1] // SIZE
    whole = blocks[..., : rows * tall, : columns * SIZE].reshape(
        *blocks.shape[:-2], rows, tall, columns, SIZE
    )
    parts = np.empty((tall, SIZE, *blocks.shape[:-2], rows, columns), blocks.dtype)
    for y, x in np.ndindex(tall, SIZE):
        parts[y, x] = whole[..., y, :, x]
    if ndim > 1:
        parts = _transform(parts)
    for row in parts:
        row[...] = _transform(row)
    return parts


def known(values: np.ndarray) -> np.ndarray:
    """With 0 for NaN. The result may be the array itself."""
    missing = np.isnan(values)
    return np.where(missing, 0, values) if missing.any() else values


def around(values: np.ndarray, ndim: int) -> np.ndarray:
    """The sum over each cell's 8 neighbours: in a ring, or in a line for a signal."""
    total = np.zeros_like(values)
    for step in range(1, 5 if ndim == 1 else 2):
        total[..., step:] += values[..., :-step]
        total[..., :-step] += values[..., step:]
    if ndim > 1:
        rows = total + values
        total[..., 1:, :] += rows[..., :-1, :]
        total[..., :-1, :] += rows[..., 1:, :]
    return total


def near(flags: np.ndarray, ndim: int) -> np.ndarray:
    """The flagged cells and their neighbours."""
    return flags | around(flags, ndim)


def spikes(energy: np.ndarray, usable: np.ndarray, ndim: int) -> np.ndarray:
    """The cells with far more energy than their neighbours' geometric mean: hot pixels and sharp points."""
    total = energy.sum(axis=0)
    counted = usable & (total > 0)
    logs = np.log(np.where(counted, total, 1))
    count = around(counted.astype(np.float32), ndim)
    return counted & (count * (logs - np.log(_SPIKE)) > around(logs, ndim))


def energies(parts: np.ndarray, ndim: int) -> np.ndarray:
    """The mean squared coefficient in each band, along a new first axis."""
    return np.array([sum(parts[key] ** 2 for key in band) / len(band) for band in bands(ndim)])


def busyness(energy: np.ndarray, usable: np.ndarray, ndim: int) -> np.ndarray:
    """The mean energy of each cell's usable neighbours."""
    count = around(usable.astype(np.float32), ndim)
    total = np.where(count > 0, around(np.where(usable, energy, 0), ndim), 1e30)
    # The fewer its neighbours, the likelier a cell is to look flat by chance.
    return total / np.maximum(count, 1) * (1.4 - count / 20)


@dataclass(frozen=True)
class Cells:
    """The usable cells of some blocks, in a row."""

    energy: np.ndarray
    """(bands, cells)"""
    busyness: np.ndarray
    """The mean energy of each cell's neighbours."""

    @classmethod
    def of(cls, energy: np.ndarray, usable: np.ndarray, ndim: int) -> Self:
        places = np.flatnonzero(usable)
        nearby = busyness(energy.mean(axis=0), usable, ndim)
        return cls(energy.reshape(len(energy), -1).take(places, axis=1), nearby.take(places))

    def flat(self, group: np.ndarray, share: float = 0.05) -> np.ndarray:
        """The calmest `share` of a group of cells, and all that are nearly as calm."""
        own, count = self.busyness.take(group), len(group)
        calm, enough = np.sort(own)[[int(share * (count - 1)), min(_FEWEST_FLAT, count * 2 // 3)]]
        return group[own <= max(_FLAT_MARGIN[len(self.energy)] * calm, enough)]

    def level(self, group: np.ndarray) -> np.ndarray:
        """A group's mean energy in each band, without the outliers that edges and hot pixels make."""
        energy = self.energy.take(group, axis=1)
        total = energy.sum(axis=0)
        # Noise alone gives few cells far below the mean, so those tell its level even among dense edges.
        low, spread = (len(total) // 10, 4) if len(energy) == 3 else (len(total) // 3, 2.6)
        quiet, typical = np.sort(total)[[low, len(total) * 2 // 3]]
        kept = energy.compress(total <= _OUTLIER * min(typical, spread * quiet or typical), axis=1)
        return kept.sum(axis=1, dtype=np.float64) / kept.shape[1]
