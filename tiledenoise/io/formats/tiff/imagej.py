"""ImageJ's hyperstacks, which keep their calibration in the description."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tiledenoise.io import storage
from tiledenoise.io.dataset import Channel, Image, Metadata, Step
from tiledenoise.io.formats.tiff import tags
from tiledenoise.io.metadata.units import unit_name
from tiledenoise.io.pixels.sources import rearranged
from tiledenoise.io.pixels.streaming import write_raw
from tiledenoise.io.writer import Output

_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "order")
_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
_CLASSIC_BYTES = 2**32 - 2**25


def check_whole(path: str, tiff: Any, series: Sequence[Any]) -> None:
    """Refuse a stack that ends early, of which tifffile would give the first plane alone."""
    first, stated = tiff.pages.first, tiff.imagej_metadata.get("images", 1)
    if first.is_final and sum(part.size for part in series) < stated * first.imagelength * first.imagewidth:
        raise ValueError(
            f"{storage.redact(path)} is truncated: it has fewer than the {stated} planes it states"
        )


def metadata(tiff: Any, meta: Metadata) -> Metadata:
    info, steps = tiff.imagej_metadata, {}
    unit = info.get("unit")
    if unit and unit not in ("pixel", "pixels"):
        x, y = meta.native["density"] or (1.0, 1.0)
        sizes = {"X": 1 / x, "Y": 1 / y} | (
            {"Z": info.get("spacing", 1.0)} if info.get("slices", 1) > 1 else {}
        )
        steps = {
            axis: Step(abs(float(size)), unit_name(info.get(f"{axis.lower()}unit", unit)))
            for axis, size in sizes.items()
        }
    elif "spacing" in info and meta.native["density"]:
        x, y = meta.native["density"]
        steps = {"X": Step(1 / x), "Y": Step(1 / y), "Z": Step(abs(float(info["spacing"])))}
    if info.get("finterval"):
        steps["T"] = Step(float(info["finterval"]), unit_name(info.get("tunit", "second")))
    return replace(meta, steps=steps, channels=_channels(info), native={**meta.native, "imagej": info})


def _channels(info: dict[str, Any]) -> tuple[Channel, ...]:
    count, ranges = info.get("channels", 1), info.get("Ranges", ())
    tables = np.reshape(info.get("LUTs", ()), (-1, 3, 256)).astype(np.uint8)
    labels = info.get("Labels", [])
    # Slice labels name the channels if every slice and frame repeats them.
    named = count > 1 and len(labels) >= count and labels == labels[:count] * (len(labels) // count)
    channels = tuple(
        Channel(
            labels[c] if named else "",
            tables[c, :, -1].tobytes().hex().upper() if c < len(tables) else "",
            (ranges[2 * c], ranges[2 * c + 1]) if 2 * c + 1 < len(ranges) else None,
        )
        for c in range(count)
    )
    return channels if any(map(any, channels)) else ()


def holds(image: Image, dtype: np.dtype) -> bool:
    sizes = image.sizes
    colour = "S" not in sizes or (sizes["S"] in (3, 4) and dtype == np.uint8)
    known = {"Y", "X"} <= set(sizes) <= set("TZCYXS")
    return (
        "imagej" in image.meta.native
        and known
        and colour
        and dtype.name in ("uint8", "uint16", "int16", "float32")
    )


def _escaped(value: Any) -> Any:
    """As ImageJ writes what is not ASCII."""
    if not isinstance(value, str):
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)


def write(output: Output, image: Image, dtype: np.dtype, software: str) -> None:
    """Uncompressed and in one piece, the only layout that ImageJ can open as a virtual stack."""
    axes = "".join(axis for axis in "TZCYXS" if axis in image.raster.axes)
    pixels = rearranged(output.results[0], image.raster.axes, axes)
    # Newer versions of tifffile escape text themselves.
    escapes = tifffile.imagej_description((2, 2), unit="µm").isascii()
    info = {
        key: value if escapes or key in _BINARY else _escaped(value)
        for key, value in image.meta.native["imagej"].items()
        if key not in _LAYOUT
    }
    colours = tags.colour_options(image, image.sizes.get("S", 1), dtype)
    with tifffile.TiffWriter(output.path, imagej=True, byteorder="<") as tiff:
        place = tiff.write(
            shape=pixels.shape,
            dtype=dtype,
            photometric=colours["photometric"],
            colormap=colours.get("colormap"),
            resolution=image.meta.native["density"],
            resolutionunit=image.meta.native["unit"] if image.meta.native["density"] else None,
            metadata={**info, "axes": axes},
            software=software,
            extratags=tags.extratags(tags.descriptive_tags(image, output.record_text)),
            truncate=math.prod(pixels.shape) * dtype.itemsize > _CLASSIC_BYTES,
            returnoffset=True,
        )
    assert place is not None
    with Path(output.path).open("r+b") as file:
        file.seek(place[0])
        write_raw(file, pixels, dtype.newbyteorder("<"))
