"""URLs: an S3 server and a web server, both on loopback."""

import functools
import logging
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import tiledenoise as td
from tests.io.helpers import convert, read, values
from tests.pictures import noisy
from tests.s3 import bucket, s3  # noqa: F401
from tiledenoise import io
from tiledenoise.io import storage

LOGIN = "dummy-key:dummy/secret%2B1@"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://user:p@ss@host:8080/a.tif", "https://host:8080/a.tif"),
        ("https://token@host/a.tif?sig=abc&se=2", "https://host/a.tif"),
        ("cannot read 'https://host/a.tif?sig=a:b': gone", "cannot read 'https://host/a.tif': gone"),
        ("https://host/a.tif?sig=abc: gone", "https://host/a.tif: gone"),
        ("https://host:8080/logo@2x.png", "https://host:8080/logo@2x.png"),
        ("s3://bucket/me@home/a.tif", "s3://bucket/me@home/a.tif"),
        ("/data/what?/me@home.tif", "/data/what?/me@home.tif"),
    ],
)
def test_redact(text, shown):
    assert io.redact(text) == shown


@pytest.mark.parametrize(
    ("source", "stem"),
    [
        ("a/b.c.OME.TIF", "b.c"),
        ("x.ome.zarr/", "x"),
        ("run.2024", "run.2024"),
        ("https://h/a.tif?k=v.w", "a"),
    ],
)
def test_stem(source, stem):
    assert io.stem(source) == stem


@pytest.fixture
def signed(bucket):  # noqa: F811
    """A bucket's URL with credentials in it."""
    return bucket.replace("//", f"//{LOGIN}")


def upload(path, url):
    for name, _, _ in storage.walk(str(path)):
        storage.write_bytes(storage.join(url, name), (path / name).read_bytes())
    return url


@pytest.mark.parametrize("name", ["in.tif", "in.npy", "in.png", "in.mrc", "in.zarr", "in.ome.zarr"])
def test_every_kind_of_source_in_an_object_store(signed, tmp_path, name):
    np.save(tmp_path / "image.npy", values((600, 700), "uint16"))
    convert(tmp_path / "image.npy", tmp_path / name)
    assert_array_equal(read(upload(tmp_path / name, f"{signed}/{name}")), values((600, 700), "uint16"))


def test_encodings_that_take_other_paths_in_an_object_store(signed, tmp_path):
    for name, options in {
        "shards": {"shards": (40, 40)},
        "other": {"filters": zarr.codecs.TransposeCodec(order=(1, 0))},
    }.items():
        zarr.create_array(tmp_path / name, data=values((50, 60)), chunks=(20, 20), **options)
        assert_array_equal(read(upload(tmp_path / name, f"{signed}/{name}")), values((50, 60)))


def test_from_store_to_store_with_no_trace_of_the_credentials(signed, tmp_path, caplog):
    image = noisy((60, 1100))
    tifffile.imwrite(tmp_path / "in.tif", image)
    source, target = upload(tmp_path / "in.tif", f"{signed}/raw.tif"), f"{signed}/clean.ome.zarr"
    with caplog.at_level(logging.INFO):
        report = td.denoise_file(source, target, sigma=15)
    assert_array_equal(zarr.open_group(io.redact(target), mode="r")["0"][:], td.denoise(image, sigma=15))
    stored = b"".join(storage.read_bytes(storage.join(target, name)) for name, _, _ in storage.walk(target))
    with pytest.raises(FileNotFoundError, match=r"s3://\w+/none\.tif") as error:
        io.open_dataset(f"{signed}/none.tif")
    for text in (repr(report), caplog.text, str(stored), str(error.value)):
        assert "dummy" not in text
    with pytest.raises(ValueError, match=r"s3://\w+/out\.tif: only Zarr"):
        io.check_target_name(f"{signed}/out.tif")


class Ranges(SimpleHTTPRequestHandler):
    """Serves byte ranges to those who have the token, and lists no folders."""

    def do_GET(self):
        path = self.server.folder / self.path.partition("?")[0].lstrip("/")
        if not self.path.endswith("?token=secret") or not path.is_file():
            return self.send_error(404 if self.path.endswith("?token=secret") else 403)
        content = path.read_bytes()
        first, _, last = self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")
        content = content[int(first) : int(last) + 1 if last else None] if first else content[-int(last) :]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return self.wfile.write(content if self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def website(tmp_path):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        server.folder = tmp_path
        threading.Thread(target=functools.partial(server.serve_forever, 0.01), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["in.ome.tif", "in.ome.zarr"])
def test_a_signed_web_address(website, tmp_path, name):
    np.save(tmp_path / "image.npy", values((40, 1100)))
    convert(tmp_path / "image.npy", tmp_path / name)
    url = f"{website}/{name}?token=secret"
    convert(url, tmp_path / "out.zarr")
    assert_array_equal(read(tmp_path / "out.zarr"), values((40, 1100)))
    assert len(io.fingerprint(io.open_dataset(url))) == 64
    with pytest.raises(OSError, match="403") as error:
        io.open_dataset(url.replace("secret", "expired"))
    assert "expired" not in str(error.value)
