import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tiledenoise.kernels.pixels import curve
from tiledenoise.noise.filters.stabilised import segments
from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.stabiliser import Stabiliser

NOISE = ChannelNoise(sigma=1, curve=((0, 1), (30, 3), (60, 2), (70, 2.5)))
TABLE = np.array(segments(NOISE, Stabiliser(sigma=1)), np.float32)
PLACES = np.linspace(-50, 150, 200_001)
HEIGHTS = np.cumsum(NOISE.variance(PLACES) ** -0.5) / 1000
HEIGHTS -= np.interp(0, PLACES, HEIGHTS)


@pytest.mark.parametrize("count", [1, 7, 1001])
def test_forward_is_the_integral_of_one_over_sigma(count):
    values = np.random.default_rng(0).uniform(-40, 140, count).astype(np.float32)
    np.testing.assert_allclose(
        curve.forward(values[None], [TABLE])[0], np.interp(values, PLACES, HEIGHTS), atol=2e-3
    )


@pytest.mark.parametrize(
    ("shape", "top"), [((2, 70, 91), 0), ((1, 40, 50), -7), ((1, 29, 28), 4), ((1, 1, 5000), None)]
)
def test_backward_matches_its_formula(shape, top):
    padded = np.random.default_rng(0).uniform(-10, 50, (3, 2, *np.add(shape, 2))).astype(np.float32)
    tile, before, after = padded[..., 1:-1, 1:-1, 1:-1]
    tall, wide = curve.MARGINS[1 if top is None else 2]
    result = np.interp(after, HEIGHTS, PLACES)
    change, sigma = result - np.interp(before, HEIGHTS, PLACES), np.sqrt(NOISE.variance(result))
    rows, box = np.arange(shape[1] - 2 * tall), (27, 27) if tall else (1, 81)
    firsts = rows if top is None else rows + 2 - (top + rows) % 3
    lost, total = (sliding_window_view(a, box, (2, 3)).sum((4, 5))[:, :, firsts] for a in (change, sigma))
    core = np.s_[..., tall : shape[1] - tall, wide:-wide]
    expected = (tile + change)[core] - sigma[core] * lost / total
    np.testing.assert_allclose(curve.backward(tile, before, after, [TABLE] * 2, top), expected, atol=5e-3)
