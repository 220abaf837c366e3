"""How kernels are compiled: serial, without the GIL, and without fast-math, which would reorder sums.

Compiled code cannot allocate. Its Python wrapper passes in scratch space, once per tile.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba

from tiledenoise.kernels.vector.cache import KernelCache

_jit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, called from Python and cached on disk."""
    dispatcher = _jit()(function)
    dispatcher._cache = KernelCache(f"{function.__module__.rpartition('kernels.')[2]}.{function.__name__}")
    return dispatcher


def stage(function: Callable[..., Any]) -> Any:
    """Compile a loop that kernels call. It cannot be called from Python."""
    return _jit(no_cpython_wrapper=True)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers. It cannot be called from Python."""
    return _jit(no_cpython_wrapper=True, forceinline=True)(function)


def section(function: Callable[..., Any]) -> Any:
    """Paste a function into its callers. Otherwise each level of calls compiles all below it again."""
    return _jit(no_cpython_wrapper=True, inline="always")(function)
