"""A two-level U-Net of residual 3x3 convolutions, from `features` to the change that the pilot needs.

Its levels have a half and a quarter of the image's size. Nothing is padded, so each layer is a little smaller
than the last. A file of weights has three arrays for each layer:

    NAME.weights    integer (channels out, rows, columns, channels in)
    NAME.terms      float32 (3, channels out): scale, bias, and the gain of the skip connection
    NAME.shifts     float32 (conditions, channels out), if the conditions move its bias
"""

import itertools
from collections.abc import Mapping

import numpy as np

from tiledenoise.kernels.network.convolution import LEAST_WIDTH, Weights, convolve, convolve_to_blocks

GRID = 4
"""Results come in blocks this wide, and a pixel's depends on its place in its block."""
_HALVING = ("head", "down", "tail")
_PART = 16
"""A plane goes through in parts about this many times as long as the reach, which keeps the layers small."""


class UNet:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = dict(arrays)
        names = [key.removesuffix(".weights") for key in arrays if key.endswith(".weights")]
        self._weights = {
            name: Weights.of(self._arrays[f"{name}.weights"], 2 if name in _HALVING else 1) for name in names
        }
        self._blocks = {
            part: sum(name.startswith(part) for name in names) // 2 for part in ("before", "inner", "after")
        }
        self.reach = 4 + 4 * self._blocks["before"] + 8 * self._blocks["inner"] + 4 * self._blocks["after"]
        """The pixels that a result lacks on each side."""

    def __call__(self, features: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """A float32 plane, from uint8 (Y, X, 4) whose edges are multiples of `GRID`."""
        margin = 2 * self.reach
        if (lack := GRID * LEAST_WIDTH + margin - features.shape[1]) > 0:
            return self(np.pad(features, ((0, 0), (0, lack), (0, 0))), conditions)[:, :-lack]
        layers = {name: (weights, self._terms(name, conditions)) for name, weights in self._weights.items()}
        out = np.empty([n - margin for n in features.shape[:2]], np.float32)
        cuts = (_cuts(len(out), _PART * self.reach), _cuts(out.shape[1], 3 * _PART * self.reach))
        for (top, bottom), (left, right) in itertools.product(*cuts):
            part = features[top : bottom + margin, left : right + margin].astype(np.int16)
            self._run(layers, part, out[top:bottom, left:right])
        return out

    def _terms(self, name: str, conditions: np.ndarray) -> np.ndarray:
        terms = self._arrays[f"{name}.terms"].copy()
        for condition, shift in zip(conditions, self._arrays.get(f"{name}.shifts", ()), strict=False):
            terms[1] += condition * shift
        return terms

    def _run(
        self, layers: dict[str, tuple[Weights, np.ndarray]], features: np.ndarray, out: np.ndarray
    ) -> None:
        def through(part: str, values: np.ndarray) -> np.ndarray:
            for number in range(self._blocks[part]):
                hidden = convolve(values, *layers[f"{part}.{number}.first"])
                values = convolve(hidden, *layers[f"{part}.{number}.second"], skip=values[2:-2, 2:-2])
            return values

        fine = through("before", convolve(features, *layers["head"]))
        coarse = through("inner", convolve(fine, *layers["down"]))
        lost = 4 * self._blocks["inner"]
        skip = fine[lost:-lost, lost:-lost]
        fine = np.empty(skip.shape, np.int16)
        for y, x in np.ndindex(2, 2):
            convolve(coarse, *layers[f"up.{y}{x}"], skip=skip[y::2, x::2], out=fine[y::2, x::2])
        convolve_to_blocks(through("after", fine), *layers["tail"], out)


def _cuts(length: int, wanted: int) -> list[tuple[int, int]]:
    """The starts and stops of nearly equal parts, on the grid."""
    count = max(round(length / wanted), 1)
    return list(itertools.pairwise(length // GRID * k // count * GRID for k in range(count + 1)))
