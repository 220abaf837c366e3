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


def _transform(lines: list[np.ndarray], out: np.ndarray) -> np.ndarray:
    """The coefficients of `POLYNOMIALS`, along the first axis of `out`."""
    a, b, c, d = lines
    outer, inner, wide, narrow = a + d, b + c, d - a, c - b
    odd = 20**-0.5
    np.multiply(outer + inner, 0.5, out=out[0])
    np.multiply(3 * wide + narrow, odd, out=out[1])
    np.multiply(outer - inner, 0.5, out=out[2])
    np.multiply(wide - 3 * narrow, odd, out=out[3])
    return out


def coefficients(blocks: np.ndarray, ndim: int = 2) -> np.ndarray:
    """Those of every cell of (..., Y, X) blocks, with the degrees along Y and X as two new first axes."""
    height, width = (n // SIZE * SIZE for n in blocks.shape[-2:])
    rows = blocks[None]
    if ndim > 1:
        lines = [blocks[..., k:height:SIZE, :] for k in range(SIZE)]
        rows = _transform(lines, np.empty((SIZE, *lines[0].shape), blocks.dtype))
    out = np.empty((len(rows), SIZE, *rows.shape[1:-1], width // SIZE), blocks.dtype)
    for row, parts in zip(rows, out, strict=True):
        _transform([row[..., k:width:SIZE] for k in range(SIZE)], parts)
    return out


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
        return cls(energy[:, usable], busyness(energy.mean(axis=0), usable, ndim)[usable])

    def __len__(self) -> int:
        return len(self.busyness)

    def __getitem__(self, index: np.ndarray) -> "Cells":
        return Cells(self.energy[:, index], self.busyness[index])

    def flat(self, share: float = 0.05) -> np.ndarray:
        """The index of the calmest `share` of the cells, and of all that are nearly as calm."""
        ranks = [int(share * (len(self) - 1)), min(_FEWEST_FLAT, len(self) * 2 // 3)]
        calm, enough = np.partition(self.busyness, ranks)[ranks]
        return np.flatnonzero(self.busyness <= max(_FLAT_MARGIN[len(self.energy)] * calm, enough))

    def level(self) -> np.ndarray:
        """The mean energy of each band, without the cells that an edge or a hot pixel has made outliers."""
        total = self.energy.mean(axis=0)
        # Noise alone gives few cells far below the mean, so those tell its level even among dense edges.
        low, spread = (len(total) // 10, 4) if len(self.energy) == 3 else (len(total) // 3, 2.6)
        ranks = [low, len(total) * 2 // 3]
        quiet, typical = np.partition(total, ranks)[ranks]
        kept = total <= _OUTLIER * min(typical, spread * quiet or typical)
        return self.energy[:, kept].mean(axis=1, dtype=np.float64)
