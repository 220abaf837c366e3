"""What may be written where, and the record that a finished target holds of its making."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tiledenoise import io
from tiledenoise.io import storage
from tiledenoise.jobs.settings import Settings, digest
from tiledenoise.jobs.workspace import difference
from tiledenoise.noise.model import NoiseModel
from tiledenoise.tiling.recipe import Recipe
from tiledenoise.version import __version__

FORMAT = 1


def place(path: str) -> str:
    """One spelling for all the ways to name a file."""
    return storage.redact(path) if storage.is_url(path) else os.path.realpath(path).replace(os.sep, "/")


def check_apart(sources: Iterable[str], target: str) -> None:
    """Refuse a target whose writing would change a source."""
    inner, exists = place(target), not storage.is_url(target) and Path(target).exists()
    for source in sources:
        outer = place(source)
        if outer == inner or (exists and Path(source).exists() and Path(source).samefile(target)):
            relation = "is the source itself"
        elif inner.startswith(f"{outer}/"):
            relation = f"is inside the source {outer}"
        elif outer.startswith(f"{inner}/"):
            relation = f"holds the source {outer}"
        else:
            continue
        raise ValueError(f"the target {storage.redact(target)} {relation}, which is never written")


def check_replaceable(target: str, overwrite: bool, why: str = "") -> None:
    if not storage.exists(target):
        return
    shown = storage.redact(target)
    if storage.is_folder(target) and not io.is_image_store(target):
        raise FileExistsError(f"{shown} is a folder that is not an image store, and is never replaced")
    if not storage.is_url(target) and not (Path(target).is_file() or Path(target).is_dir()):
        raise FileExistsError(f"{shown} is not an ordinary file, and is never replaced")
    if not overwrite:
        raise FileExistsError(f"{shown} already exists{why}; use --overwrite to replace it")


def check_writable(path: str) -> None:
    """For a report, so that a mistake in its path is known before the work and not after it."""
    if storage.is_url(path):
        return
    folder = next(folder for folder in Path(path).parents if folder.exists())
    if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}")


def identity(fingerprint: str, settings: Settings) -> str:
    """The same for two jobs that give the same result."""
    return digest([fingerprint, settings.stated()])


def provenance(
    source: str, fingerprint: str, settings: Settings, recipes: list[list[Recipe]]
) -> dict[str, Any]:
    """What a target records. `recipes` has, for each image, that of each step."""
    steps = [
        {
            "method": step.method,
            "options": step.options.model_dump(mode="json"),
            "noise": [recipe.noise.model_dump(mode="json") for recipe in by_image],
            "strengths": [[each.strength for each in recipe.treatments] for recipe in by_image],
        }
        for step, *by_image in zip(settings.steps, *recipes, strict=True)
    ]
    return {
        "format": FORMAT,
        "id": identity(fingerprint, settings),
        "version": __version__,
        "source": storage.name(source),
        "method": steps[0]["method"],
        "settings": settings.stated(),
        "steps": steps,
    }


def recorded_noise(record: dict[str, Any]) -> NoiseModel | None:
    """The source's noise, if the target's format had room for it."""
    try:
        return NoiseModel.model_validate(record["steps"][0]["noise"][0])
    except (LookupError, TypeError, ValueError):
        return None


def other_making(record: dict[str, Any], settings: Settings) -> str:
    """How an existing target differs from what is asked for, to follow "already exists"."""
    if not isinstance(stored := record.get("settings"), dict):
        return " and is not the result of this job"
    return f", made {difference(stored, settings.stated()) or 'from input that has changed since'}"
