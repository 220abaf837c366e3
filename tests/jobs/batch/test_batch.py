import json
import re
import threading

import numpy as np
import pytest

import tiledenoise as td
from tests.jobs.support import finish, listing, picture, read, save, with_fault, write_config
from tiledenoise.jobs.batch import run as batch
from tiledenoise.jobs.batch.config.load import load
from tiledenoise.jobs.batch.forecast import forecast


@pytest.fixture
def job(tmp_path):
    for seed, name in enumerate("abc"):
        save(tmp_path / "raw" / f"{name}.tif", picture((70, 90), seed))
    return {"inputs": [str(tmp_path / "raw" / "*.tif")], "output": str(tmp_path / "clean" / "{stem}.tif")}


def statuses(reports):
    return [report.status for report in reports]


@pytest.mark.parametrize(("workers", "small"), [(1, 10**6), (2, 10**6), (2, 0)])
def test_a_bad_file_does_not_stop_the_rest(job, tmp_path, monkeypatch, workers, small):
    monkeypatch.setattr(batch, "SMALL", small)
    (tmp_path / "raw" / "b.tif").write_text("not an image")
    reports = td.run(
        job | {"cluster": {"workers": workers}, "summary": tmp_path / "summary.json", "tile": 32}
    )
    assert statuses(reports) == ["done", "failed", "done"]
    assert "b.tif is not an image" in reports[1].error
    assert listing(tmp_path / "clean") == ["a.tif", "c.tif"]
    np.testing.assert_array_equal(read(tmp_path / "clean" / "c.tif"), td.denoise(picture((70, 90), 2)))
    assert json.loads((tmp_path / "summary.json").read_text())[1] == reports[1].to_dict()


@pytest.mark.parametrize("suffix", ["tif", "zarr", "png", "npy", "mrc"])
def test_finished_files_are_skipped(job, tmp_path, suffix):
    job["output"] = job["output"].removesuffix("tif") + suffix
    td.run(job)
    save(tmp_path / "raw" / "d.tif", picture((70, 90)))
    reports = td.run(job | {"tile": 32})
    assert statuses(reports) == ["skipped"] * 3 + ["done"]
    assert reports[0].tiles_computed == 0


def test_an_outdated_result_is_neither_trusted_nor_replaced_unasked(job, tmp_path):
    td.run(job)
    save(tmp_path / "raw" / "a.tif", picture((70, 90), 9))
    assert "input that has changed" in td.run(job)[0].error
    assert statuses(td.run(job | {"overwrite": True})) == ["done", "skipped", "skipped"]
    assert "strength was not given and is now 2" in td.run(job | {"steps": {"strength": 2}})[1].error


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stopped_batch_does_not_log_that_it_is_complete(job, monkeypatch, capsys, workers):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(batch, "SMALL", 0)
    monkeypatch.setattr("tiledenoise.jobs.reporting.progress.LOG_SECONDS", 0)
    monkeypatch.setattr("tiledenoise.jobs.resume.checkpoint.MarkingSink.__setitem__", stop)
    with pytest.raises(KeyboardInterrupt):
        td.run(job | {"cluster": {"workers": workers}}, progress=True)
    assert set(re.findall(r"\d+%", capsys.readouterr().err)) == {"0%"}


def test_small_files_run_side_by_side(job, monkeypatch):
    whole, meeting = batch._whole, threading.Barrier(3, timeout=30)
    monkeypatch.setattr(batch, "_whole", lambda *arguments: (meeting.wait(), whole(*arguments))[1])
    assert statuses(td.run(job | {"cluster": {"workers": 3}})) == ["done"] * 3


def test_a_killed_chain_of_steps_equals_calling_denoise_twice(source, tmp_path):
    steps = [{"sigma": 1500, "dtype": "float32"}, {"search_radius": 2, "strength": 0.5}]
    config = write_config(tmp_path, inputs="in.zarr", output="out.zarr", steps=steps, tile=64)
    finish(with_fault("kill:tile:26", "run", config, "--workers", 1))
    (report,) = td.run(config)
    assert (report.tiles_total, report.tiles_computed) == (40, 15)
    result = read(tmp_path / "out.zarr")
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, td.denoise(td.denoise(picture(), **steps[0]), **steps[1]))


def test_a_shared_noise_model_is_kept_for_later_files(job, tmp_path):
    (tmp_path / "raw" / "0.tif").write_text("not an image")
    job["shared_noise"] = True
    reports = td.run(job)
    model = td.NoiseModel.load(tmp_path / "clean" / "noise.json")
    assert model.sigma == pytest.approx(1500, rel=0.2)
    assert [report.noise for report in reports[1:]] == [model] * 3
    save(tmp_path / "raw" / "d.tif", picture((50, 60)) // 2)
    assert statuses(td.run(job)) == ["failed", "skipped", "skipped", "skipped", "done"]
    wanted = td.denoise(picture((50, 60)) // 2, noise=model)
    np.testing.assert_array_equal(read(tmp_path / "clean" / "d.tif"), wanted)


def test_results_beside_their_inputs_are_not_taken_for_inputs(job, tmp_path):
    job["output"] = str(tmp_path / "raw" / "{stem}-clean.tif")
    td.run(job)
    assert statuses(td.run(job)) == ["skipped"] * 3


def test_the_forecast_writes_nothing_and_counts_the_tiles_of_the_run(job, tmp_path):
    job |= {"tile": 32, "steps": ["nlm", "nlm"], "shared_noise": True}
    plan = forecast(load(job))
    assert listing(tmp_path) == ["raw"]
    assert plan["seconds"] > 0 and plan["memory_per_worker"] > 0
    assert [file["tiles"] for file in plan["files"]] == [report.tiles_total for report in td.run(job)]
    assert [file["status"] for file in forecast(load(job))["files"]] == ["skipped"] * 3


def test_results_below_a_recursive_glob_are_left_out(job, tmp_path):
    job = {"inputs": [str(tmp_path / "**" / "*.tif")], "output": str(tmp_path / "clean" / "{name}")}
    assert [statuses(td.run(job)) for _ in range(2)] == [["done"] * 3, ["skipped"] * 3]


def test_a_sigma_map_with_a_forecast_a_second_step_and_shared_noise(job, tmp_path):
    save(levels := tmp_path / "levels.npy", np.full((70, 90), 9.0))
    job |= {"steps": [{"sigma_map": str(levels)}, {"sigma": 2}], "shared_noise": True}
    assert [row["status"] for row in forecast(load(job))["files"]] == ["planned"] * 3
    assert statuses(td.run(job)) == ["done"] * 3
    assert listing(tmp_path / "clean") == ["a.tif", "b.tif", "c.tif"]
    with pytest.raises(ValueError, match=r"steps\[1\].sigma_map: only the first"):
        load(job | {"steps": job["steps"][::-1]})


def test_a_run_that_cannot_start_replaces_the_summary(job, tmp_path):
    td.run(job := job | {"summary": tmp_path / "summary.json"})
    (tmp_path / "noise.json").write_text("not a model")
    with pytest.raises(ValueError, match=r"noise\.json"):
        td.run(job | {"shared_noise": str(tmp_path / "noise.json")})
    assert [row["status"] for row in json.loads(job["summary"].read_text())] == ["failed"] * 3
