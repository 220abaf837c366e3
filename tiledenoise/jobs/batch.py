"""Many files on one set of workers.

Every file goes first to a worker, which does a small one from start to end. A large one comes back, and
its tiles are spread over all the workers.
"""

import json
import threading
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from pathlib import Path

from tiledenoise.io import storage
from tiledenoise.jobs import folders
from tiledenoise.jobs.checks import check_paths, first_unseen
from tiledenoise.jobs.clusters import connect, is_cluster_failure
from tiledenoise.jobs.config.load import Batch
from tiledenoise.jobs.errors import describe
from tiledenoise.jobs.file import FileJob
from tiledenoise.jobs.order import Order
from tiledenoise.jobs.passes import Crew
from tiledenoise.jobs.progress import Progress, duration
from tiledenoise.jobs.report import Report
from tiledenoise.jobs.shared_noise import with_shared_noise
from tiledenoise.jobs.targets import check_writable
from tiledenoise.tiling.workers import Workers
from tiledenoise.version import __version__

SMALL, LARGE = 2**20, 2**26
"""In pixels times samples. Between the two, a file is split only if there are too few to go round."""
_SPLIT_AT_ONCE = 3
"""So that the workers have tiles while another file is being measured or written."""


def run_batch(batch: Batch, progress: Progress) -> list[Report]:
    """One report per order, in order."""
    if batch.summary:
        check_writable(batch.summary)
    with progress, connect(batch.cluster, progress) as workers:
        _check_storage(batch.orders, workers)
        orders = batch.orders
        if batch.shared_noise:
            progress.phase("measuring")
            orders = with_shared_noise(orders, batch.shared_noise, workers)
        reports: dict[int, Report] = {}
        progress.phase("denoising")
        progress.begin()
        try:
            for number, report in _outcomes(orders, workers, progress):
                reports[number] = report
                progress.say(f"[{len(reports)}/{len(orders)}] {_line(report)}")
        except KeyboardInterrupt as error:
            if not hasattr(error, "__notes__"):
                error.add_note(
                    f"{len(reports)} of {len(orders)} files were dealt with; the same command resumes"
                )
            raise
        finally:
            if batch.summary:
                _write_summary(batch.summary, orders, reports)
    return [reports[number] for number in range(len(orders))]


def _line(report: Report) -> str:
    if report.status == "failed":
        return f"failed: {report.source}"
    if report.status == "skipped":
        return f"already done: {report.target}"
    return "\n".join([f"{report.target} in {duration(report.seconds)}", *(f"  {n}" for n in report.notes)])


def _write_summary(path: str, orders: Sequence[Order], reports: dict[int, Report]) -> None:
    """Also after a run that was stopped, so that an older summary is not taken for this one's."""
    unfinished = {"status": "failed", "error": "the run ended before this file was finished"}
    rows = [
        (reports.get(number) or order.report(**unfinished)).to_dict() for number, order in enumerate(orders)
    ]
    storage.write_bytes(path, json.dumps(rows, indent=1).encode())


def _check_storage(orders: Sequence[Order], workers: Workers) -> None:
    """A worker with a disk of its own at the output's path would write results that nobody finds."""
    if workers.client is None:
        return
    by_folder = {storage.sibling(order.source, ""): order.source for order in orders}
    sources = [source for source in list(by_folder.values())[:16] if storage.exists(source)]
    probe = storage.sibling(orders[0].target, f".tiledenoise-{uuid.uuid4().hex[:12]}")
    try:
        with suppress(OSError):  # Each file reports an unwritable folder for itself, unless it is finished.
            storage.write_bytes(probe, b"")
            sources.append(probe)
        check_paths(workers.client, sources)
    finally:
        with suppress(OSError):
            folders.remove(probe)


def _outcomes(orders: Sequence[Order], workers: Workers, progress: Progress) -> Iterator[tuple[int, Report]]:
    crew = Crew(workers, progress, threading.Event())
    if workers.client is None and workers.count == 1:
        yield from ((number, _split(order, crew)) for number, order in enumerate(orders))
        return
    waiting = deque(range(len(orders)))
    pending: dict[futures.Future, int] = {}
    split: set[futures.Future] = set()
    splitters = futures.ThreadPoolExecutor(_SPLIT_AT_ONCE, "tiledenoise-file")
    try:
        while waiting or pending:
            count = workers.count
            while waiting and len(pending) - len(split) < 2 * count:
                limit = LARGE if len(waiting) > 2 * count else SMALL
                number = waiting.popleft()
                pending[_submit_whole(orders[number], limit, crew)] = number
            for task in futures.wait(pending, timeout=1, return_when=futures.FIRST_COMPLETED).done:
                number = pending.pop(task)
                if (report := _result(task, orders[number], workers)) is None:
                    split.add(task := splitters.submit(_split, orders[number], crew))
                    pending[task] = number
                    continue
                if task not in split:
                    progress.advance(1, report.pixels)
                split.discard(task)
                yield number, report
    finally:
        assert crew.stop is not None
        crew.stop.set()
        for task in pending:
            task.cancel()
        splitters.shutdown(wait=workers.client is None)


def _submit_whole(order: Order, limit: float, crew: Crew) -> futures.Future:
    if crew.workers.client is None:
        return crew.workers.submit(_whole, order, limit, crew.stop)
    folder = None
    if not storage.is_url(order.target):
        with suppress(OSError):
            Path(order.target).parent.mkdir(parents=True, exist_ok=True)
            folder = str(Path(order.target).parent)
    return crew.workers.submit(_whole_elsewhere, order, limit, __version__, folder)


def _result(task: futures.Future, order: Order, workers: Workers) -> Report | None:
    try:
        return task.result()
    except Exception as error:
        return _failure(order, error, workers)


def _failure(order: Order, error: Exception, workers: Workers) -> Report:
    if is_cluster_failure(error, workers.client):
        raise error
    return order.report(status="failed", error=describe(error))


def _whole(order: Order, limit: float, stop: threading.Event | None = None) -> Report | None:
    """Do a file on this thread alone, or return None if it is over `limit`."""
    job = FileJob(order)
    if job.size > limit and not job.is_finished:
        return None
    with Workers(1) as alone:
        return job.run(Crew(alone, stop=stop))


def _whole_elsewhere(order: Order, limit: float, version: str, folder: str | None) -> Report | None:
    """As `_whole`. A worker that joined after the start has not been checked, so it checks itself."""
    if version != __version__:
        raise OSError(f"a worker has tiledenoise {__version__}, and the client {version}")
    if folder and (problem := first_unseen([folder])):
        raise OSError(f"a worker {problem}")
    return _whole(order, limit)


def _split(order: Order, crew: Crew) -> Report:
    part = _Part(crew.progress)
    try:
        return FileJob(order).run(Crew(crew.workers, part, crew.stop))
    except Exception as error:
        return _failure(order, error, crew.workers)
    finally:
        part.finish()


class _Part(Progress):
    """One file's share of a batch's progress, which counts in full even if the file fails."""

    def __init__(self, batch: Progress) -> None:
        super().__init__()
        self._batch, self._left = batch, 1.0

    def advance(self, files: float, pixels: int = 0) -> None:
        self._left -= files
        self._batch.advance(files, pixels)

    def finish(self) -> None:
        self.advance(self._left)
