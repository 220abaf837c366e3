"""Object stores and web servers, through fsspec: credentials, time-outs, and errors that leak no secret."""

import importlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from tiledenoise.io import retries
from tiledenoise.io.extras import install_hint

CONNECT_SECONDS, SILENCE_SECONDS = 10, 30
_public: set[str] = set()
"""The buckets that are read without signing, as no credentials were found."""
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# An S3 secret may hold a slash, but in a web address "name:1234/" is a host and its port.
_LOGIN = re.compile(
    r"(?<=://)(?!(?:(?<=http://)|(?<=https://))[^\s/:@]*:\d+/)([^\s/:@]*:[^\s@]*|[^\s/@]+)@(?:[^\s/@]*@)*"
)
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*?(?=[:,]?(?:[\s'\"]|$))")


def is_url(path: str) -> bool:
    return _SCHEME.match(path) is not None


def redact(text: str) -> str:
    """`text` without the user name, password and query string of any URL in it."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _bucket(path: str) -> str:
    return redact(path).split("/")[2] if path.startswith("s3://") else ""


def driver_options(path: str) -> dict[str, Any]:
    """`path` as fsspec takes it, under "path", with the key and secret of an S3 URL as options."""
    if not path.startswith("s3://"):
        return {"path": path}
    if login := _LOGIN.search(path):
        key, _, secret = login.group()[:-1].partition(":")
        return {"path": path.replace(login.group(), "", 1), "key": unquote(key), "secret": unquote(secret)}
    unsigned = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "1")
    return {"path": path, "anon": True} if unsigned or _bucket(path) in _public else {"path": path}


def filesystem(path: str) -> tuple[Any, str]:
    """The fsspec file system that holds `path`, and the path within it."""
    if path.startswith("zip://"):
        return importlib.import_module("tiledenoise.io.archives").filesystem(path)
    import fsspec

    options = driver_options(path)
    try:
        if is_web(path):
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(total=None, sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
            options["client_kwargs"] = {"timeout": timeout}
        elif _bucket(path):
            # The driver's own attempts would multiply ours, and its parallel reads cost a request per chunk.
            limits = {"connect_timeout": CONNECT_SECONDS, "read_timeout": SILENCE_SECONDS}
            options |= {
                "config_kwargs": {"retries": {"total_max_attempts": 1}, **limits},
                "max_concurrency": 1,
            }
        system, key = fsspec.core.url_to_fs(options.pop("path"), use_listings_cache=False, **options)
    except ImportError as error:
        hint = install_hint("s3") if path.startswith(("s3", "http")) else error
        raise ValueError(f"{redact(path)} needs a storage driver that is not installed: {hint}") from None
    if _bucket(path):
        system.retries = 1
    return system, key


class _Retrying:
    """The file system of `path`, each of whose methods is repeated after a passing failure."""

    def __init__(self, path: str) -> None:
        self._path, (self._system, self.key) = path, filesystem(path)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            def attempt() -> Any:
                return getattr(self._system, name)(*arguments, **options)

            try:
                return retries.retried(attempt)
            except Exception as error:
                if not retries.has_cause(error, "NoCredentialsError"):
                    raise
            _public.add(_bucket(self._path))
            self._system, _ = filesystem(self._path)
            return retries.retried(attempt)

        return call


@contextmanager
def remote(path: str) -> Iterator[tuple[Any, str]]:
    """Like `filesystem`, with retries, and with failures raised as `OSError` kinds free of credentials."""
    system = _Retrying(path)
    try:
        yield system, system.key
    except Exception as error:
        raise _explained(path, error) from None


def _explained(path: str, error: Exception) -> OSError:
    status, shown = retries.answer(error)[0], redact(path)
    if status in (401, 403) or isinstance(error, PermissionError):
        unsigned = ", and no credentials were found" * (_bucket(path) in _public)
        return PermissionError(
            f"cannot reach {shown}: access is denied ({status or 403}){unsigned}. "
            "Some servers answer so for a name that does not exist"
        )
    # fsspec reports any failure to learn a web file's size as a file that is not found.
    lost = is_web(path) and error.__cause__ is not None and status not in (404, 410)
    no_member = isinstance(error, KeyError) and path.startswith("zip://")  # as older fsspec reports it
    if (isinstance(error, FileNotFoundError) or status == 410 or no_member) and not lost:
        return FileNotFoundError(f"{shown} does not exist")
    cause = error.__cause__ if lost else error
    reason = str(cause) or ("it timed out" if retries.has_cause(error, "TimeoutError") else repr(cause))
    repeated = " after repeated attempts" * retries.may_pass(error)
    return OSError(redact(f"cannot reach {path}{repeated}: {reason}"))
