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
    np.testing.assert_allclose(curve.forward(values, TABLE), np.interp(values, PLACES, HEIGHTS), atol=2e-3)


@pytest.mark.parametrize(
    ("shape", "radii"), [((2, 70, 91), (13, 13)), ((1, 1, 5000), (0, 40)), ((1, 3, 3), (1, 1))]
)
def test_backward_matches_its_formula(shape, radii):
    before, after = np.random.default_rng(0).uniform(-10, 50, (2, *shape)).astype(np.float32)
    result = np.interp(after, HEIGHTS, PLACES)
    change, sigma = result - np.interp(before, HEIGHTS, PLACES), np.sqrt(NOISE.variance(result))
    lost, total = (
        sliding_window_view(a, 2 * np.array(radii) + 1, (1, 2)).sum((3, 4)) for a in (change, sigma)
    )
    core = np.s_[:, radii[0] : shape[1] - radii[0], radii[1] : shape[2] - radii[1]]
    expected = change[core] - sigma[core] * lost / total
    np.testing.assert_allclose(curve.backward(before, after, TABLE, radii)[core], expected, atol=5e-3)
