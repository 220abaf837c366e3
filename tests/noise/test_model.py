import json

import numpy as np
import pytest

import tiledenoise as td
from tests.noise.kinds import correlated, photons
from tests.pictures import clean
from tiledenoise import NoiseModel


def test_a_detector_has_the_stated_variance():
    model = NoiseModel.poisson_gaussian(gain=[2, 0.5], offset=100, read_noise=3)
    intensities = np.array([100, 150, 60_000])
    np.testing.assert_allclose(model.variance(intensities), 2 * (intensities - 100) + 9)
    np.testing.assert_allclose(model.variance(intensities, channel=1), 0.5 * (intensities - 100) + 9)
    assert model.variance(0) == 0
    assert NoiseModel.poisson_gaussian(0, read_noise=3) == NoiseModel.white(3)


def test_rician_variance_runs_from_rayleigh_to_gaussian():
    model = NoiseModel.rician(10)
    assert model.sigma == 10
    np.testing.assert_allclose(model.variance([12.53, 500]), [100 * (2 - np.pi / 2), 100], rtol=0.01)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: NoiseModel.poisson_gaussian(-1), ValueError, "gain=-1"),
        (lambda: NoiseModel.poisson_gaussian(1, offset=np.nan), ValueError, "offset=nan"),
        (
            lambda: NoiseModel.poisson_gaussian([1, 2], read_noise=[1, 2, 3]),
            ValueError,
            "numbers of channels",
        ),
        (lambda: NoiseModel.rician("5"), TypeError, "sigma='5'"),
        (lambda: NoiseModel.white(), TypeError, "must be a number"),
    ],
)
def test_bad_numbers_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_saved_estimate_gives_the_blind_result(tmp_path):
    image = photons(clean((128, 128))) + correlated((128, 128), 20)
    td.estimate_noise(image).save(tmp_path / "noise.json")
    loaded = NoiseModel.load(tmp_path / "noise.json")
    assert loaded == td.estimate_noise(image)
    np.testing.assert_array_equal(td.denoise(image, noise=loaded), td.denoise(image))
    assert [path.name for path in tmp_path.iterdir()] == ["noise.json"]


def test_format_1_still_loads(tmp_path):
    channel = {
        "sigma": 2,
        "curve": [[0, 1], [10, 3]],
        "spectrum": [[0.1, 2, 0.5], [0.5, 1, 0]],
        "rician": False,
    }
    (tmp_path / "noise.json").write_text(json.dumps({"version": 1, "channels": [channel]}), "utf-8-sig")
    model = NoiseModel.load(tmp_path / "noise.json")
    assert model.variance([-5, 5, 20]).tolist() == [1, 5, 17]
    assert str(model) == "sigma 2 (signal-dependent, correlated)"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("II*\0", "not JSON"),
        ("[1]", "not a noise model"),
        ('{"version": 3, "channels": []}', "newer tiledenoise"),
        ('{"channels": [{"sigma": -1}]}', "channels.0.sigma"),
        ('{"channels": [{"sigma": 1, "curve": [[2, 1], [1, 1]]}]}', "in order of intensity"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(tmp_path, text, words):
    (tmp_path / "noise.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        NoiseModel.load(tmp_path / "noise.json")


def test_a_failed_save_names_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"noise\.json"):
        NoiseModel.white(1).save(tmp_path / "absent" / "noise.json")


def test_speckle_has_the_stated_variance():
    assert NoiseModel.speckle(4).variance(100) == pytest.approx(2500)
    assert NoiseModel.speckle([4, 1], amplitude=True).variance(100, 1) == pytest.approx(1e4 * (4 / np.pi - 1))
    with pytest.raises(ValueError, match="looks=0"):
        NoiseModel.speckle(0)
    with pytest.raises(TypeError, match="amplitude='yes'"):
        NoiseModel.speckle(1, "yes")


def test_a_model_is_saved_in_the_oldest_format_that_holds_it(tmp_path):
    for model, version, keys in ((NoiseModel.white(2), 1, 4), (NoiseModel.speckle(2), 2, 5)):
        model.save(tmp_path / "noise.json")
        record = json.loads((tmp_path / "noise.json").read_text())
        assert (record["version"], len(record["channels"][0])) == (version, keys)
        assert NoiseModel.load(tmp_path / "noise.json") == model


def test_limits_and_lines_are_named():
    curve = json.dumps({"channels": [{"sigma": 1, "curve": [[k, 1] for k in range(300)]}]}).encode()
    for text, words in ((curve, "at most 256"), (b" " * (2**24 + 1), "16 MiB"), (b"{\n\n,", "line 3")):
        with pytest.raises(ValueError, match=words):
            NoiseModel.parse(text, "noise.json")
