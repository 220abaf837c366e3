"""A store for zarr-python that reads a URL as all our other requests do: with retries and credentials."""

import asyncio
from typing import Any

from zarr.storage import MemoryStore

from tiledenoise.io import storage


class Fetched(MemoryStore):
    """One array, whose metadata is the file `marker`. Only `get` is needed to read it."""

    def __init__(self, path: str, marker: str) -> None:
        super().__init__(read_only=True)
        self.path, self.marker = path, marker

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self._read, storage.join(self.path, key), byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    def _read(self, path: str, span: Any) -> bytes | None:
        start = getattr(span, "start", getattr(span, "offset", -getattr(span, "suffix", 0)))
        try:
            return storage.read_bytes(path, start, span.end - start if hasattr(span, "end") else None)
        except FileNotFoundError:
            return None
        except PermissionError:
            if storage.hides_missing(self.path) and storage.exists(storage.join(self.path, self.marker)):
                return None
            raise
