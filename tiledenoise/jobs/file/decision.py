"""What a job is to do, from the state of its target and of any unfinished run beside it."""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from tiledenoise import io
from tiledenoise.io import storage
from tiledenoise.jobs.file import targets
from tiledenoise.jobs.job import Job
from tiledenoise.jobs.resume.workspace import Record, Workspace
from tiledenoise.version import __version__


class Decision(NamedTuple):
    action: Literal["start", "resume", "skip", "publish", "refuse"]
    reason: str = ""
    """Why the job is refused, or else a note for the user."""
    run: str = ""
    """The unfinished run to resume or publish."""
    replaces: bool = False
    """Whether an existing target gives way to the result."""


def decide(job: Job, new: Record, workspace: Workspace, was_repaired: Callable[[str], bool]) -> Decision:
    """Writes nothing. `was_repaired` tells whether all that a run read of a changed source is the same."""
    settings, (old, conflict) = job.settings, workspace.read()
    whole = old is not None and workspace.is_whole(old.run)
    made = (io.read_record(job.target) or {}) if job.in_batch or whole else {}
    ours = made.get("id") == targets.identity(new.fingerprint, settings)
    if ours and job.in_batch and not (settings.redo and _is_earlier(made.get("version", "0"))):
        return Decision("skip")
    replaces = settings.overwrite or ours
    half_copied = whole and storage.is_url(job.target) and not io.is_image_store(job.target)
    why = _other_making(made, settings.stated()) if job.in_batch or whole else ""
    if not half_copied and (reason := targets.obstacle(job.target, replaces, why)):
        return Decision("refuse", reason)

    if old is not None:
        earlier, conflict = _is_earlier(old.version), _difference(old.settings, new.settings)
        if old.version != new.version and not earlier:
            conflict = f"by tiledenoise {old.version}, and this is {new.version}"
        elif not conflict and old.fingerprint != new.fingerprint and not was_repaired(old.run):
            conflict = f"from other input ({old.source} as it was then)"
        if not conflict and whole and not (earlier and settings.redo):
            return Decision("publish", run=old.run, replaces=replaces)
        if not conflict and not earlier:
            return Decision("resume", run=old.run, replaces=replaces)
        if not (count := workspace.tiles_done(old.run)):
            conflict = ""
        elif not conflict:
            note = f"{count} tiles of version {old.version} were redone, so that the result is of one version"
            return Decision("start", note, replaces=replaces)
    if conflict and not settings.overwrite:
        advice = "repeat that run to finish it, or use --overwrite to start again"
        return Decision(
            "refuse", f"{storage.redact(workspace.folder)} holds an unfinished run begun {conflict}; {advice}"
        )
    return Decision("start", replaces=replaces)


def _is_earlier(version: str) -> bool:
    theirs, ours = ([int(part) for part in re.findall(r"\d+", str(each))] for each in (version, __version__))
    return theirs < ours


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    for name in old | new:
        if (was := old.get(name, "not given")) != (now := new.get(name, "not given")):
            return f"with other settings ({name} was {was} and is now {now})"
    return ""


def _other_making(record: dict[str, Any], settings: dict[str, Any]) -> str:
    """How an existing target differs from what is asked for, to follow "already exists"."""
    if not isinstance(stored := record.get("settings"), dict):
        return " and is not the result of this job"
    return f", made {_difference(stored, settings) or 'from input that has changed since'}"
