"""MRC2014 and CCP4 maps. Sections, rows and columns are Z, Y and X, whichever crystal axes they follow."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset, Image, Metadata, Step, make_image
from tiledenoise.io.limits import check_block, check_image, check_length
from tiledenoise.io.metadata.units import METRES
from tiledenoise.io.pixels.inflate import Bands
from tiledenoise.io.pixels.regions import BLOCK_BYTES, Shape, cells, flat_index, grown
from tiledenoise.io.pixels.reopen import reopenable
from tiledenoise.io.pixels.sources import Chunked, Raw, decoding, rearranged
from tiledenoise.io.pixels.streaming import write_raw
from tiledenoise.io.writer import Output, Writer
from tiledenoise.version import __version__

HEADER = np.dtype(
    [
        ("counts", "<i4", 3),  # columns, rows, sections
        ("mode", "<i4"),
        ("starts", "<i4", 3),
        ("intervals", "<i4", 3),  # this and the cell follow the crystal's x, y, z
        ("cell", "<f4", 3),
        ("angles", "<f4", 3),
        ("mapping", "<i4", 3),
        ("statistics", "<f4", 3),  # least, greatest, mean
        ("group", "<i4"),
        ("extended", "<i4"),
        ("extra", "<i4", 2),
        ("extended_type", "S4"),
        ("version", "<i4"),
        ("more", "<i4", 10),
        ("imod", "<i4", 2),  # stamp, flags
        ("rest", "<i4", 9),
        ("origin", "<f4", 3),
        ("magic", "S4"),
        ("stamp", "u1", 4),
        ("deviation", "<f4"),
        ("label_count", "<i4"),
        ("labels", "S80", 10),
    ]
)
_MODES = {0: "int8", 1: "int16", 2: "float32", 6: "uint16", 12: "float16", 4: "complex64", 3: "complex64"}
_IMOD, _VOLUME_STACK = 1146047817, 401
_MRC2014 = (20140, 20141)
_STACK_SUFFIXES = (".mrcs", ".st", ".ali")
_LABEL = re.compile(rb"tiledenoise (?P<version>\S+) id (?P<id>\S+) ?(?P<method>\S*)")


def _is_gzipped(path: str) -> bool:
    return storage.name(path).lower().endswith(".gz")


def _head(path: str, length: int) -> bytes:
    with storage.open_binary(path) as file:
        return gzip.GzipFile(fileobj=file).read(length) if _is_gzipped(path) else file.read(length)


class Gzipped(Chunked):
    """The sections of a map as the public archives hand it out."""

    def __init__(self, path: str, offset: int, shape: Shape, dtype: np.dtype) -> None:
        super().__init__(path, shape, dtype, (*[1] * (len(shape) - 2), *shape[-2:]))
        check_block(path, self.chunks, dtype)

        def rows(section: bytes, _: object) -> np.ndarray:
            return np.frombuffer(section, dtype).reshape(shape[-2:])

        length = math.prod(self.chunks) * dtype.itemsize
        self.sections = Bands(path, [(0, storage.size(path))], length, rows, offset)

    def decode(self, index: Shape) -> np.ndarray:
        section = flat_index(index[:-2], self.shape[:-2])
        with decoding(f"section {section} of {self.path}"):
            return self.sections[section].reshape(self.chunks)


def _header(path: str) -> np.ndarray:
    content = _head(path, HEADER.itemsize)
    check_length(path, HEADER.itemsize, len(content))
    # Old files have no machine stamp, but only one byte order gives small numbers.
    for order in ("<", ">"):
        header = np.frombuffer(content, HEADER.newbyteorder(order)).reshape(()).copy()
        if 0 <= header["mode"] < 128 and 0 <= header["mapping"].min() <= header["mapping"].max() <= 3:
            return header
    raise ValueError(f"{storage.redact(path)} is not an MRC file: its header makes no sense")


def _mapping(header: np.ndarray) -> np.ndarray:
    return header["mapping"] - 1 if sorted(header["mapping"]) == [1, 2, 3] else np.arange(3)


def read(path: str) -> Dataset:
    return reopenable(_read, path)


def _read(path: str) -> Dataset:
    header = _header(path)
    mode, (columns, rows, sections) = int(header["mode"]), header["counts"].tolist()
    if mode not in _MODES:
        raise ValueError(f"{storage.redact(path)} is in MRC mode {mode}: modes 0, 1, 2, 6 and 12 are read")
    unsigned = mode == 0 and header["imod"][0] == _IMOD and not header["imod"][1] & 1
    dtype = np.dtype("uint8" if unsigned else _MODES[mode]).newbyteorder(header["mode"].dtype.byteorder)
    offset, depth = HEADER.itemsize + int(header["extended"]), int(header["intervals"][2])
    shape: tuple[int, ...] = (sections, rows, columns)
    check_image(path, shape, dtype)
    if not _is_gzipped(path):
        check_length(path, offset + math.prod(shape) * dtype.itemsize, storage.size(path))
    # Space group 0 means a stack of images, but older software also leaves it on whole volumes.
    named_stack = storage.name(path).lower().removesuffix(".gz").endswith(_STACK_SUFFIXES)
    axes = (
        "IYX"
        if named_stack or (header["group"] == 0 and (depth != sections or header["version"] in _MRC2014))
        else "ZYX"
    )
    if header["group"] >= _VOLUME_STACK and depth > 0 and sections % depth == 0:
        shape, axes = (sections // depth, depth, rows, columns), "IZYX"
    elif sections == 1:
        shape, axes = (rows, columns), "YX"
    sizes = (header["cell"] / np.maximum(header["intervals"], 1))[_mapping(header)].tolist()
    steps = {
        axis: Step(size, "angstrom")
        for axis, size in zip("XYZ", sizes, strict=True)
        if size > 0 and axis in axes
    }
    meta = Metadata(steps=steps, native={"mrc": header})
    notes = ("the sections are separate images: for a volume, give --axes ZYX",) if axes == "IYX" else ()
    pixels = (Gzipped if _is_gzipped(path) else Raw)(path, offset, shape, dtype)
    return Dataset(path, "MRC", (make_image("0", pixels, axes, meta),), (path,), notes)


def read_record(path: str) -> Any:
    found = [match for label in _header(path)["labels"] if (match := _LABEL.match(label))]
    return {key: value.decode() for key, value in found[-1].groupdict().items()} if found else None


def _new_header(image: Image, shape: tuple[int, ...], axes: str) -> np.ndarray:
    header = np.zeros((), HEADER)
    header["counts"] = shape[-1], shape[-2], math.prod(shape[:-2])
    header["intervals"] = shape[-1], shape[-2], image.sizes.get("Z", 1)
    steps = [image.meta.steps.get(axis) for axis in "XYZ"]
    sizes = [
        abs(s.size) * METRES[s.unit] / METRES["angstrom"] if s and s.unit in METRES else 0 for s in steps
    ]
    header["cell"] = header["intervals"] * [*sizes[:2], sizes[2] if "Z" in axes else sizes[0]]
    header["angles"], header["mapping"] = 90, (1, 2, 3)
    header["group"] = 0 if "Z" not in axes else 1 if len(axes) == 3 else _VOLUME_STACK
    return header


def _statistics(values: Raw) -> tuple[float, float, float, float]:
    """The least, greatest and mean value and the standard deviation, of the finite values."""
    low, high, count, mean, squares = np.inf, -np.inf, 0, 0.0, 0.0
    for region in cells(values.shape, grown([1], values.shape, BLOCK_BYTES // 8)):
        block = values[region]
        if (block := block[np.isfinite(block)].astype(float)).size:
            shift, total = block.mean() - mean, count + block.size
            squares += block.var() * block.size + shift**2 * count * block.size / total
            low, high, mean, count = (
                min(low, block.min()),
                max(high, block.max()),
                mean + shift * block.size / total,
                total,
            )
    return (low, high, mean, math.sqrt(squares / count)) if count else (0, -1, -2, -1)


class MrcWriter(Writer):
    name = "MRC"
    keeps = frozenset({"pixel size"})

    def check(self) -> None:
        image = self.only_image()
        self.require_dtypes("int8", "uint8", "int16", "uint16", "float16", "float32")
        leading = [axis for axis, length in image.sizes.items() if axis not in "ZYX" and length > 1]
        if len(leading) > 1 or "S" in leading:
            self.refuse(f"holds a stack of grey images or volumes, and not the axes {image.raster.axes}")
        self.axes = "".join(leading) + "Z" * ("Z" in image.sizes) + "YX"
        self.original = image.meta.native.get("mrc")
        self.stored = self.dtypes[0].newbyteorder("<")
        imod_bytes = self.original is not None and image.raster.pixels.dtype == np.uint8
        if self.stored == np.uint8 and not imod_bytes:
            self.stored = np.dtype("<u2")
            self.notes.append("MRC has no unsigned bytes, so the values are stored as uint16")

    def write(self, output: Output) -> None:
        image, extended = self.dataset.images[0], b""
        if self.original is None:
            pixels = rearranged(output.results[0], image.raster.axes, self.axes)
            header, stored = _new_header(image, pixels.shape, self.axes), self.stored
        else:  # in the source's byte order, which its extended header has too
            pixels, header = output.results[0], self.original.copy()
            if image.raster.axes == "ZYX" and header["group"] == 0:  # which MRC2014 would take for a stack
                header["group"] = 1
            stored = self.stored.newbyteorder(header["mode"].dtype.byteorder)
            extended = _head(self.dataset.source, HEADER.itemsize + int(header["extended"]))[
                HEADER.itemsize :
            ]
        with Path(output.path).open("wb") as file:
            file.write(bytes(HEADER.itemsize) + extended)
            write_raw(file, pixels, stored)
            file.flush()
            values = Raw(output.path, HEADER.itemsize + len(extended), [math.prod(pixels.shape)], stored)
            *header["statistics"][:], header["deviation"] = _statistics(values)
            _complete(header, stored, output)
            file.seek(0)
            file.write(header.tobytes())


def _complete(header: np.ndarray, stored: np.dtype, output: Output) -> None:
    """Bring the header up to MRC2014, and add our label."""
    header["mode"] = next((mode for mode, name in _MODES.items() if name == stored.name), 0)
    header["magic"], header["version"] = b"MAP ", 20141
    header["stamp"] = (0x11, 0x11, 0, 0) if header["mode"].dtype.str[0] == ">" else (0x44, 0x44, 0, 0)
    header["mapping"] = _mapping(header) + 1
    if stored.name == "int8" and header["imod"][0] == _IMOD:
        header["imod"][1] |= 1
    if header["extended"] and not header["extended_type"] and header["group"] > 1:
        header["extended_type"] = b"CCP4"
    ours = f"tiledenoise {__version__} id {output.record.get('id')} {output.record.get('method', '')}"
    labels = [
        *[label for label in header["labels"] if label.strip()][:9],
        ours.encode("ascii", "replace")[:80].ljust(80),
    ]
    header["labels"], header["label_count"] = labels + [b""] * (10 - len(labels)), len(labels)
