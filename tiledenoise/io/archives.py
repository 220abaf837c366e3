"""The members of a zip file, addressed as zip://ARCHIVE!/MEMBER so that `storage` can read them."""

from typing import Any

from tiledenoise.io import storage
from tiledenoise.io.pixels.cache import Cache

_opened = Cache(2, lambda _: 1)


def address(archive: str, member: str = "") -> str:
    return f"zip://{archive}!/{member}".rstrip("/")


def _split(path: str) -> tuple[str, str]:
    archive, _, member = f"{path}/".removeprefix("zip://").rpartition("!/")
    return archive, member.strip("/")


def filesystem(path: str) -> tuple[Any, str]:
    """The archive as an fsspec file system, and the path within it."""
    from fsspec.implementations.zip import ZipFileSystem

    archive, member = _split(path)
    version = (archive, *storage.walk(archive))
    system = _opened.get(version, lambda: ZipFileSystem(storage.open_binary(archive)))
    return system, member


def zarr_array(path: str) -> Any:
    """For codecs that only zarr-python decodes."""
    import zarr

    archive, member = _split(path)
    return zarr.open_array(zarr.storage.ZipStore(archive), path=member, mode="r")
