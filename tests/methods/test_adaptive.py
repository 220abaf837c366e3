import math

import numpy as np
import pytest

import tiledenoise as td
from tests.pictures import noisy
from tiledenoise.methods.geometry import patch_taps

SWITCHES = ["bound_filter", "gradient_filter", "weight_objective", "adaptive_decay", "flat_shortcut"]
OFF = dict.fromkeys(SWITCHES, False)


def test_with_everything_off_it_is_the_baseline():
    image = noisy((30, 40))
    h = math.sqrt(10 * 15) * sum(patch_taps(3, 2.0))  # nlm's Gaussian has a peak of 1, and not a sum of 1
    baseline = td.denoise(image, "nlm", sigma=15, preset="paper", kernel="gaussian", self_weight="max", h=h)
    np.testing.assert_allclose(
        td.denoise(image, "adaptive", sigma=15, preset="paper", **OFF), baseline, atol=0.02
    )


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("switch", SWITCHES)
def test_each_switch_acts_alone(preset, switch):
    image = np.vstack([noisy((30, 40)), np.random.default_rng(0).normal(100, 15, (20, 40))])
    off, on = (
        td.denoise(image, "adaptive", sigma=15, preset=preset, **OFF | {switch: each})
        for each in (False, True)
    )
    assert np.abs(on - off).max() > 0.1


def test_the_report_counts_the_comparisons_whatever_the_tiles(tmp_path):
    np.save(tmp_path / "in.npy", noisy((50, 90)))

    def counters(**options):
        files = tmp_path / "in.npy", tmp_path / "out.npy"
        return td.denoise_file(
            *files, "adaptive", sigma=15, preset="paper", overwrite=True, **options
        ).counters

    assert counters(**OFF) == {"comparisons": 50 * 90 * 440, "baseline_comparisons": 50 * 90 * 440}
    assert 0 < counters()["comparisons"] == counters(tile=23)["comparisons"] < 50 * 90 * 440 / 4
