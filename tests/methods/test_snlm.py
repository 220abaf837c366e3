import numpy as np
import pytest

import tiledenoise as td
from tests.pictures import noisy
from tiledenoise.methods.geometry import patch_taps
from tiledenoise.methods.snlm import Separable


def line_nlm(line, h, kernel="box", patch=3, search=10):
    """The 1-D filter, from PatchLift's distances."""
    weights = np.exp(-td.patch_distances(line, patch, search, kernel) / h**2)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(line, search, "reflect"), 2 * search + 1)
    return (weights * neighbours).sum(axis=1) / weights.sum(axis=1)


def passes(image, axes, h, **settings):
    for axis in axes:
        image = np.apply_along_axis(line_nlm, axis, image.astype(float), h, **settings)
    return image


@pytest.mark.parametrize("kernel", ["box", "gaussian"])
def test_patch_distances_equal_the_direct_sums_even_on_a_pedestal(kernel):
    signal = noisy((60,)).astype(float) + 1e7
    taps, padded = np.array(patch_taps(4, 2 if kernel == "gaussian" else None)), np.pad(signal, 10, "reflect")
    direct = [
        [taps @ (padded[i + 6 : i + 15] - padded[i + 6 + k : i + 15 + k]) ** 2 for k in range(-6, 7)]
        for i in range(60)
    ]
    np.testing.assert_allclose(td.patch_distances(signal, 4, 6, kernel), direct, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 3)),), "1-D"),
        (([1, np.nan],), "finite"),
        (([1, 2], -1), "patch_radius=-1"),
        (([1, 2], 1, 1, "disc"), "disc"),
    ],
)
def test_patch_distances_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        td.patch_distances(*arguments)


@pytest.mark.parametrize("method", ["nlm", "snlm"])
def test_a_signal_equals_patchlift(method):
    signal = noisy((300,))
    result = td.denoise(signal, method, sigma=15, preset="paper", h=40)
    np.testing.assert_allclose(result, line_nlm(signal.astype(float), 40), atol=5e-3)


def separable(ndim, share=0.5):
    radii = [(0,) * (3 - ndim) + (radius,) * ndim for radius in (3, 4)]
    return Separable(
        patch=radii[0], search=radii[1], h=(2.1 / 7**0.5,) * ndim, spread=None, bilateral=None, share=share
    )


def padded(image, filter):
    return np.pad(
        image.reshape((1,) * (4 - image.ndim) + image.shape),
        [(0, 0), *((h, h) for h in filter.halo)],
        "reflect",
    )


@pytest.mark.parametrize("shape", [(21, 26), (9, 10, 11)])
def test_the_blend_of_both_orders(shape):
    image, filter, axes = noisy(shape) / 15, separable(len(shape), 0.3), range(len(shape))
    expected = 0.3 * passes(image, axes[::-1], 2.1, search=4) + 0.7 * passes(image, axes, 2.1, search=4)
    np.testing.assert_allclose(
        filter(padded(image, filter), (0, 0, 0), None).reshape(shape), expected, atol=5e-4
    )


def test_the_derivative_equals_finite_differences():
    image, filter = noisy((21, 22)) / 15, separable(2)
    _, derivative = filter.with_derivative(padded(image, filter), [2, 1])
    for place in [(8, 8), (10, 13), (12, 9)]:
        step = np.zeros(image.shape)
        step[place] = 1e-4
        above, below = (passes(image + sign * step, (1, 0), 2.1, search=4)[place] for sign in (1, -1))
        assert derivative[0, 0][place] == pytest.approx((above - below) / 2e-4, abs=1e-4)


def test_sure_finds_the_share_that_the_clean_image_would():
    truth = np.tile(np.random.default_rng(1).normal(0, 1, 200), (200, 1))
    image = (truth + np.random.default_rng(0).normal(size=truth.shape)).astype(np.float32)
    tile = padded(image, separable(2))
    first, second = (separable(2, share)(tile, (0, 0, 0), None)[0, 0] for share in (1, 0))
    best = ((truth - second) * (first - second)).sum() / ((first - second) ** 2).sum()
    fitted = separable(2).fitted(separable(2).measure(tile, np.ones((1, 1, 200, 200), bool)))
    assert abs(best - 0.5) > 0.5
    assert fitted.share == pytest.approx(best, abs=0.1)
