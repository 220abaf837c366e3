"""One source on its way to one target: open, check, denoise, write, publish."""

import errno
import functools
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from tiledenoise import io
from tiledenoise.io import storage
from tiledenoise.jobs import folders, page, passes, targets
from tiledenoise.jobs.checks import check_paths
from tiledenoise.jobs.ledger import UNREADABLE
from tiledenoise.jobs.order import Order
from tiledenoise.jobs.passes import Crew, Outcome
from tiledenoise.jobs.report import Report
from tiledenoise.jobs.workspace import Record, Workspace

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class FileJob:
    """Creating one makes every check that needs no pixels, and writes nothing."""

    def __init__(self, order: Order) -> None:
        self._start = time.perf_counter()
        self.order, self.settings = order, order.settings
        self.dataset = self.settings.open(order.source)
        self.rasters = [self.settings.raster(image) for image in self.dataset.images]
        self.size = sum(map(passes.values, self.rasters))
        targets.check_apart(self.dataset.files, order.target)
        self.writer = self.settings.writer(order.target, self.dataset)
        self.workspace = Workspace(order.target)
        self._fingerprint = io.fingerprint(self.dataset)

        self._finished = None
        if order.in_batch or not storage.exists(self.workspace.record_path):
            self._finished = self._check_target()
        if order.page is not None and not self.is_finished:
            targets.check_apart(self.dataset.files, order.page)
            targets.check_writable(order.page)

    @property
    def is_finished(self) -> bool:
        return self._finished is not None

    def _check_target(self, whole: bool = False) -> dict[str, Any] | None:
        """Raise unless the target may be written. Returns its record if this same job has finished it."""
        target, why = self.order.target, ""
        if not storage.exists(target):
            return None
        if whole or self.order.in_batch:
            record = io.read_record(target) or {}
            if record.get("id") == targets.identity(self._fingerprint, self.settings):
                return record
            why = targets.other_making(record, self.settings)
        if not self._is_half_copied():
            targets.check_replaceable(target, self.settings.overwrite, why)
        return None

    def _is_half_copied(self) -> bool:
        target = self.order.target
        return storage.is_url(target) and self.workspace.is_whole() and not io.is_image_store(target)

    def run(self, crew: Crew) -> Report:
        workspace = self.workspace
        with self._naming_target():
            if self._finished is not None:
                return self._skip(self._finished, crew)
            with workspace.held(crew.stop):
                self._check_target(workspace.is_whole())
                workspace.begin(self._record(), self.settings.overwrite, lambda: self._was_repaired(crew))
                check_paths(crew.workers.client, [self.dataset.files[0], workspace.record_path])
                outcomes = [self._denoise(number, crew) for number in range(len(self.rasters))]
                if not workspace.is_whole():
                    self._write(outcomes, crew)
                    workspace.mark_whole()
                self._check_target(whole=True)
                workspace.publish()
                workspace.clear()
        return self._report(outcomes)

    @contextmanager
    def _naming_target(self) -> Iterator[None]:
        """The system's errors name a temporary file or none, and the user knows only the target."""
        try:
            yield
        except OSError as error:
            ours = str(error.filename).startswith(self.workspace.folder)
            above = self.workspace.folder.startswith(str(error.filename))
            if not error.strerror or not (ours or above or error.errno in _CANNOT_WRITE):
                raise
            target = storage.redact(self.order.target)
            named = OSError(error.errno, f"cannot write {target}: {error.strerror}")
            for note in getattr(error, "__notes__", ()):
                named.add_note(note)
            raise named from error

    def _skip(self, record: dict[str, Any], crew: Crew) -> Report:
        self.workspace.sweep()
        crew.progress.advance(1)
        return self.order.report(status="skipped", noise=targets.recorded_noise(record))

    def _record(self) -> Record:
        tile = {} if self.settings.tile is None else {"tile": str(self.settings.tile)}
        source = storage.redact(self.order.source)
        return Record(source=source, fingerprint=self._fingerprint, settings=self.settings.stated() | tile)

    def _was_repaired(self, crew: Crew) -> bool:
        """Whether the last run failed to read the source, and all that it did read is still the same."""
        seen = []
        for number, raster in enumerate(self.rasters):
            ledger = self.workspace.ledger(number, 0)
            begun = ledger.load()
            if storage.exists(ledger.path("source")) or (
                begun and begun[0].layout.shape != raster.pixels.shape
            ):
                return False
            seen += [(witness, witness.marks()) for witness in passes.witnesses(raster, ledger).values()]
        if not any(UNREADABLE in marks for _, marks in seen):
            return False
        crew.progress.phase("comparing")
        return all(
            same for witness, marks in seen for _, same in crew.workers.each(witness.still_holds, marks)
        )

    def _denoise(self, number: int, crew: Crew) -> list[Outcome]:
        """Every step over one image. Each but the last, and the last for a single file, is staged."""
        steps, tile, raster = self.settings.steps, self.settings.tile, self.rasters[number]
        share = passes.values(raster) / self.size / len(steps)
        image, ledger = self.dataset.images[number], self.workspace.ledger(number, 0)
        raster = passes.readable(image, raster, steps[0], tile, ledger, crew)
        outcomes = []
        for position, step in enumerate(steps):
            sink, ledger = self.sink(number, position), self.workspace.ledger(number, position)
            outcomes.append(passes.run_pass(raster, step, tile, sink, ledger, crew, share))
            raster = replace(raster, pixels=outcomes[-1].result)
        return outcomes

    def sink(self, image: int, step: int) -> io.StoredArray | None:
        """The target's own array, if this pass writes straight into it."""
        direct = self.writer.is_store and step == len(self.settings.steps) - 1
        return self._arrays[image] if direct else None

    @functools.cached_property
    def _arrays(self) -> list[io.StoredArray]:
        return self.writer.arrays(self.workspace.result)

    def _write(self, outcomes: list[list[Outcome]], crew: Crew) -> None:
        if io.fingerprint(self.dataset) != self._fingerprint:
            self.workspace.clear()
            raise OSError(f"{storage.redact(self.order.source)} changed while it was being read")
        crew.progress.phase("writing")
        results = [steps[-1].result for steps in outcomes]
        recipes = [[outcome.recipe for outcome in steps] for steps in outcomes]
        record = targets.provenance(self.order.source, self._fingerprint, self.settings, recipes)
        scratch = self.workspace.path("scratch")
        with nullcontext() if self.writer.is_store else folders.flushing(self.workspace.result):
            self.writer.finish(self.workspace.result, results, record, scratch=scratch, map=crew.map)
        if self.order.page is not None:
            html = page.job_page(self.order, self.dataset.images, outcomes, self._report(outcomes))
            page.write_page(self.order.page, html)

    def _report(self, outcomes: list[list[Outcome]]) -> Report:
        every = [outcome for steps in outcomes for outcome in steps]
        tally = sum((outcome.tally for outcome in every), Counter[str]())
        return self.order.report(
            noise=every[0].recipe.noise,
            strengths=[treatment.strength for treatment in every[0].recipe.treatments],
            tiles_total=sum(outcome.tiles for outcome in every),
            tiles_computed=tally.pop("tiles", 0),
            pixels=tally.pop("pixels", 0),
            counters={name: int(count) for name, count in tally.items()},
            seconds=time.perf_counter() - self._start,
            notes=[storage.redact(note) for note in (*self.dataset.notes, *self.writer.notes)],
        )
