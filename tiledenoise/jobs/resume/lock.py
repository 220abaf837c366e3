"""One run at a time on a target, with no lock left behind by a run that was killed."""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tiledenoise.io import storage
from tiledenoise.jobs.resume import folders

LEASE_SECONDS = 120
"""A lease that has not been renewed for this long belongs to a run that has died."""


@contextmanager
def locked(path: str, target: str) -> Iterator[None]:
    """Hold the lock file `path`, or raise BlockingIOError if another run is writing `target`.

    The kernel's lock dies with its process. Where there is none (object stores, Windows, some
    cluster file systems), a lease stands in.
    """
    with ExitStack() as stack:
        if storage.is_url(path) or not _flock(Path(path), target, stack):
            stack.enter_context(_lease(f"{path}.lease", target))
        yield


def _busy(target: str, detail: str = "") -> BlockingIOError:
    return BlockingIOError(f"another run is writing {storage.redact(target)}{detail}; wait for it or stop it")


def _flock(path: Path, target: str, stack: ExitStack) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A run that is finishing removes the file and its folder, perhaps just as we open them.
        with suppress(FileNotFoundError):
            file = stack.enter_context(path.open("ab"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _busy(target) from None
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                    raise
                path.unlink(missing_ok=True)
                return False
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                stack.callback(path.unlink, missing_ok=True)
                return True


@contextmanager
def _lease(path: str, target: str) -> Iterator[None]:
    owner = {"format": 1, "host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    released = threading.Event()

    def content() -> bytes:
        return json.dumps(owner | {"renewed": time.time()}).encode()

    def is_ours() -> bool:
        return _holder(path).get("token") == owner["token"]

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 8):
            with suppress(OSError):
                if is_ours():
                    storage.write_bytes(path, content())

    if holder := _holder(path):
        if _is_alive(holder):
            raise _busy(target, f" (process {holder['pid']} on {holder['host']})")
        folders.remove(path)
    if not _create(path, content()) or not is_ours():
        raise _busy(target)
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            if is_ours():
                folders.remove(path)


def _holder(path: str) -> dict:
    try:
        return json.loads(storage.read_bytes(path))
    except FileNotFoundError:
        return {}
    except ValueError:  # Its writer died before the first byte.
        return {"renewed": 0}


def _is_alive(holder: dict) -> bool:
    import psutil

    if time.time() - holder["renewed"] > LEASE_SECONDS:
        return False
    if holder["host"] != socket.gethostname():
        return True
    try:
        return psutil.Process(holder["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _create(path: str, content: bytes) -> bool:
    """Write a file only if there is none, and tell whether there was none."""
    if storage.is_url(path):
        with storage.remote(path) as (system, key), suppress(FileExistsError):
            system.pipe_file(key, content, mode="create")
            return True
    else:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError), Path(path).open("xb") as file:
            file.write(content)
            return True
    return False
