import numpy as np
import pytest

from tests.kernels.nlm.patches import unit_tile
from tiledenoise.filter import added, crop
from tiledenoise.kernels.nlm.normals import SOFTNESS, aligned_nlm
from tiledenoise.methods.geometry import half_window


def around(plane, radii):
    """The plane shifted to every place in a box, stacked. What wraps round lies in the halo."""
    box = np.array(list(np.ndindex(*(2 * r + 1 for r in radii)))) - radii
    return np.array([np.roll(plane, shift, (-2, -1)) for shift in box])


def twin(tile, guide, offsets, priors, patch, votes, decay, self_weight):
    tile, guide = tile[:, 0].astype(float), guide[:, 0].astype(float)
    normals = np.array([(np.roll(guide, -1, axis) - np.roll(guide, 1, axis)) / 2 for axis in (1, 2)])
    weights, values = [], []
    for (_, *offset), prior in zip([*offsets, *-offsets], [*priors, *priors], strict=True):
        other_tile, other_guide, other_normals = (
            np.roll(each, np.negative(offset), (-2, -1)) for each in (tile, guide, normals)
        )
        terms = around((normals * other_normals).sum(axis=(0, 1)), patch)
        factor = np.exp(-terms.mean(axis=0) / (np.abs(terms).max(axis=0) + SOFTNESS * len(guide)))
        assert 1 / np.e <= factor.min() <= factor.max() <= np.e
        distance = around(((guide - other_guide) ** 2).sum(axis=0), patch).sum(axis=0)
        weights.append(prior * around(np.exp(-decay * factor * distance), votes).mean(axis=0))
        values.append(other_tile)
    weights = np.array([*weights, self_weight * np.max(weights, axis=0)])[:, None]
    return ((weights * [*values, tile]).sum(axis=0) / weights.sum(axis=0))[:, None]


@pytest.mark.parametrize(
    ("samples", "size", "patch", "search", "votes"),
    [
        (1, (53, 139), (1, 1), (3, 3), (1, 1)),
        (3, (9, 21), (1, 1), (2, 4), (0, 0)),
        (1, (1, 150), (0, 1), (0, 9), (0, 1)),
    ],
)
def test_against_the_formula(samples, size, patch, search, votes):
    halo = added((0, *patch), (0, *search), (0, *votes), (0, int(size[0] > 1), 1))
    shape = (samples, 1, size[0] + 2 * halo[1], size[1] + 2 * halo[2])
    tile, guide = unit_tile(shape), unit_tile(shape, seed=5) / 2
    offsets = half_window((0, *search))
    arguments = (offsets, np.linspace(1, 0.3, len(offsets)), patch, votes, 0.15 / samples, 4 / 3)
    expected = crop(twin(tile, guide, *arguments), halo)
    np.testing.assert_allclose(aligned_nlm(tile, guide, *arguments), expected, atol=1e-4)
