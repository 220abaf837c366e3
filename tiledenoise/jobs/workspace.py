"""The folder beside a target in which it is made, and the record that lets a run be resumed.

<target>.partial/
    lock
    record.json              the format, the input's fingerprint and the settings
    run-<token>/             a new one for each fresh start, which stray workers cannot reach
        <image>-<step>/      a ledger, and the staged result unless that goes straight to a store
        result/<target>      renamed to the target when it is whole
"""

import json
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from tiledenoise.io import storage
from tiledenoise.jobs import folders
from tiledenoise.jobs.ledger import Gate, Ledger
from tiledenoise.jobs.lock import locked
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

    def conflict(self, new: "Record") -> str | None:
        """How `new` differs, other than in its input."""
        if self.version != new.version:
            return f"by tiledenoise {self.version}, and this is {new.version}"
        return difference(self.settings, new.settings)


def difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    changes = [
        f"{name} was {old.get(name, 'not given')} and is now {new.get(name, 'not given')}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    return f"with other settings ({changes[0]})" if changes else None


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

    def ledger(self, image: int, step: int) -> Ledger:
        return Ledger(self.path(f"{image}-{step}"), self._gate)

    def is_whole(self) -> bool:
        """Whether all that the recorded run has left to do is to publish its result."""
        record, _ = self._read()
        return record is not None and storage.exists(storage.join(self.folder, record.run, "whole"))

    def mark_whole(self) -> None:
        folders.touch(self.path("whole"))

    def tiles_done(self) -> int:
        ledgers = (name for name in folders.names(self.path()) if re.fullmatch(r"\d+-\d+", name))
        return sum(len(Ledger(self.path(name)).done()) for name in ledgers)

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
        if count := self.tiles_done():
            kept = f"{count} finished tile{'s are' if count > 1 else ' is'} kept"
            error.add_note(f"{kept} in {storage.redact(self.folder)}, and the same command resumes")
        else:
            self.clear()

    def begin(self, new: Record, overwrite: bool, was_repaired: Callable[[], bool]) -> None:
        """Take up the unfinished run if it is this same job, and otherwise start afresh or refuse."""
        old, reason = self._read()
        if old is not None:
            self._run = old.run
            try:
                reason = old.conflict(new)
                if not reason and old.fingerprint != new.fingerprint and not was_repaired():
                    reason = f"from other input ({old.source} as it was then)"
                if not reason:
                    self._write(replace(new, run=old.run))
                    return
                overwrite = overwrite or not self.tiles_done()
            finally:
                self._run = "" if reason else old.run
        if reason and not overwrite:
            raise FileExistsError(
                f"{storage.redact(self.folder)} holds an unfinished run begun {reason}; "
                "repeat that run to finish it, or use --overwrite to start again"
            )
        self.clear()
        self._run = new.run
        self._write(new)
        folders.create(self.path("result"))

    def _read(self) -> tuple[Record | None, str | None]:
        """The stored record, or else why it cannot be used."""
        if not storage.exists(self.record_path):
            return None, None
        try:
            data = json.loads(storage.read_bytes(self.record_path))
            if data["format"] != FORMAT:
                return None, f"with record format {data['format']}, and this version reads {FORMAT}"
            if _OURS.fullmatch(data["run"]):
                return Record(**data), None
        except (ValueError, KeyError, TypeError):
            pass
        return None, "with a record that is now damaged"

    def _write(self, record: Record) -> None:
        storage.write_bytes(self.record_path, json.dumps(asdict(record), indent=1).encode())

    def publish(self) -> None:
        if storage.exists(self.result):
            folders.publish(self.result, self.target, self.path("replaced"))

    def sweep(self) -> None:
        """Remove what a run left when it died after publishing its result."""
        if storage.exists(self.folder) and (self.is_whole() or not storage.exists(self.record_path)):
            with suppress(OSError), self.held():
                self.clear()

    def clear(self) -> None:
        """The record goes first, so that a run that is half removed is never resumed."""
        self._run = ""
        folders.remove(self.record_path)
        for name in filter(_OURS.fullmatch, folders.names(self.folder)):
            folders.remove(storage.join(self.folder, name))
