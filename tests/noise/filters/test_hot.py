import numpy as np
import pytest

import tiledenoise as td
from tests.noise.kinds import photons, scene, white


@pytest.mark.parametrize(("dtype", "hot"), [("u2", 65_535), ("f4", 3e38), ("i8", 2**60)])
def test_hot_and_dead_pixels_and_pairs_are_replaced(dtype, hot):
    truth = 500 + scene(80, 80)
    image = (truth + white(truth.shape, 5)).astype(dtype)
    bad = ([0, 30, 70, 70, 60], [0, 5, 70, 71, 10])
    image[bad] = [hot, 700, hot, hot, 0]
    assert (np.abs(td.denoise(image, sigma=5)[bad] - truth[bad]) > 50).all()
    assert np.abs(td.denoise(image, hot_pixels=True)[bad] - truth[bad]).max() < 10


def test_points_of_light_and_thin_lines_are_kept():
    y, x = np.indices((60, 60))
    truth = 10 + 5000 * np.exp(-((y - 20) ** 2 + (x - 20) ** 2) / (2 * 0.8**2)) + 300 * (y == 45)
    image, noise = photons(truth), td.NoiseModel.poisson_gaussian(1)
    np.testing.assert_array_equal(
        td.denoise(image, noise=noise, hot_pixels=True), td.denoise(image, noise=noise)
    )


def test_a_spike_in_a_signal():
    signal = white(200, 1)
    signal[77] = 50
    assert np.abs(td.denoise(signal, sigma=1, hot_pixels=True)).max() < 1.5
