"""Lossy compression: how JPEG treats colour, and the note on a result that outgrew its lossy source."""

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset

CODECS = ("jpeg", "webp")
_SEVERAL, _NOTICEABLE_BYTES = 2.5, 50_000


def subsampling(quality: int) -> tuple[int, int]:
    """How many pixels share their colour along X and Y. From quality 90 up, each keeps its own."""
    return (1, 1) if quality >= 90 else (2, 2)


def growth_notes(dataset: Dataset, result: str, remedy: str) -> list[str]:
    """A note if the source is lossy and the lossless `result` is several times its size."""
    if not any(image.meta.lossy_bytes for image in dataset.images) or storage.is_url(result):
        return []
    before, after = storage.size(dataset.files[0]), sum(entry[1] for entry in storage.walk(result))
    if after < max(_SEVERAL * before, _NOTICEABLE_BYTES):
        return []
    return [f"the result is lossless and {after / before:.0f} times the size of its lossy source: {remedy}"]
