"""A job as plain data, which can be sent to a worker."""

from dataclasses import dataclass
from typing import Any

from tiledenoise.io import storage
from tiledenoise.jobs.report import Report
from tiledenoise.jobs.settings import Settings


def check_page_name(path: str) -> None:
    """A page replaces what has its name, so that cannot be an image."""
    if not path.lower().endswith((".html", ".htm")):
        raise ValueError(f"the page {storage.redact(path)} must end in .html")


@dataclass(frozen=True, repr=False)  # Workers log the tasks that fail, and a URL can hold credentials.
class Order:
    source: str
    target: str
    settings: Settings
    page: str | None = None
    """Where the HTML report goes."""
    in_batch: bool = False
    """Whether a target that this same job has finished is skipped, instead of being refused or replaced."""

    def __post_init__(self) -> None:
        if self.page is not None:
            check_page_name(self.page)

    def report(self, **facts: Any) -> Report:
        return Report(
            source=storage.redact(self.source),
            target=storage.redact(self.target),
            method=self.settings.steps[0].method,
            steps=self.settings.described_steps(),
            **facts,
        )
