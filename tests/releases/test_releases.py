"""What a release stored still opens, and what it exported still exists."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tiledenoise as td
from tests.jobs.support import listing, read
from tests.noise.kinds import scene
from tests.pictures import psnr
from tests.releases.pin import FLAGS, SHAPE, SUFFIXES, UNFINISHED, public_names
from tiledenoise import io
from tiledenoise.cli import main

HERE = Path(__file__).parent
RELEASES = sorted(path.stem for path in HERE.glob("*.txt"))


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """A release's version, with its files in the current folder."""
    with tarfile.open(HERE / f"{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return request.param


def test_no_public_name_is_gone(release):
    assert set((HERE / f"{release}.txt").read_text().splitlines()) - set(public_names()) == set()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_opens_with_its_record(release, suffix):
    target = f"results/white.{suffix}"
    pixels = io.open_dataset(target).images[0].raster.pixels
    assert psnr(scene(*SHAPE), pixels[tuple(slice(0, n) for n in pixels.shape)].squeeze()) > 35
    (report,) = td.run({"inputs": "white.tif", "output": target, "steps": {"sigma": 10}})
    assert (report.status, report.version, report.method) == ("skipped", release, "nlm")


def test_a_finished_batch_is_skipped_until_it_is_redone(release, capsys):
    recorded = json.loads(Path("clean/summary.json").read_text())
    before = Path("clean/a.tif").read_bytes()
    assert main(["run", "batch.yaml"]) == 0
    assert f"2 made by version {release}" in capsys.readouterr().err
    for old, new in zip(recorded, json.loads(Path("clean/summary.json").read_text()), strict=True):
        assert (new["status"], new["version"]) == ("skipped", release)
        assert all(new[key] == old[key] for key in ("steps", "sigma", "strengths"))
    assert Path("clean/a.tif").read_bytes() == before

    assert main(["run", "batch.yaml", "--redo"]) == 0
    assert "2 done" in capsys.readouterr().err
    assert {(each.status, each.version) for each in td.run("batch.yaml")} == {("skipped", td.__version__)}


@pytest.mark.parametrize("kind", UNFINISHED)
def test_an_unfinished_job_is_finished_by_the_same_command(release, kind, capsys):
    source, target, *_ = arguments = UNFINISHED[kind]
    assert main(["denoise", *arguments, *FLAGS]) == 0
    assert f"3 tiles of version {release} were redone" in capsys.readouterr().err
    wanted = td.denoise(tifffile.imread(source), sigma=10 if kind == "white" else None)
    np.testing.assert_array_equal(read(Path(target)), wanted)
    assert f"{target}.partial" not in listing(Path())


def test_an_unfinished_job_with_other_settings_is_still_refused(release):
    with pytest.raises(FileExistsError, match="other settings"):
        td.denoise_file("white.tif", "white.zarr", sigma=11, tile=64)


def test_a_noise_model_and_a_config_work(release):
    (stored,) = json.loads(Path("noise.json").read_text())["channels"]
    model = td.NoiseModel.load("noise.json")
    intensity, level = stored["curve"][-1]
    assert model.sigma == stored["sigma"] and model.variance(intensity) == pytest.approx(level**2)
    (report,) = td.run("steps.toml")
    assert (report.status, report.noise) == ("done", model)
    result = io.open_dataset(report.target).images[0].raster.pixels[slice(0, SHAPE[0]), slice(0, SHAPE[1])]
    clean = 4 * scene(*SHAPE)
    assert psnr(clean, result) > psnr(clean, tifffile.imread("real.tif")) + 5
