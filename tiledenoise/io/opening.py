"""Which reader a source needs, by its content, and which writer a target needs, by its name."""

import errno
import os
import re
from dataclasses import replace
from typing import Any

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset, Image, spacing
from tiledenoise.io.formats import FORMATS, SLICES, ZARR, Format, module
from tiledenoise.io.limits import check_image
from tiledenoise.io.pixels.sources import decoding
from tiledenoise.io.writer import Options, Writer
from tiledenoise.tiling.grid.layout import infer_axes

PathLike = str | os.PathLike[str]

_HEAD = 1024
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_SUFFIX = re.compile(r"(?<=.)(\.ome)?\.[a-z][a-z0-9]{0,4}(\.gz)?$", re.IGNORECASE)


def stem(source: PathLike) -> str:
    """The source's name without its extension, of which ".ome" is a part."""
    return _SUFFIX.sub("", storage.name(storage.locate(source)))


def is_image_store(path: PathLike) -> bool:
    """Whether `path` is a Zarr array or group."""
    return any(storage.exists(storage.join(storage.locate(path), marker)) for marker in _ZARR_MARKERS)


def target_suffixes() -> str:
    """The usual ending of each format that is written, as a phrase."""
    *others, last = (entry.suffixes[0] for entry in FORMATS if entry.writer)
    return f"{', '.join(others)} or {last}"


def _source_format(path: str) -> Format:
    name, shown = storage.name(path).lower(), storage.redact(path)
    if storage.is_folder(path) or (not storage.can_list(path) and ".zarr" in shown.lower()):
        return ZARR if is_image_store(path) or name.endswith(".zarr") else SLICES
    if not storage.is_url(path) and not storage.exists(path):
        raise FileNotFoundError(errno.ENOENT, "No such file or folder", shown)
    head, readable = storage.read_bytes(path, 0, _HEAD), [entry for entry in FORMATS if entry.reader]
    signed = [entry for entry in readable if head.startswith(entry.signatures, entry.offset)]
    # A name decides only for formats whose files need not start with a signature.
    unsigned = [entry for entry in readable if entry.offset or not entry.signatures]
    named = [entry for entry in unsigned if name.removesuffix(".gz").endswith(entry.suffixes)]
    if found := sorted(signed, key=lambda entry: entry.offset) or named:
        return found[0]
    raise ValueError(
        f"{shown} is {'not an image in a known format' if head else 'empty'}: "
        f"{', '.join(entry.name for entry in readable)} are read"
    )


def read(path: str) -> Dataset:
    """All images of a source, with empty axes where it does not name them."""
    reader = module(_source_format(path).reader)
    with decoding(path):
        return reader.read(path)


def open_dataset(source: PathLike, *, axes: str | None = None, series: int | str | None = None) -> Dataset:
    """Read a source's headers.

    `series` picks one of several images by name or position. `axes` replaces the letters of its axes.
    """
    dataset = read(storage.locate(source))
    images = dataset.images if series is None else (_pick(dataset, str(series)),)
    for image in images:
        check_image(dataset.source, image.raster.pixels.shape, image.raster.pixels.dtype)
    left_out = tuple(image for image in dataset.images if series is not None and image is not images[0])
    images = tuple(_with_axes(image, axes, dataset.source) for image in images)
    return replace(dataset, images=images, left_out=left_out)


def _pick(dataset: Dataset, series: str) -> Image:
    by_position = {str(position): image for position, image in enumerate(dataset.images)}
    choices = by_position | {image.name: image for image in dataset.images}
    if series not in choices:
        names = ", ".join(image.name for image in dataset.images)
        raise ValueError(f"{storage.redact(dataset.source)} has no series {series!r}: it has {names}")
    return choices[series]


def _with_axes(image: Image, axes: str | None, source: str) -> Image:
    raster, shape = image.raster, image.raster.pixels.shape
    if axes is None and raster.axes:
        return image
    if axes is None:
        if len(shape) > 3:
            raise ValueError(
                f"{storage.redact(source)} has the shape {shape} and does not name its axes: "
                "give --axes, such as TZYX or ZYXS"
            )
        axes = infer_axes(shape)
    axes = axes.upper()
    if not re.fullmatch("[A-Z]*", axes) or not len(set(axes)) == len(axes) == len(shape):
        raise ValueError(
            f"axes={axes!r} must give a different letter to each axis of {storage.redact(source)}, "
            f"whose shape is {shape}" + (f" ({raster.axes})" if raster.axes else "")
        )
    # A step stays with its axis as long as that is still space, or still time.
    renamed = dict(zip(raster.axes, axes, strict=False))
    steps = {
        renamed[axis]: step
        for axis, step in image.meta.steps.items()
        if axis in renamed and (axis == renamed[axis] or {axis, renamed[axis]} <= set("ZYX"))
    }
    alpha = raster.alpha if renamed.get("S") == "S" else ()
    image = image.with_raster(axes=axes, spacing=spacing(steps, axes), alpha=alpha)
    return replace(image, meta=replace(image.meta, steps=steps))


def writer_for(target: PathLike, dataset: Dataset, dtype: Any = None, **options: Any) -> Writer:
    """The writer that the target's name asks for.

    `dtype` is the results' type, by default each image's own. `ome_zarr_version` is "0.5" or "0.4".
    `pyramid` forces lower resolutions on or off; by default large and pyramidal images get them.
    A store's chunks are no larger than `tile`.
    """
    path = storage.locate(target)
    home, _, writer = _target_format(path).writer.rpartition(".")
    return getattr(module(home), writer)(path, dataset, dtype, Options(**options))


def check_target_name(target: PathLike) -> None:
    """Refuse a name that picks no format, or a URL for a format that is not a store."""
    _target_format(storage.locate(target))


def _target_format(path: str) -> Format:
    name = storage.name(path).lower()
    endings = {
        end: entry for entry in FORMATS for end in entry.suffixes if entry.writer and name.endswith(end)
    }
    if not endings:
        raise ValueError(
            f"cannot tell the format of {storage.redact(path)} from its name: end it in {target_suffixes()}"
        )
    if storage.is_url(path) and not (name.endswith(".zarr") and storage.can_list(path)):
        raise ValueError(
            f"cannot write {storage.redact(path)}: only Zarr in an object store is written to a URL"
        )
    return endings[max(endings, key=len)]


def read_record(target: PathLike) -> dict[str, Any] | None:
    """The record that `Writer.finish` stored in `target`, or None if it is not a finished result."""
    path = storage.locate(target)
    try:
        reader = module(_source_format(path).reader)
        with decoding(path):
            record = reader.read_record(path) if hasattr(reader, "read_record") else None
    except (ValueError, FileNotFoundError):
        return None
    return record if isinstance(record, dict) else None
