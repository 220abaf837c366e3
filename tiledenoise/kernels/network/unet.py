"""A two-level U-Net of residual 3x3 convolutions, from `features` to the change that the pilot needs.

Its levels have a half and a quarter of the image's size. Nothing is padded, so each layer is a little smaller
than the last. A file of weights has three arrays for each layer:

    NAME.weights    int8 (channels out, rows, columns, channels in)
    NAME.terms      float32 (3, channels out): scale, bias, and the gain of the skip connection
    NAME.shifts     float32 (conditions, channels out), if the conditions move its bias
"""

from collections.abc import Mapping

import numpy as np

from tiledenoise.kernels.network.convolution import (
    PIXELS,
    Weights,
    convolve,
    convolve_to_blocks,
    packed_terms,
)

GRID = 4
"""Results come in blocks this wide, and a pixel's depends on its place in its block."""


class UNet:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = dict(arrays)
        names = [key.removesuffix(".weights") for key in arrays if key.endswith(".weights")]
        self._weights = {name: Weights.of(self._arrays[f"{name}.weights"]) for name in names}
        self._blocks = {
            part: sum(name.startswith(part) for name in names) // 2 for part in ("before", "inner", "after")
        }
        self.reach = 4 + 4 * self._blocks["before"] + 8 * self._blocks["inner"] + 4 * self._blocks["after"]
        """The pixels that a result lacks on each side."""

    def __call__(self, features: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """A float32 plane, from uint8 (Y, X, 4) with contiguous rows, whose edges are multiples of `GRID`."""
        if (lack := GRID * PIXELS + 2 * self.reach - features.shape[1]) > 0:
            return self(np.pad(features, ((0, 0), (0, lack), (0, 0))), conditions)[:, :-lack]

        def layer(name: str) -> tuple[Weights, np.ndarray]:
            terms = self._arrays[f"{name}.terms"].copy()
            for condition, shift in zip(conditions, self._arrays.get(f"{name}.shifts", ()), strict=False):
                terms[1] += condition * shift
            return self._weights[name], packed_terms(terms)

        def through(part: str, values: np.ndarray) -> np.ndarray:
            for number in range(self._blocks[part]):
                hidden = convolve(values, *layer(f"{part}.{number}.first"))
                values = convolve(hidden, *layer(f"{part}.{number}.second"), skip=values[2:-2, 2:-2])
            return values

        fine = through("before", convolve(features, *layer("head"), stride=2))
        coarse = through("inner", convolve(fine, *layer("down"), stride=2))
        lost = 4 * self._blocks["inner"]
        skip = fine[lost:-lost, lost:-lost]
        fine = np.empty(skip.shape, np.uint8)
        for y, x in np.ndindex(2, 2):
            convolve(coarse, *layer(f"up.{y}{x}"), skip=skip[y::2, x::2], out=fine[y::2, x::2])
        return convolve_to_blocks(through("after", fine), *layer("tail"), stride=2)
