from collections import Counter

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.kernels.nlm.patches import patch_at, places, unit_tile
from tiledenoise.filter import added, crop
from tiledenoise.methods.nlem import Nlem


def neighbours(tile, place, f):
    """The patches around a pixel, and their weights."""
    offsets = np.array(list(np.ndindex(*(2 * r + 1 for r in f.search)))) - f.search
    spans = ((offsets / np.add(f.search, 0.5)) ** 2).sum(axis=1)
    offsets, spans = (offsets[spans <= 1], spans[spans <= 1]) if f.rounded else (offsets, spans)
    patches = np.array([patch_at(tile, place + offset, f.patch) for offset in offsets])
    radii = sum(axis**2 for axis in np.ogrid[tuple(slice(-r, r + 1) for r in f.patch)])
    taps = np.exp(-radii / (2 * f.spread**2)) if f.spread else np.ones(radii.shape)
    distances = (taps * (patches - patches[len(patches) // 2]) ** 2).mean(axis=1).sum(
        axis=(1, 2, 3)
    ) / taps.sum()
    weights = np.exp(-np.maximum(distances - f.allowance, 0) / f.h**2)
    if f.falloff:
        weights *= np.exp(-spans / (2 * f.falloff**2))
    if f.top_half:
        weights[distances > np.sort(distances)[len(distances) // 2]] = 0
    if f.self_is_relative:
        weights[len(weights) // 2] = np.delete(weights, len(weights) // 2).max()
    return patches, weights


def reweighted(patches, weights, f):
    estimate = np.average(patches, 0, weights)
    for k in range(f.iterations):
        squares = ((patches - estimate) ** 2).sum(axis=(1, 2, 3, 4))
        if not f.epsilon and squares.min() < 0.01**2:
            estimate = patches[squares.argmin()]
        else:
            estimate = np.average(patches, 0, weights / np.sqrt(squares + f.epsilon**2 / 10**k))
    return estimate


def twin(tile, f):
    total, count = np.zeros(tile.shape), np.zeros(tile.shape)
    depth, height, width = f.patch
    up, left = (height, width) if f.votes else (0, 0)
    for z, y, x in places(tile, added(f.patch, f.search)):
        estimate = reweighted(*neighbours(tile, (z, y, x), f), f)[:, depth]
        covered = np.s_[:, z, y - up : y + up + 1, x - left : x + left + 1]
        total[covered] += estimate[:, height - up : height + up + 1, width - left : width + left + 1]
        count[covered] += 1
    return crop(total, f.halo) / crop(count, f.halo)


BASE = {"patch": (0, 2, 2), "search": (0, 3, 3), "h": 1.3, "iterations": 3, "epsilon": 1.0}
CASES = {
    "irls": (1, {}),
    "weiszfeld": (1, {"epsilon": 0}),
    "weiszfeld lands on a patch": (1, {"epsilon": 0, "h": 0.3}),
    "top half": (1, {"top_half": True}),
    "tuned colour": (3, {"votes": True, "rounded": True, "falloff": 0.5, "allowance": 2}),
    "gaussian mean": (1, {"iterations": 0, "spread": 2, "top_half": True, "self_is_relative": True}),
    "signal": (1, {"patch": (0, 0, 9), "search": (0, 0, 6), "votes": True}),
    "volume": (2, {"patch": (1, 1, 1), "search": (1, 2, 2), "votes": True, "rounded": True}),
    "no window": (1, {"search": (0, 0, 0), "top_half": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_against_the_formula(case):
    samples, fields = CASES[case]
    f = Nlem(**BASE | fields)
    tile = unit_tile((samples, *(2 * h + n for h, n in zip(f.halo, (2, 3, 19), strict=True))))
    np.testing.assert_allclose(f(tile, (0, 0, 0), Counter()), twin(tile, f), atol=3e-4)


@pytest.mark.parametrize("epsilon", [1.0, 0.0])
def test_iterations_reach_the_point_of_least_weighted_distance(epsilon):
    f = Nlem(**BASE | {"iterations": 60, "epsilon": epsilon, "h": 2})
    tile = unit_tile((1, 1, 11, 11))
    patches, weights = neighbours(tile, np.array(f.halo), f)
    points = patches.reshape(len(patches), -1)
    best = minimize(lambda x: weights @ np.linalg.norm(points - x, axis=1), points.mean(axis=0), tol=1e-9).x
    assert f(tile, (0, 0, 0), Counter()).item() == pytest.approx(best[len(best) // 2], abs=1e-3)


def test_a_hot_pixel_leaves_its_neighbours_their_precision():
    f = Nlem(**BASE | {"votes": True})
    tile = unit_tile((1, 1, 21, 21))
    tile[0, 0, 10, 10] = 1e12
    np.testing.assert_allclose(f(tile, (0, 0, 0), Counter()), twin(tile, f), rtol=1e-4)
