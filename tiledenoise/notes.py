"""Notes say what a run guessed, left unchanged or may have harmed. Python callers get them as warnings."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType


def warn(notes: Iterable[str]) -> None:
    """Raise each note as a `UserWarning`, from the line that called this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(f"tiledenoise: {note}", stacklevel=level)
