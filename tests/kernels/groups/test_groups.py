"""Block matching and the three group rules against their formulas, in float64."""

import numpy as np
import pytest

from tests.pictures import clean, noisy
from tiledenoise import kernels

RADIUS = 8
SHAPE = (61, 70)
NOISY = (noisy(SHAPE) - 128) / 15
PILOT = (0.9 * (clean(SHAPE) - 128) / 15 + 0.1 * NOISY).astype(np.float32)


def grid_of(every=2, origin=(101, 202), image=(999, 999)):
    return kernels.groups.matching.Grid.of(SHAPE, origin, image, every, RADIUS, 0)


def references(grid):
    for y, x in np.ndindex(grid.rows, grid.columns):
        if (grid.phase + x + y * (grid.every // 2)) % grid.every == 0:
            yield (y, x // grid.every), np.array([grid.top + 4 * y, grid.left + 4 * x])


def corners(corner, numbers):
    return corner + np.stack(np.divmod(numbers.astype(int), 2 * RADIUS), axis=1) - RADIUS


def patches(plane, places):
    return np.array([plane[y : y + 8, x : x + 8] for y, x in places], float)


@pytest.mark.parametrize("every", [1, 3])
def test_matches_are_the_nearest_patches_in_order(every):
    grid = grid_of(every)
    matches = kernels.groups.matching.match(NOISY, grid, 16, 16)
    for index, corner in references(grid):
        candidates = patches(NOISY, corners(corner, np.arange(4 * RADIUS**2)))
        distances = ((candidates - patches(NOISY, [corner])) ** 2).sum(axis=(1, 2))
        assert len(set(matches[index])) == 16
        np.testing.assert_allclose(distances[matches[index]], np.sort(distances)[:16], rtol=1e-4)


def test_mirror_images_are_not_matched():
    grid = grid_of(origin=(-20, 202))
    matches = kernels.groups.matching.match(np.pad(NOISY[20:], ((20, 0), (0, 0)), "reflect"), grid, 16, 16)
    inside = [corners(corner, matches[index]) for index, corner in references(grid) if corner[0] >= 20]
    assert np.min(inside, axis=(0, 1))[0] >= 20 - 4


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    return np.vstack([np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])]) / np.sqrt(2)


def group_noise(rule, group, pilot, factor, variances):
    size = len(group)
    if rule == "ridge":
        rows, penalty = pilot.reshape(size, 64), 64 * factor
        system = rows @ rows.T + penalty * np.eye(size)
        freedom = ((1 - penalty / np.diag(np.linalg.cholesky(system)) ** 2) ** 2).sum()
        return penalty * np.linalg.solve(system, group.reshape(size, 64)).reshape(group.shape), 1 / (
            1 + freedom
        )
    dct = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8)
    dct /= np.linalg.norm(dct, axis=1, keepdims=True)
    values, signal = (np.einsum("ak,kuv->auv", haar(size), dct @ each @ dct.T) for each in (group, pilot))
    kept = (
        values**2 > factor * variances
        if rule == "threshold"
        else signal**2 / (signal**2 + factor * variances)
    )
    noise = values * (1 - kept)
    noise[0, 0, 0] = 0
    return dct.T @ np.einsum("ak,auv->kuv", haar(size), noise) @ dct, 1 / (1 + (kept**2 * variances).sum())


@pytest.mark.parametrize(
    ("rule", "size", "factor"),
    [("threshold", 8, 7), ("wiener", 16, 0.7), ("ridge", 16, 1), ("ridge", 48, 1.5)],
)
def test_rules_equal_their_formulas(rule, size, factor):
    grid = grid_of()
    variances = np.random.default_rng(0).uniform(0.5, 1.5, (8, 8))
    matches = kernels.groups.matching.match(PILOT, grid, size, 4)
    sums, weights = np.zeros((2, *SHAPE))
    for index, corner in references(grid):
        places = corners(corner, matches[index])
        centre = patches(PILOT, [corner]).mean()
        noise, weight = group_noise(
            rule, patches(NOISY, places) - centre, patches(PILOT, places) - centre, factor, variances
        )
        for rank, (y, x) in enumerate(places):
            window = weight / (1 + 3 * rank / size) * np.outer(np.kaiser(8, 2), np.kaiser(8, 2))
            sums[y : y + 8, x : x + 8] += window * noise[rank]
            weights[y : y + 8, x : x + 8] += window
    inner = (slice(2 * RADIUS + 6, -2 * RADIUS - 6),) * 2
    result = kernels.groups.filtering.find_noise(rule, size, factor, NOISY, PILOT, grid, matches, variances)
    np.testing.assert_allclose(result[inner], sums[inner] / weights[inner], atol=2e-4)
