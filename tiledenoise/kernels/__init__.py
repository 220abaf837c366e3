"""Compiled loops: arrays in, arrays out.

Modules load on first use (`kernels.nlm.means`), so that importing a method does not import numba.
"""

import importlib
from collections.abc import Callable
from typing import Any


def on_first_use(package: str) -> Callable[[str], Any]:
    """A `__getattr__` for a package, which imports its modules."""

    def load(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return importlib.import_module(f"{package}.{name}")

    return load


__getattr__ = on_first_use(__name__)
