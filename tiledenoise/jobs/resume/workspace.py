"""The folder beside a target in which it is made, and the record that lets a run be resumed.

<target>.partial/
    lock
    record.json              the format, the input's fingerprint and the settings
    run-<token>/             a new one for each fresh start, which stray workers cannot reach
        <image>-<step>/      a checkpoint, and the staged result unless that goes straight to a store
        result/<target>      renamed to the target when it is whole
"""

import json
import re
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from tiledenoise.io import storage
from tiledenoise.jobs.resume import folders
from tiledenoise.jobs.resume.checkpoint import Checkpoint, Gate
from tiledenoise.jobs.resume.lock import locked
from tiledenoise.version import __version__

FORMAT = 1
SUFFIX = ".partial"
_RECORD = "record.json"
_OURS = re.compile(r"run-[0-9a-f]{12}|(record\.json|lock\.lease)\.\w+\.partial")


@dataclass(frozen=True, kw_only=True)
class Record:
    format: int = FORMAT
    version: str = __version__
    source: str
    fingerprint: str
    settings: dict[str, Any]
    run: str = field(default_factory=lambda: f"run-{uuid.uuid4().hex[:12]}")


class Workspace:
    def __init__(self, target: str) -> None:
        self._name = storage.name(target)
        # A link is written through, so the result is made on the disk where it will stay.
        self.target = target if storage.is_url(target) else str(Path(target).resolve())
        self.folder = self.target + SUFFIX
        self.record_path = storage.join(self.folder, _RECORD)
        self._run, self._gate = "", Gate()

    def path(self, *names: str) -> str:
        return storage.join(self.folder, self._run, *names)

    @property
    def result(self) -> str:
        return self.path("result", self._name)

    def checkpoint(self, image: int, step: int, run: str = "") -> Checkpoint:
        return Checkpoint(storage.join(self.folder, run or self._run, f"{image}-{step}"), self._gate)

    def is_whole(self, run: str) -> bool:
        """Whether all that a run has left to do is to publish its result."""
        return storage.exists(storage.join(self.folder, run, "whole"))

    def mark_whole(self) -> None:
        folders.touch(self.path("whole"))

    def tiles_done(self, run: str) -> int:
        folder = storage.join(self.folder, run)
        steps = (name for name in folders.names(folder) if re.fullmatch(r"\d+-\d+", name))
        return sum(len(Checkpoint(storage.join(folder, name)).done()) for name in steps)

    @contextmanager
    def held(self, stop: threading.Event | None = None) -> Iterator[None]:
        """Keep other runs out. Afterwards, leave nothing behind but work that can be resumed."""
        self._gate = Gate(stop)
        foreign = [name for name in folders.names(self.folder) if not _OURS.fullmatch(name)]
        if set(foreign) - {"lock", "lock.lease"} and _RECORD not in foreign:
            raise FileExistsError(f"{storage.redact(self.folder)} is in the way: it is not an unfinished run")
        try:
            with locked(storage.join(self.folder, "lock"), self.target):
                try:
                    yield
                except BaseException as error:
                    self._gate.close()
                    with suppress(OSError):
                        self._keep_or_clear(error)
                    raise
        finally:
            if not storage.is_url(self.folder):
                with suppress(OSError):
                    Path(self.folder).rmdir()

    def _keep_or_clear(self, error: BaseException) -> None:
        if not self._run:
            return
        if count := self.tiles_done(self._run):
            kept = f"{count} finished tile{'s are' if count > 1 else ' is'} kept"
            error.add_note(f"{kept} in {storage.redact(self.folder)}, and the same command resumes")
        else:
            self.clear()

    def begin(self, record: Record, run: str = "") -> None:
        """Take up an unfinished `run`, or else start afresh."""
        if not run:
            self.clear()
        self._run = run or record.run
        text = json.dumps(asdict(replace(record, run=self._run)), indent=1)
        storage.write_bytes(self.record_path, text.encode())
        folders.create(self.path("result"))

    def read(self) -> tuple[Record | None, str]:
        """The stored record, or else why it cannot be used."""
        if not storage.exists(self.record_path):
            return None, ""
        try:
            data = json.loads(storage.read_bytes(self.record_path))
            if data["format"] != FORMAT:
                return None, f"with record format {data['format']}, and this version reads {FORMAT}"
            if _OURS.fullmatch(data["run"]):
                return Record(**data), ""
        except (ValueError, KeyError, TypeError):
            pass
        return None, "with a record that is now damaged"

    def publish(self) -> None:
        if storage.exists(self.result):
            folders.publish(self.result, self.target, self.path("replaced"))

    def sweep(self) -> None:
        """Remove what a run left when it died after publishing its result."""
        record, damage = self.read()
        if storage.exists(self.folder) and (self.is_whole(record.run) if record else not damage):
            with suppress(OSError), self.held():
                self.clear()

    def clear(self) -> None:
        """The record goes first, so that a run that is half removed is never resumed."""
        self._run = ""
        folders.remove(self.record_path)
        for name in filter(_OURS.fullmatch, folders.names(self.folder)):
            folders.remove(storage.join(self.folder, name))
