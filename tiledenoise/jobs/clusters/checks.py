"""Making sure, before any work, that every process of a cluster can do it."""

import importlib
import time
from collections.abc import Sequence
from typing import Any

from tiledenoise.io import storage
from tiledenoise.jobs.reporting.errors import describe
from tiledenoise.version import __version__

_ATTEMPTS = 3


def check_versions(client: Any) -> None:
    """The scheduler unpickles tasks, so it needs the package as the workers do."""

    # Nested, so that it is pickled by value and runs where the package is missing.
    def installed() -> str | None:
        try:
            return importlib.import_module("tiledenoise.version").__version__
        except ImportError:
            return None

    found = {f"the worker {address}": version for address, version in client.run(installed).items()}
    for who, version in (found | {"the scheduler": client.run_on_scheduler(installed)}).items():
        if version != __version__:
            has = f"has tiledenoise {version}" if version else "does not have tiledenoise installed"
            raise OSError(f"{who} {has}; install version {__version__} there, as on this machine")


def check_paths(client: Any, paths: Sequence[str]) -> None:
    if client is None:
        return
    for address, problem in client.run(first_unseen, paths).items():
        if problem:
            raise OSError(
                f"the worker {address} {problem}; workers read and write storage themselves, "
                "so source and target must be on a shared file system or in an object store"
            )


def first_unseen(paths: Sequence[str]) -> str | None:
    for path in paths:
        try:
            # A network file system can take a moment to show a new file.
            for _ in range(_ATTEMPTS):
                if storage.exists(path):
                    break
                time.sleep(1)
            else:
                return f"cannot see {storage.redact(path)}"
        except (OSError, ValueError) as error:
            return f"cannot see {storage.redact(path)} ({describe(error)})"
    return None
