"""The non-local means kernel against the formula, in float64."""

import itertools

import numpy as np
import pytest

from tests.pictures import noisy
from tiledenoise import kernels
from tiledenoise.methods.geometry import half_window, patch_taps


def window_sum(values, taps):
    for axis, weights in enumerate(taps):
        values = np.lib.stride_tricks.sliding_window_view(values, len(weights), axis) @ np.array(
            weights, float
        )
    return values


def twin(
    tile,
    offsets,
    patch,
    decay,
    allowance=0,
    priors=None,
    votes=(0, 0),
    self_weight=1,
    self_is_relative=False,
    compact=False,
    guide=None,
):
    tile = tile.astype(float)
    guide = tile if guide is None else guide.astype(float)
    search = np.abs(offsets).max(axis=0)
    inner = [len(taps) // 2 + vote for taps, vote in zip(patch, (0, *votes), strict=True)]
    voters = [np.ones(2 * vote + 1) / (2 * vote + 1) for vote in (0, *votes)]

    def moved(values, offset, margin=(0, 0, 0)):
        spans = zip(search + margin, offset, values.shape[1:], strict=True)
        return values[(slice(None), *(slice(m + o, n - m + o) for m, o, n in spans))]

    weights, values = [], []
    for (offset, prior), sign in itertools.product(
        zip(offsets, np.ones(len(offsets)) if priors is None else priors, strict=True), (1, -1)
    ):
        distance = window_sum(
            ((moved(guide, sign * offset) - moved(guide, (0, 0, 0))) ** 2).sum(axis=0), patch
        )
        x = decay * np.maximum(distance - allowance, 0)
        weights.append(prior * window_sum(np.maximum(1 - x, 0) ** 2 if compact else np.exp(-x), voters))
        values.append(moved(tile, sign * offset, inner))
    own = self_weight * (np.max(weights, axis=0) if self_is_relative else 1)
    total = own * moved(tile, (0, 0, 0), inner) + sum(w * v for w, v in zip(weights, values, strict=True))
    return total / (own + sum(weights))


BOX = {radius: patch_taps(radius) for radius in (0, 1, 2, 3)}
TUNED = {"compact": True, "votes": (1, 1), "allowance": 30.0, "self_weight": 0.45}
CASES = {
    "paper": ((1, 1, 130, 420), (0, 4, 10), (BOX[0], BOX[3], BOX[3]), 0.01, {}),
    "tuned": ((1, 1, 120, 47), (0, 3, 3), (BOX[0], BOX[2], BOX[2]), 0.012, TUNED),
    "colour": ((3, 1, 70, 41), (0, 4, 4), (BOX[0], BOX[1], BOX[1]), 0.012, TUNED),
    "volume": ((1, 27, 44, 21), (2, 2, 2), (BOX[1], BOX[1], BOX[1]), 0.012, TUNED),
    "wide Gaussian patch, five samples, largest weight": (
        (5, 6, 40, 45),
        (1, 2, 2),
        (patch_taps(1, 2), patch_taps(9, 2), patch_taps(9, 2)),
        0.001,
        {"self_is_relative": True, "self_weight": 1.3, "allowance": 100.0},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_equals_the_formula(case):
    shape, search, patch, decay, options = CASES[case]
    tile = (noisy(shape) - 128) / 15
    offsets = half_window(search)
    options = {**options, "priors": np.random.default_rng(0).uniform(0.2, 1, len(offsets))}
    result = kernels.nlm.means.nlm(tile, offsets, patch, decay, **options)
    np.testing.assert_allclose(result, twin(tile, offsets, patch, decay, **options), atol=3e-4)


def test_distances_come_from_the_guide():
    tile, guide = (noisy((1, 1, 40, 43), seed=seed) / 15 for seed in (0, 5))
    arguments = (tile, half_window((0, 3, 3)), (BOX[0], BOX[3], BOX[3]), 0.01)
    np.testing.assert_allclose(
        kernels.nlm.means.nlm(*arguments, guide=guide), twin(*arguments, guide=guide), atol=3e-4
    )


@pytest.mark.parametrize("shape", [(2, 5, 9, 41), (1, 3, 3, 5)])
def test_blur_equals_the_formula(shape):
    tile, stencil = noisy(shape) / 15, np.random.default_rng(0).random((3, 3)) / 3
    planes = (np.lib.stride_tricks.sliding_window_view(tile, (3, 3), (2, 3)) * stencil).sum((4, 5))
    steps = np.array([planes[:, :-2], planes[:, 2:]]) - planes[:, 1:-1]
    pulls = steps * np.maximum(1 - (steps / kernels.nlm.guide.UNLIKE) ** 2, 0) ** 2
    expected = planes[:, 1:-1] + 0.2 * pulls.sum(axis=0)
    np.testing.assert_allclose(kernels.nlm.guide.blurred(tile, stencil, 0.2), expected, atol=1e-5)


def test_a_guide_may_lack_a_margin():
    tile, guide = (noisy((1, 1, 40, 43), seed=seed) / 15 for seed in (0, 5))
    arguments = (half_window((0, 3, 3)), (BOX[0], BOX[3], BOX[3]), 0.01)
    whole = kernels.nlm.means.nlm(tile, *arguments, guide=guide)
    part = kernels.nlm.means.nlm(tile, *arguments, guide=guide[..., 1:-1, 2:-2])
    np.testing.assert_array_equal(part, whole[..., 1:-1, 2:-2])


@pytest.mark.parametrize("shape", [(2, 3, 21, 77), (1, 1, 5, 30), (1, 1, 8, 8)])
def test_transpose(shape):
    tile = noisy(shape)
    np.testing.assert_array_equal(kernels.nlm.separable.transpose(tile), tile.swapaxes(2, 3))
