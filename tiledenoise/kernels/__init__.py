"""Compiled loops: arrays in, arrays out.

Modules load on first use (`kernels.nlm`), so that importing a method does not import numba.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
