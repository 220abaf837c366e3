"""How far a job has come, on stderr: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from typing import Any, Self

LOG_SECONDS = 10


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"


class Progress:
    """Counts work in files, of which a tile is a fraction. Safe to use from many threads."""

    def __init__(self, files: int = 1, shown: bool = False) -> None:
        self._files, self._shown = files, shown
        self._lock = threading.Lock()
        self._label, self._bar = "starting", None
        self._finished = self._worked = self._pixels = 0.0
        self._start: float | None = None
        self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if self._shown and sys.stderr.isatty():
            self._bar = _bar(self._files)
            self._draw()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def say(self, message: str) -> None:
        if self._shown:
            print(message, file=sys.stderr, flush=True)

    def phase(self, label: str) -> None:
        self._label = label
        self._draw()

    def begin(self) -> None:
        """Start the clock that speed and time left are measured by, unless it is running."""
        self._start = self._start or time.monotonic()

    def advance(self, files: float, pixels: int = 0) -> None:
        """With no `pixels`, this is work that an earlier run did, which tells nothing of speed."""
        with self._lock:
            self._finished += files
            self._worked += files if pixels else 0
            self._pixels += pixels
        self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        text = f"{self._finished / self._files:.0%}"
        if self._start and self._worked:
            elapsed = max(now - self._start, 1e-6)
            left = max(self._files - self._finished, 0) * elapsed / self._worked
            text += f", {self._pixels / elapsed / 1e6:.3g} MP/s, {duration(left)} left"
        if self._bar is not None:
            self._bar.update(
                self._bar.task_ids[0], completed=self._finished, description=self._label, text=text
            )
        elif now - self._logged >= LOG_SECONDS:
            self._logged = now
            self.say(f"{self._label}: {text}")


def _bar(total: int) -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[text]}", markup=False),
        console=console.Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    bar.add_task("", total=total, text="")
    bar.start()
    return bar
