import numpy as np
import pytest

import tiledenoise as td
from tests.pictures import noisy, psnr

PAPER = {"sigma": 15, "preset": "paper"}


def test_with_no_iterations_it_is_nlm():
    image = noisy((30, 40))
    mean = td.denoise(image, "nlem", iterations=0, **PAPER)
    np.testing.assert_allclose(mean, td.denoise(image, "nlm", **PAPER), atol=0.02)


def test_the_top_half_is_the_same_for_both_methods():
    image = noisy((30, 40))
    half = td.denoise(image, "nlm", top_half=True, **PAPER)
    np.testing.assert_allclose(
        half, td.denoise(image, "nlem", top_half=True, iterations=0, **PAPER), atol=1e-3
    )
    assert np.abs(half - td.denoise(image, "nlm", **PAPER)).mean() > 0.1


def test_at_edges_in_heavy_noise_the_median_and_the_top_half_beat_the_mean():
    board = 255.0 * ((np.indices((64, 64)) // 16).sum(axis=0) % 2)
    image = board + np.random.default_rng(0).normal(0, 100, board.shape)

    def score(method, **options):
        return psnr(board, td.denoise(image, method, sigma=100, preset="paper", **options))

    assert score("nlem") > score("nlm") + 1
    assert score("nlem", solver="weiszfeld") == pytest.approx(score("nlem"), abs=0.05)
    assert score("nlm", top_half=True) > score("nlm") + 1
    assert score("nlem", top_half=True) > score("nlem") + 1


@pytest.mark.parametrize(("method", "options"), [("nlm", {}), ("nlem", {"solver": "weiszfeld"})])
def test_the_top_half_has_no_seams_and_keeps_a_constant(method, options):
    image, options = noisy((40, 50)), {"sigma": 15, "top_half": True, **options}
    np.testing.assert_array_equal(*(td.denoise(image, method, tile=tile, **options) for tile in (None, 19)))
    constant = np.full((20, 20), 0.1, np.float32)
    np.testing.assert_array_equal(td.denoise(constant, method, **options), constant)
