import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tiledenoise.noise.filters.local import CellGrid, correlated


def values(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("width", [5, 21, 150])
def test_correlated_matches_its_formula(width):
    planes, taps = values(4, 9, width), values(2, 3, 5) * [1, 0, 1, 1, 1]
    expected = np.einsum("zyxijk,ijk->zyx", sliding_window_view(planes, taps.shape), taps)
    np.testing.assert_allclose(correlated(planes, taps), expected, atol=1e-5)


@pytest.mark.parametrize("origin", [(0, 0, 0), (0, -3, 6), (0, 9, 3)])
def test_cells_lie_on_the_image_s_grid_and_give_a_ramp_back(origin):
    grid = CellGrid(origin, (1, 1, 11, 18), 0, 2)
    y, x = np.indices((25, 32), np.float32) + np.reshape(origin[1:], (2, 1, 1)).astype("f") - 7
    np.testing.assert_allclose(
        grid.at_pixels(grid.means((2 * y + x)[None, None]))[0, 0], (2 * y + x)[7:-7, 7:-7]
    )
    assert not (grid.means((y // 4 + x // 4)[None, None]) % 1).any()


def test_roughness_matches_its_formula():
    tile, third = values(1, 1, 26, 34), np.array([-1, 3, -3, 1])
    steps = np.einsum("yxij,i,j->yx", sliding_window_view(tile[0, 0], (4, 4)), third, third) / 20
    expected = (steps[2:22, 2:30] ** 2).reshape(5, 4, 7, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(
        CellGrid((0, 0, 0), (1, 1, 12, 20), 0, 2).roughness(tile)[0], expected, rtol=1e-5
    )
