"""The members of a zip file, addressed as zip://ARCHIVE!/MEMBER so that `storage` can read them."""

from typing import Any

from tiledenoise.io import storage
from tiledenoise.io.pixels.cache import Cache

_opened = Cache(2, lambda _: 1)


def address(archive: str, member: str = "") -> str:
    return f"zip://{archive}!/{member}".rstrip("/")


def filesystem(path: str) -> tuple[Any, str]:
    """The archive as an fsspec file system, and the path within it."""
    from fsspec.implementations.zip import ZipFileSystem

    archive, _, member = f"{path}/".removeprefix("zip://").rpartition("!/")
    version = (archive, *storage.walk(archive))
    system = _opened.get(version, lambda: ZipFileSystem(storage.open_binary(archive)))
    return system, member.strip("/")
