"""Removing and moving whole images, on a local disk or in an object store."""

import ctypes
import itertools
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from tiledenoise.io import storage
from tiledenoise.jobs.resume.flushing import flush, flush_name

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_SIDECARS = (".msk", ".ovr", ".aux.xml")
"""A file's mask, overviews and georeferencing. GDAL would apply old ones to the file that replaces it."""
_REQUESTS = 16
_CURRENT_FOLDER, _EXCHANGE = -100, 2
"""AT_FDCWD and RENAME_EXCHANGE on Linux. The second is also RENAME_SWAP on macOS."""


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
        storage.make_folder(Path(folder))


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


def remove_torn(folder: str) -> None:
    """Delete the temporary files that killed or frozen workers were writing."""
    if not storage.is_url(folder):
        for torn in Path(folder).rglob("*.partial"):
            if torn.is_file():
                torn.unlink()


def publish(result: str, target: str, aside: str) -> None:
    """Put a whole `result` in the place of `target`.

    A folder cannot be renamed over another. The two are swapped, which leaves the old target at `result`,
    and where the system cannot do that, the old one first moves to `aside`.
    """
    if storage.is_url(target):
        _copy_objects(result, target)
        return
    new, old = Path(result), Path(target)
    if not (new.is_dir() and old.is_dir() and swap(result, target)):
        if old.is_dir() or (old.exists() and new.is_dir()):
            remove(aside)
            old.rename(aside)
        for suffix in _SIDECARS:
            if Path(result + suffix).exists():  # Copied, so that a call that was interrupted can be repeated.
                storage.write_bytes(target + suffix, storage.read_bytes(result + suffix))
                flush(target + suffix)
            elif old.exists():
                Path(target + suffix).unlink(missing_ok=True)
        new.replace(target)
    flush_name(target)


def swap(first: str, second: str) -> bool:
    """Exchange two names in one step, and tell whether the system did."""
    if sys.platform == "win32":
        return False
    system, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(system, "renameat2"):
        return system.renameat2(_CURRENT_FOLDER, one, _CURRENT_FOLDER, other, _EXCHANGE) == 0
    return hasattr(system, "renamex_np") and system.renamex_np(one, other, _EXCHANGE) == 0


def _copy_objects(result: str, target: str) -> None:
    """Object stores have no rename. The store copies the objects itself, the root's metadata last."""
    remove(target)
    _, old = storage.filesystem(result)
    with storage.remote(target) as (system, new), ThreadPoolExecutor(_REQUESTS) as pool:
        for group in _in_order(system.find(old)):
            list(pool.map(lambda key: system.cp_file(key, new + key.removeprefix(old)), group))
