"""Bytes on local disks and in object stores, addressed by path or URL."""

import importlib
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from tiledenoise.io.extras import install_hint

_REQUESTS = 8
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# An S3 secret may hold a slash, but in a web address "name:1234/" is a host and its port.
_LOGIN = re.compile(
    r"(?<=://)(?!(?:(?<=http://)|(?<=https://))[^\s/:@]*:\d+/)([^\s/:@]*:[^\s@]*|[^\s/@]+)@(?:[^\s/@]*@)*"
)
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*?(?=[:,]?(?:[\s'\"]|$))")


def is_url(path: str) -> bool:
    return _SCHEME.match(path) is not None


def locate(path: str | os.PathLike[str]) -> str:
    """An absolute path or a URL, which means the same on every worker."""
    text = os.fspath(path)
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    return text.rstrip("/") if is_url(text) else str(Path(text).expanduser().absolute())


def redact(text: str) -> str:
    """`text` without the user name, password and query string of any URL in it."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


def _split_query(path: str) -> tuple[str, str]:
    if can_list(path):
        return path, ""
    base, mark, query = path.partition("?")
    return base, mark + query


def join(path: str, *names: str) -> str:
    base, query = _split_query(path)
    return "/".join([base.rstrip("/"), *filter(None, names)]) + query


def name(path: str) -> str:
    return redact(path).rstrip("/").rpartition("/")[2] if is_url(path) else Path(path).name


def sibling(path: str, other: str) -> str:
    if not is_url(path):
        return str(Path(path).parent / other)
    base, query = _split_query(path)
    return f"{base.rpartition('/')[0]}/{other}{query}"


def natural(name: str) -> list[Any]:
    """A sort key under which 2 comes before 10."""
    return [int(part) if position % 2 else part for position, part in enumerate(re.split(r"(\d+)", name))]


def can_list(path: str) -> bool:
    return not path.startswith(("http://", "https://"))


def each(path: str, function: Callable[[Any], None], items: Iterable[Any]) -> None:
    """Call `function` on items that each wait for the storage of `path`: several at once if it is remote."""
    if is_url(path) and not path.startswith("zip:///"):
        with ThreadPoolExecutor(_REQUESTS) as pool:
            list(pool.map(function, items))
    else:
        for item in items:
            function(item)


def driver_options(path: str) -> dict[str, Any]:
    """`path` as fsspec takes it, under "path", with the key and secret of an S3 URL as options."""
    if not (path.startswith("s3://") and (login := _LOGIN.search(path))):
        return {"path": path}
    key, _, secret = login.group()[:-1].partition(":")
    return {"path": path.replace(login.group(), "", 1), "key": unquote(key), "secret": unquote(secret)}


def filesystem(path: str) -> tuple[Any, str]:
    """The fsspec file system that holds `path`, and the path within it."""
    if path.startswith("zip://"):
        return importlib.import_module("tiledenoise.io.archives").filesystem(path)
    import fsspec

    options = driver_options(path)
    try:
        return fsspec.core.url_to_fs(options.pop("path"), use_listings_cache=False, **options)
    except ImportError as error:
        hint = install_hint("s3") if path.startswith(("s3", "http")) else error
        raise ValueError(f"{redact(path)} needs a storage driver that is not installed: {hint}") from None


@contextmanager
def remote(path: str) -> Iterator[tuple[Any, str]]:
    """Like `filesystem`, with the driver's failures raised as `OSError` kinds free of credentials."""
    system = filesystem(path)
    try:
        yield system
    except FileNotFoundError:
        raise FileNotFoundError(f"{redact(path)} does not exist") from None
    except Exception as error:
        kind = PermissionError if isinstance(error, PermissionError) else OSError
        raise kind(redact(f"cannot reach {path}: {error}")) from None


def exists(path: str) -> bool:
    if not is_url(path):
        return Path(path).exists()
    with remote(path) as (system, key):
        return system.exists(key)


def is_folder(path: str) -> bool:
    if not is_url(path):
        return Path(path).is_dir()
    with remote(path) as (system, key):
        return can_list(path) and system.isdir(key)


def listing(folder: str) -> list[str]:
    """The names in a folder."""
    if not is_url(folder):
        return sorted(entry.name for entry in Path(folder).iterdir())
    with remote(folder) as (system, key):
        return sorted(name(entry) for entry in system.ls(key, detail=False))


def walk(path: str) -> Iterator[tuple[str, int, str]]:
    """Each file at or under `path`, in a fixed order: its relative name, size and version stamp."""
    if is_url(path):
        with remote(path) as (system, key):
            entries = system.find(key, detail=True) if is_folder(path) else {key: system.info(key)}
        for entry, facts in sorted(entries.items()):
            stamp = facts.get("ETag") or facts.get("etag") or facts.get("mtime") or ""
            yield entry.removeprefix(key).lstrip("/"), facts["size"], str(stamp)
    elif Path(path).is_dir():
        for child in listing(path):
            for entry, length, stamp in walk(join(path, child)):
                yield f"{child}/{entry}".rstrip("/"), length, stamp
    else:
        status = Path(path).stat()
        yield "", status.st_size, str(status.st_mtime_ns)


def size(path: str) -> int:
    if not is_url(path):
        return Path(path).stat().st_size
    with remote(path) as (system, key):
        return system.size(key)


def open_binary(path: str) -> IO[bytes]:
    if not is_url(path):
        return Path(path).open("rb")
    with remote(path) as (system, key):
        return system.open(key, "rb", block_size=1 << 18, cache_type="blockcache")


def read_bytes(path: str, start: int = 0, length: int | None = None) -> bytes:
    """At most `length` bytes from `start`, which counts from the end when negative."""
    if is_url(path):
        with remote(path) as (system, key):
            end = None if length is None else start + length
            content = system.cat_file(key, start=start if start or length else None, end=end)
        # Some web servers answer a request for a range with the whole file.
        return content[start:end] if start < 0 or (length is not None and len(content) > length) else content
    with Path(path).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) + start) if start < 0 else start)
        return file.read(length)


def make_folder(folder: Path) -> None:
    """Create a folder and those above it, except `<target>.partial/run-*`, which only its job creates.

    A job moves or removes that folder when it ends, so a worker that wakes up later can write nothing.
    """
    if folder.name.startswith("run-") and folder.parent.suffix == ".partial":
        return
    try:
        folder.mkdir(exist_ok=True)
    except FileNotFoundError:
        if folder.parent != folder:
            make_folder(folder.parent)
        folder.mkdir(exist_ok=True)


def write_bytes(path: str, content: bytes) -> None:
    """Store an object whole or not at all, creating its folder."""
    if is_url(path):
        with remote(path) as (system, key):
            system.pipe_file(key, content)
        return
    target = Path(path)
    make_folder(target.parent)
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
