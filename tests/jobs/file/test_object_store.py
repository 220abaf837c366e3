"""Sources and targets in S3, as moto serves it on loopback."""

# ruff: noqa: F811

import json
import pickle

import numpy as np
import pytest
import zarr

import tiledenoise as td
from tests.jobs.support import finish, picture, save, with_fault
from tests.s3 import bucket, s3  # noqa: F401
from tiledenoise import io
from tiledenoise.cli import main
from tiledenoise.io import retries, storage
from tiledenoise.jobs.resume.checkpoint import MarkingSink
from tiledenoise.jobs.resume.lock import locked

SECRET = "not-a-real-secret"


def download(url, folder):
    for name, _, _ in storage.walk(url):
        storage.write_bytes(str(folder / name), storage.read_bytes(f"{url}/{name}"))
    return zarr.open_array(folder, mode="r")[...]


def upload(url, folder):
    storage.write_bytes(url, save(folder / "in.tif", picture()).read_bytes())
    return url


def test_a_killed_run_resumes_in_the_store(bucket, expected, tmp_path):
    source, target = upload(f"{bucket}/in.tif", tmp_path), f"{bucket}/out [1].zarr"
    finish(with_fault("kill:tile:3", "denoise", source, target, "--tile", 128, "--workers", 1))
    assert not storage.exists(target)
    assert td.denoise_file(source, target, tile=128).tiles_computed == 4
    np.testing.assert_array_equal(download(target, tmp_path / "copy"), expected)
    assert storage.listing(bucket) == ["in.tif", "out [1].zarr"]


def test_a_half_copied_target_does_not_open_and_is_finished_later(
    bucket, source, expected, tmp_path, monkeypatch
):
    target, copy = f"{bucket}/out.zarr", storage.filesystem(bucket)[0].cp_file

    def until_the_metadata(old, new):
        if new.endswith("zarr.json"):
            raise ConnectionError("the network is down")
        copy(old, new)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="network is down"):
        patch.setattr(retries, "WAITS", ())
        patch.setattr(storage.filesystem(target)[0], "cp_file", until_the_metadata)
        td.denoise_file(source, target)
    assert storage.exists(target) and not io.is_image_store(target)
    assert td.denoise_file(source, target).tiles_computed == 0
    np.testing.assert_array_equal(download(target, tmp_path / "copy"), expected)


def test_overwriting_leaves_no_old_chunks(bucket, source):
    target = f"{bucket}/out.zarr"
    td.denoise_file(source, target, tile=128)
    assert td.denoise_file(source, target).status == "skipped"
    td.denoise_file(source, target, overwrite=True)
    assert [name for name, _, _ in storage.walk(target)] == ["c/0/0", "zarr.json"]


def test_a_late_worker_removes_what_it_wrote(bucket, source, monkeypatch):
    late, store = [], MarkingSink.__setitem__
    with monkeypatch.context() as patch:
        patch.setattr(
            MarkingSink, "__setitem__", lambda *call: (late.append(pickle.dumps(call)), store(*call))
        )
        td.denoise_file(source, f"{bucket}/out.zarr", workers=1)
    published = list(storage.walk(bucket))
    with monkeypatch.context() as patch:
        patch.setattr(storage, "exists", lambda path: True)  # It had looked before it was frozen.
        store(*pickle.loads(late[0]))
    assert list(storage.walk(bucket)) == published


def test_two_runs_cannot_share_a_target(bucket, source):
    with locked(f"{bucket}/out.zarr.partial/lock", ""), pytest.raises(BlockingIOError, match="another run"):
        td.denoise_file(source, f"{bucket}/out.zarr")


def test_credentials_reach_no_message_report_or_metadata(bucket, tmp_path, capsys):
    upload(f"{bucket}/raw/a.tif", tmp_path)
    storage.write_bytes(f"{bucket}/raw/b.tif", b"not an image")
    login = bucket.replace("://", f"://user:{SECRET}@")
    config = {"inputs": f"{login}/raw/*.tif", "output": f"{login}/{{stem}}.zarr", "summary": "summary.json"}
    (tmp_path / "job.yaml").write_text(json.dumps(config | {"report": "{stem}.html"}))
    assert main(["run", str(tmp_path / "job.yaml"), "--dry-run"]) == 1
    assert main(["run", str(tmp_path / "job.yaml"), "--json"]) == 1
    assert main(["denoise", f"{login}/raw/a.tif", f"{login}/a.zarr"]) == 0
    assert main(["denoise", f"{login}/raw/b.tif", f"{login}/raw/a.tif", f"{login}/a.zarr"]) == 2
    assert main([f"{login}/raw/a.tif", f"{login}/a.zarr"]) == 2
    assert main(["denoise", f"{login}/raw/", f"{login}/clean/"]) == 2
    assert main(["denoise", f"{login}/raw/", f"{login}/clean/", "--format", "zarr"]) == 1
    assert io.is_image_store(f"{bucket}/clean/a.zarr")
    assert main(["inspect", f"{login}/raw/a.tif", "extra", f"{login}/raw/a.tif"]) == 2
    assert main(["inspect", f"{login}/a.zarr", "--json"]) == 0
    written = [(tmp_path / name).read_text() for name in ("summary.json", "a.html")]
    said = "".join(
        [*capsys.readouterr(), *written, storage.read_bytes(f"{bucket}/a.zarr/zarr.json").decode()]
    )
    assert f"{bucket}/raw/b.tif" in said and SECRET not in said
