"""The compile cache on disk.

numba's own cache is keyed on a kernel's file alone, so it serves stale code when a helper elsewhere changes,
and its shared index can be corrupted by two processes. This one is keyed on every kernel source, and each
specialisation is one file, written atomically.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from tiledenoise.kernels.vector.simd import LANES


def source_key(sources: Path = Path(__file__).parents[1]) -> str:
    """A digest of every kernel source and of the tools that compile them."""
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr(tools).encode())
    for path in sorted(sources.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _usable(root: Path) -> bool:
    """Whether `root` can be written and is the user's own: what it holds is run as code."""
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        owned = not hasattr(os, "getuid") or root.stat().st_uid == os.getuid()
    except OSError:
        return False
    return owned and os.access(root, os.W_OK)


@functools.cache
def folder() -> Path | None:
    """The first usable cache folder, or None when there is none and every process must compile."""
    roots = [Path(os.environ["TILEDENOISE_CACHE"])] if os.environ.get("TILEDENOISE_CACHE") else []
    roots += [
        Path(base) / "tiledenoise"
        for key in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
        if (base := os.getenv(key))
    ]
    with contextlib.suppress(RuntimeError):
        roots.append(Path.home() / ".cache" / "tiledenoise")
    with contextlib.suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else "user"
        roots.append(Path(tempfile.gettempdir()) / f"tiledenoise-{user}")
    return next((root / source_key() for root in roots if _usable(root)), None)


@functools.cache
def _announce() -> None:
    later = "later runs reuse them" if folder() else "no cache folder is writable, so set TILEDENOISE_CACHE"
    print(f"tiledenoise: compiling kernels for this CPU; {later}", file=sys.stderr, flush=True)


class KernelCache(caching.NullCache):
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, signature: Any, context: Any) -> Path | None:
        key = hashlib.sha256(repr((signature, context.codegen().magic_tuple(), LANES)).encode()).hexdigest()[
            :20
        ]
        return root / f"{self._name}-{key}" if (root := folder()) else None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context)
        with contextlib.suppress(OSError):
            stored = path.read_bytes() if path else b""
            checksum, payload = stored[:32], stored[32:]
            if hashlib.sha256(payload).digest() == checksum:
                # numba's own cache refreshes the context here, which imports most of numba and SciPy.
                # Code that cannot allocate needs none of it.
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (path := self._path(sig, cres.target_context)) is None:
            return
        payload = serialize.dumps(cres._reduce())
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        except OSError:  # a full disk costs the next run a compile, and no more
            with contextlib.suppress(OSError):
                partial.unlink()
