"""Servers that fail for a while, hide what is missing, or want no credentials. All are on loopback."""

# ruff: noqa: F811

import collections
import functools
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import s3fs
import tifffile
import zarr
from numpy.testing import assert_array_equal

from tests.io.helpers import convert, load, only, read, values
from tests.io.test_storage import upload
from tests.s3 import bucket, s3  # noqa: F401
from tiledenoise import io
from tiledenoise.io import remote, retries, storage


class Handler(BaseHTTPRequestHandler):
    """Serves a folder as S3 serves a public bucket that may not be listed."""

    def do_GET(self):
        server, path = self.server, self.server.folder / self.path.partition("?")[0].removeprefix("/public/")
        server.seen[request := (self.command, self.path, self.headers.get("Range"))] += 1
        server.signed |= "Authorization" in self.headers
        fault = server.fault if server.seen[request] <= server.failures else None
        if fault == "silence":
            time.sleep(0.3)
        if fault in ("reset", "silence"):
            return
        status = fault if isinstance(fault, int) else 200 if path.is_file() else server.missing
        status = 403 if server.denied and server.denied in self.path else status
        content = path.read_bytes() if status == 200 else b""
        if status == 200 and "Range" in self.headers:
            first, _, last = self.headers["Range"].removeprefix("bytes=").partition("-")
            span = slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
            status, content = 206, content[span]
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture(params=["http", "s3"])
def server(request, s3, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0.001,) * 5)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        vars(server).update(folder=tmp_path, fault=None, failures=2, missing=404, denied="", signed=False)
        server.seen = collections.Counter()
        server.url = f"{address}/public" if request.param == "http" else "s3://public"
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "none"))
        s3fs.S3FileSystem.clear_instance_cache()
        threading.Thread(target=functools.partial(server.serve_forever, 0.01), daemon=True).start()
        yield server
        server.shutdown()
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def sparse(tmp_path):
    """The values of a Zarr 2 array in which one chunk is not stored."""
    pixels = values((40, 40))
    pixels[:20] = 0
    zarr.create_array(tmp_path / "in.zarr", data=pixels, chunks=(20, 40), zarr_format=2)
    return pixels


@pytest.mark.parametrize("fault", [503, 429, "reset", "cut"])
def test_passing_failures_are_outlasted(server, tmp_path, sparse, fault):
    server.fault, server.missing = fault, 403
    tifffile.imwrite(tmp_path / "in.tif", sparse, compression="zlib")
    for name in ("in.tif", "in.zarr")[: 1 + (fault == 503)]:
        assert_array_equal(read(f"{server.url}/{name}"), sparse)
        assert io.fingerprint(io.open_dataset(f"{server.url}/{name}"))
    assert not server.signed


@pytest.mark.parametrize("options", [{"zarr_format": 2, "compressors": {"id": "lz4"}}, {"shards": (20, 40)}])
def test_arrays_that_zarr_python_decodes(server, tmp_path, sparse, options):
    filters = {"filters": zarr.codecs.TransposeCodec(order=(1, 0))} if "shards" in options else {}
    zarr.create_array(tmp_path / "rare.zarr", data=sparse, chunks=(20, 20), **options, **filters)
    server.fault, server.failures, server.missing = 503, 1, 403
    assert_array_equal(read(f"{server.url}/rare.zarr"), sparse)


def test_a_silent_server_is_asked_again(server, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(retries, "WAITS", (0.01,) * 50)
    server.fault, server.failures = "silence", 1
    (tmp_path / "a").write_bytes(b"content")
    assert storage.read_bytes(f"{server.url}/a") == b"content"


def test_a_lasting_failure_is_no_missing_file(server):
    server.fault, server.failures = 500, 1000
    for ask in (storage.read_bytes, storage.exists, storage.size):
        server.seen.clear()
        with pytest.raises(OSError, match=r"after repeated attempts.*(500|Internal)") as error:
            ask(f"{server.url}/a")
        assert not isinstance(error.value, FileNotFoundError)
        assert max(server.seen.values()) == 6


def test_denied_chunks_are_not_read_as_zeros(server, sparse):
    server.missing = 403
    pixels, again = (only(f"{server.url}/in.zarr").raster.pixels for _ in range(2))
    server.denied = "in.zarr"
    for attempt in (lambda: load(pixels), lambda: only(f"{server.url}/in.zarr")):
        with pytest.raises(OSError, match="access is denied"):
            attempt()
    server.missing, server.denied = 404, "1.0"
    with pytest.raises(OSError, match="access is denied"):
        load(again)


def test_folder_markers_are_no_members(s3, bucket, tmp_path):
    group = zarr.open_group(tmp_path / "in.zarr")
    group.create_array("raw", data=values((40, 50)))
    group.create_array("times", data=np.arange(5.0))
    url = upload(tmp_path / "in.zarr", f"{bucket}/in.zarr")
    before = io.fingerprint(io.open_dataset(url))
    for marker in ("/", "/raw/", "/times/", "/times/c/", "/empty/", "/raw_$folder$"):
        s3.call_s3("put_object", Bucket=bucket[5:], Key=f"in.zarr{marker}", Body=b"")
    assert io.fingerprint(io.open_dataset(url)) == before
    convert(url, tmp_path / "out.zarr")
    assert sorted(path.name for path in (tmp_path / "out.zarr").iterdir()) == ["raw", "times", "zarr.json"]
    assert_array_equal(zarr.open_group(tmp_path / "out.zarr")["times"][:], np.arange(5.0))
