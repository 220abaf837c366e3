import math
from collections import Counter

import numpy as np
import pytest

from tests.kernels.nlm.patches import patch_at, places, unit_tile
from tiledenoise.kernels.nlm.patch_features import describe
from tiledenoise.kernels.vector.aligned import Grid
from tiledenoise.methods.adaptive import Adaptive


def gaussian(patch, spread):
    y, x = np.ogrid[-patch[1] : patch[1] + 1, -patch[2] : patch[2] + 1]
    weights = np.exp(-(y**2 + x**2) / (2 * spread**2))
    return weights / weights.sum()


def summary(patch, weights, published):
    """Equations 15 and 16 of the thesis, or the weighted mean and deviation."""
    if published:
        scaled = np.sqrt(weights) * patch
        mean = scaled.sum() / math.sqrt(weights.size)
        return mean, np.linalg.norm(scaled - mean / math.sqrt(weights.size))
    mean = (weights * patch).sum()
    return mean, math.sqrt((weights * (patch - mean) ** 2).sum())


def gradient(tile, place):
    """The slope per pixel over 5x5, as a complex number."""
    if tile.shape[2] == 1:
        row = patch_at(tile, place, (0, 0, 2)).mean(axis=0)[0, 0]
        return complex((row[3:].sum() - row[:2].sum()) / 6)
    square = patch_at(tile, place, (0, 2, 2)).mean(axis=0)[0]
    return complex(square[:, 3:].sum() - square[:, :2].sum(), square[3:].sum() - square[:2].sum()) / 30


def twin(tile, f):
    """The result, and the number of comparisons."""
    weights, results, comparisons = gaussian(f.patch, f.spread), [], 0
    offsets = [
        (0, y, x) for y in range(-f.search[1], f.search[1] + 1) for x in range(-f.search[2], f.search[2] + 1)
    ]
    offsets.sort(key=lambda o: (o[1] ** 2 + o[2] ** 2, math.atan2(o[1], o[2])))

    def look(place):
        patch = patch_at(tile, place, f.patch)[:, 0]
        return (
            patch,
            np.array([summary(each, weights, f.published_bound) for each in patch]),
            gradient(tile, place),
        )

    for place in places(tile, f.halo):
        own, own_summary, own_gradient = look(place)
        variance = max(own.var(axis=(1, 2)).mean() - 1, 0)
        objective, decay = (
            np.interp(1 / (1 + (variance / f.knee) ** 2), (0, 1), pair[::-1])
            for pair in (f.objectives or (1e9, 1e9), f.decays)
        )
        flat = f.flat and variance < f.flat[0] and abs(own_gradient) < f.flat[1]
        found = []
        for offset in offsets[1:]:
            if max(map(abs, offset)) > 1 and sum(weight for weight, _ in found) >= objective:
                break
            other, other_summary, other_gradient = look(place + offset)
            if f.bound and ((own_summary - other_summary) ** 2).sum() / len(tile) > f.bound:
                continue
            steep = f.steep and min(abs(own_gradient), abs(other_gradient)) > f.steep
            if steep and abs(np.angle(own_gradient / other_gradient)) > f.angle:
                continue
            distance = (weights * (own - other) ** 2).sum() / len(tile)
            weight = f.flat[2] if flat else math.exp(-max(distance - f.allowance, 0) / decay)
            found.append((weight, tile[(slice(None), *place + offset)]))
            comparisons += not flat
        found.append(
            (max([f.least_self_weight, 1e-30] + [weight for weight, _ in found]), tile[(slice(None), *place)])
        )
        results.append(np.average([value for _, value in found], 0, [weight for weight, _ in found]))
    return np.transpose(results), comparisons


ALL = {
    "patch": (0, 3, 3),
    "search": (0, 3, 3),
    "spread": 2,
    "published_bound": True,
    "bound": 0.8,
    "steep": 0.3,
    "angle": math.pi / 6,
    "knee": 1,
    "objectives": (5, 1),
    "decays": (2, 3),
    "flat": (1.2, 0.3, 0.31),
}
NONE = {"bound": None, "steep": None, "objectives": None, "flat": None}
CASES = {
    "all": (1, {}),
    "none": (1, NONE),
    **{name: (1, NONE | {name: ALL[name]}) for name in NONE},
    "tuned colour": (3, {"published_bound": False, "allowance": 2, "least_self_weight": 0.5}),
    "signal with a patch wider than a vector": (1, {"patch": (0, 0, 9), "search": (0, 0, 7)}),
}


@pytest.mark.parametrize("case", CASES)
def test_against_the_formula(case):
    samples, fields = CASES[case]
    f, tally = Adaptive(**ALL | fields), Counter()
    tile = unit_tile((samples, 1, 2 * f.halo[1] + 1, 2 * f.halo[2] + 75), seed=2)
    expected, comparisons = twin(tile, f)
    np.testing.assert_allclose(f(tile, (0, 0, 0), tally)[:, 0, 0], expected, atol=1e-4)
    assert tally["comparisons"] == comparisons
    assert (comparisons == tally["baseline_comparisons"]) == (case == "none")


@pytest.mark.parametrize("published", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_never_exceeds_the_distance(published, seed):
    rng = np.random.default_rng(seed)
    radii, samples = (0, *rng.integers(0, 4, 2)), rng.integers(1, 4)
    weights = gaussian(radii, rng.uniform(0.5, 4)) / samples
    tile = unit_tile((samples, 1, 16, 24), seed) * rng.choice([0.01, 1, 10]).astype(np.float32)
    tile[..., 12:] = rng.uniform(0, 3) * tile[..., :12] + rng.normal()  # where the bound is tight, or nearly
    grid = Grid.fitting(tile.shape)
    summaries = describe(grid.copy(tile), grid, weights, published, signal=False).summaries
    inside = places(tile, (0, 3, 3))
    points = np.array([summaries[(slice(None), *place)] for place in inside], float)
    patches = np.array([(np.sqrt(weights) * patch_at(tile, place, radii)).ravel() for place in inside])
    bounds, distances = (np.linalg.norm(each[:, None] - each, axis=2) for each in (points, patches))
    assert (bounds <= distances + 2e-6 * np.abs(tile).max()).all()
    assert bounds.mean() > 0.3 * distances.mean()
