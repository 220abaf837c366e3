"""Failures as one message each, free of credentials."""

from tiledenoise.io.storage import redact


def describe(error: BaseException) -> str:
    """What went wrong, for a user, followed by any notes on what to do about it."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = "out of memory; use a smaller tile or fewer workers"
    elif type(error).__name__ == "KilledWorker":
        text = "workers died repeatedly on the same tiles; give them more memory, or use a smaller tile"
    elif isinstance(error, KeyboardInterrupt):
        text = "stopped"
    elif isinstance(error, OSError | ValueError | TypeError):
        text = str(error)
    else:
        text = f"{type(error).__name__}: {error}"
    lines = [*filter(None, map(str.strip, text.splitlines())), *getattr(error, "__notes__", ())]
    return redact("; ".join(lines))
