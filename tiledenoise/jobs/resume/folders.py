"""Removing and moving whole images, on a local disk or in an object store."""

import itertools
import os
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from tiledenoise.io import storage

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_SIDECARS = (".msk", ".ovr", ".aux.xml")
"""The mask, overviews and statistics of a file, which GDAL would apply to the one that replaces it."""
_REQUESTS = 16
_FLUSH_SECONDS = 0.1


def names(folder: str) -> list[str]:
    """What a folder holds, which is nothing if it does not exist."""
    try:
        return storage.listing(folder)
    except FileNotFoundError:
        return []


def touch(path: str) -> None:
    """Leave an empty file as a mark. A local folder that has gone is not created again."""
    if storage.is_url(path):
        storage.write_bytes(path, b"")
    else:
        Path(path).touch()


def create(folder: str) -> None:
    if not storage.is_url(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)


def remove(path: str) -> None:
    """Delete a file or a folder, if it is there."""
    with suppress(FileNotFoundError):
        if storage.is_url(path):
            _remove_objects(path)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink()


def _remove_objects(path: str) -> None:
    # One by one, since fsspec's `rm` reads brackets and stars in a name as a pattern.
    with storage.remote(path) as (system, key), ThreadPoolExecutor(_REQUESTS) as pool:
        for group in reversed(_in_order(system.find(key))):
            list(pool.map(system.rm_file, group))


def _in_order(keys: list[str]) -> list[list[str]]:
    """Chunks, then metadata from the leaves to the root: in this order a store never opens unfinished."""

    def rank(key: str) -> tuple[bool, int]:
        describes = key.rpartition("/")[2] in _METADATA
        return describes, -key.count("/") * describes

    return [list(group) for _, group in itertools.groupby(sorted(keys, key=rank), rank)]


def _flush(path: str) -> None:
    with Path(path).open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def flushing(path: str) -> Iterator[None]:
    """Send a file to the disk while it is being written, so that `publish` has little to wait for."""
    written = threading.Event()

    def flush() -> None:
        while not written.wait(_FLUSH_SECONDS):
            with suppress(FileNotFoundError):
                _flush(path)

    with ThreadPoolExecutor(1) as pool:
        flusher = pool.submit(flush)
        try:
            yield
        finally:
            written.set()
    flusher.result()  # The system reports a failed write to only one flush.


def publish(result: str, target: str, aside: str) -> None:
    """Put a whole `result` in the place of `target`. An interrupted call can be repeated.

    A folder cannot be renamed over another, so the old one first moves to `aside`.
    """
    if storage.is_url(target):
        _copy_objects(result, target)
        return
    if Path(result).is_dir():
        for torn in Path(result).rglob("*.partial"):  # What a killed worker was writing.
            torn.unlink(missing_ok=True)
    else:
        _flush(result)
    if Path(target).is_dir() or (Path(target).exists() and Path(result).is_dir()):
        remove(aside)
        Path(target).rename(aside)
    elif Path(target).exists():
        for suffix in _SIDECARS:
            Path(target + suffix).unlink(missing_ok=True)
    Path(result).replace(target)


def _copy_objects(result: str, target: str) -> None:
    """Object stores have no rename. The store copies the objects itself, the root's metadata last."""
    remove(target)
    _, old = storage.filesystem(result)
    with storage.remote(target) as (system, new), ThreadPoolExecutor(_REQUESTS) as pool:
        for group in _in_order(system.find(old)):
            list(pool.map(lambda key: system.cp_file(key, new + key.removeprefix(old)), group))
