"""What one step over an image has done, kept as empty files that the workers leave themselves.

A mark is made after its tile is stored, so whenever a run dies, it loses only the tiles in flight.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledenoise.io import storage
from tiledenoise.jobs.resume import folders
from tiledenoise.tiling.grid.plan import Plan
from tiledenoise.tiling.raster import Region, Sink, Source
from tiledenoise.tiling.tile.denoiser import Denoiser
from tiledenoise.version import __version__

UNREADABLE = "unreadable"
_WRITE_SECONDS = 30


class Gate:
    """Lets a job's threads write until it is closed, so that a failed job can clear up after them."""

    def __init__(self, stop: threading.Event | None = None) -> None:
        self._stop, self._closed, self._inside = stop, False, 0
        self._change = threading.Condition()

    def __reduce__(self) -> tuple[Any, ...]:
        return Gate, ()  # Another process cannot be held back, so it gets an open gate.

    def check(self) -> None:
        if self._closed or (self._stop is not None and self._stop.is_set()):
            raise InterruptedError("stopped")

    def __enter__(self) -> None:
        with self._change:
            self.check()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._change:
            self._inside -= 1
            self._change.notify_all()

    def close(self) -> None:
        with self._change:
            self._closed = True
            self._change.wait_for(lambda: not self._inside, _WRITE_SECONDS)


@dataclass(frozen=True)
class Checkpoint:
    folder: str = field(repr=False)  # Workers log the tasks that fail, and a URL can hold credentials.
    gate: Gate = field(default_factory=Gate)

    def path(self, *names: str) -> str:
        return storage.join(self.folder, *names)

    def load(self) -> tuple[Denoiser, tuple[int, ...]] | None:
        """The global values and the tile shape that the step began with, if it has begun."""
        if not storage.exists(self.path("denoiser.json")):
            return None
        tile = storage.read_bytes(self.path("tile")).split()
        return Denoiser.model_validate_json(storage.read_bytes(self.path("denoiser.json"))), tuple(
            map(int, tile)
        )

    def save(self, denoiser: Denoiser, tile: tuple[int, ...]) -> None:
        folders.create(self.path("done"))
        storage.write_bytes(self.path("tile"), " ".join(map(str, tile)).encode())
        storage.write_bytes(self.path("denoiser.json"), denoiser.model_dump_json().encode())

    def done(self) -> set[int]:
        return {int(name) for name in folders.names(self.path("done")) if name.isdigit()}


@dataclass(frozen=True)
class MarkingSink:
    """A sink that marks each tile in the checkpoint once it is stored."""

    sink: Sink
    checkpoint: Checkpoint
    plan: Plan
    version: str = __version__

    def __setitem__(self, region: Region, tile: np.ndarray, /) -> None:
        # Workers can join after the checks at the start, and can outlive the run that they worked for.
        if self.version != __version__:
            raise OSError(f"a worker has tiledenoise {__version__}, and the client {self.version}")
        if not storage.exists(self.checkpoint.path("denoiser.json")):
            raise OSError(storage.redact(f"a worker cannot see {self.checkpoint.folder}"))
        with self.checkpoint.gate:
            self.sink[region] = tile
            folders.touch(self.checkpoint.path("done", str(self.plan.number(region))))


class CheckedSource:
    """A source that marks a checksum of all that is read from it, and marks a failure to read.

    Repairing a damaged source changes its fingerprint. The checksums then tell whether the work
    done before the failure still holds.
    """

    def __init__(self, source: Source, checkpoint: Checkpoint, name: str) -> None:
        self._source, self._folder, self._gate = source, checkpoint.path(name), checkpoint.gate
        self.shape, self.dtype = source.shape, source.dtype

    def __getitem__(self, region: Region, /) -> Any:
        try:
            values = self._source[region]
        except (OSError, ValueError):
            with suppress(OSError), self._gate:
                folders.touch(storage.join(self._folder, UNREADABLE))
            raise
        with self._gate:
            folders.touch(storage.join(self._folder, _mark(region, values)))
        return values

    def marks(self) -> list[str]:
        return folders.names(self._folder)

    def still_holds(self, mark: str) -> bool:
        """Whether the source has the same values now as when this mark was made."""
        if mark == UNREADABLE:
            return True
        region = tuple(slice(*map(int, span.split("-"))) for span in mark.split("_")[:-1])
        return _mark(region, self._source[region]) == mark


def _mark(region: Region, values: Any) -> str:
    from imagecodecs import deflate_crc32

    content: Any = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    checksum = deflate_crc32(content)
    return "_".join([*(f"{part.start}-{part.stop}" for part in region), f"{checksum:08x}"])
