"""A whole tile laid out for vector loops, for the kernels that spend too long on a pixel to need blocks."""

from typing import NamedTuple

import numpy as np

from tiledenoise.kernels.vector.simd import LANES, pitch_for, scratch


class Grid(NamedTuple):
    """The flat distances between rows, planes and samples. Vectors may run past the end of any row."""

    pitch: int
    plane: int
    volume: int

    @classmethod
    def fitting(cls, shape: tuple[int, ...]) -> "Grid":
        depth, height, width = shape[-3:]
        pitch = pitch_for(width + 2 * LANES)
        return cls(pitch, pitch * height, pitch * height * depth)

    def zeros(self, samples: int) -> np.ndarray:
        return scratch(samples, self.volume // self.plane, self.plane // self.pitch, self.pitch)

    def copy(self, tile: np.ndarray) -> np.ndarray:
        pixels = self.zeros(len(tile))
        pixels[..., : tile.shape[-1]] = tile
        return pixels

    def flat(self, offsets: np.ndarray | tuple[int, int, int]) -> np.ndarray:
        """Rows of (dz, dy, dx) as flat distances."""
        return np.asarray(offsets, np.int64) @ np.array([self.plane, self.pitch, 1], np.int64)
