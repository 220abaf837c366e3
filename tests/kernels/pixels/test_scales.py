import numpy as np

from tiledenoise.kernels.pixels import scales

TILE = np.random.default_rng(0).normal(size=(3, 2, 13, 41)).astype(np.float32)
SPARE = np.empty((2, 100), np.float32)


def test_halve_matches_its_formula():
    planes, out = TILE[0], np.empty((2, 5, 19), np.float32)
    scales.halve(planes, 2, 1, out, SPARE[0])
    rows = planes[:, 1:10:2] + 2 * planes[:, 2:11:2] + planes[:, 3:12:2]
    np.testing.assert_allclose(
        out, (rows[..., 0:37:2] + 2 * rows[..., 1:38:2] + rows[..., 2:39:2]) / 16, atol=1e-6
    )


def test_a_doubled_ramp_is_a_ramp():
    y, x = np.indices((6, 20), np.float32)
    out = np.empty((1, 9, 37), np.float32)
    scales.add_doubled(TILE[0], 2, 2, (6 * y + 2 * x)[None], (1, 0), out, SPARE)
    y, x = np.indices((9, 37))
    np.testing.assert_allclose(out[0], TILE[0, 0, 2:-2, 2:-2] + 3 * (y + 1) + x, atol=1e-5)


def test_rescaling_and_restoring_match_their_formulas():
    scaled, mean = scales.rescaled(TILE, 3.5, 2), TILE.mean(axis=0)
    np.testing.assert_allclose(scaled, 3.5 * mean + 2 * (TILE - mean), atol=1e-5)
    core = np.s_[:, :, 1:-1, 3:-3]
    after = scales.restored(TILE, scaled, scaled[core] + TILE[core], 3.5, 2)
    np.testing.assert_allclose(after, TILE[core] + scaled[core], atol=1e-5)
