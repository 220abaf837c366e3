"""Letting one of many processes make a file while the others wait for it.

The maker keeps touching a lock file. If the touching stops, the maker is dead or frozen, and whoever
creates the next lock file makes the file instead. So no lock is ever broken, and at worst work is repeated.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

POLL_SECONDS = 0.1
_TOUCH_POLLS = 5
_SILENT_POLLS = 50
"""After this many looks at an untouched lock, its holder is given up."""
_MOST_POLLS = 3000
_MOST_MAKERS = 4
"""Once so many have failed, everybody works alone."""


@contextmanager
def turn_to_make(path: Path) -> Iterator[None]:
    """Enter when `path` has appeared, or when it is up to this process to make it."""
    locks = [path.with_name(f"{path.name}.lock{number}") for number in range(_MOST_MAKERS)]
    held = None
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        held = next((lock for lock in locks if not path.exists() and _take_or_wait(lock, path)), None)
    over = threading.Event()
    if held:
        threading.Thread(target=_keep_touching, args=[held, over], daemon=True).start()
    try:
        yield
    finally:
        over.set()
        for lock in locks if path.exists() else filter(None, [held]):
            with suppress(OSError):
                lock.unlink()


def _take_or_wait(lock: Path, path: Path) -> bool:
    """True if the lock is now ours. False once its holder has finished, failed or fallen silent."""
    with suppress(FileExistsError):
        lock.touch(exist_ok=False)
        return True
    last, silent = None, 0
    for _ in range(_MOST_POLLS):
        try:
            with lock.open("rb") as file:  # Opening makes NFS ask the server.
                touched = os.fstat(file.fileno()).st_mtime_ns
        except FileNotFoundError:
            break
        last, silent = touched, silent + 1 if touched == last else 0
        if silent >= _SILENT_POLLS or path.exists():
            break
        time.sleep(POLL_SECONDS)
    return False


def _keep_touching(lock: Path, over: threading.Event) -> None:
    with suppress(OSError):
        while not over.wait(_TOUCH_POLLS * POLL_SECONDS):
            os.utime(lock)
