"""A camera's EXIF and GPS directories, which tifffile neither hands over whole nor writes."""

import struct
from pathlib import Path
from typing import Any

import tifffile

from tiledenoise.io.dataset import Metadata, Tag

_DIRECTORIES = (34665, 34853)
_CAMERA = (271, 272, 274, 306)
"""Make, model, orientation and date."""
_INTEROPERABILITY = 40965
_LONG, _LONG8 = 4, 16


def _directories(entries: Any) -> dict[int, dict[int, Any]]:
    found = {code: dict(entries.get_ifd(code)) for code in _DIRECTORIES if code in entries}
    for directory in found.values():
        directory.pop(_INTEROPERABILITY, None)
    return {code: directory for code, directory in found.items() if directory}


def read(page: Any) -> bytes | None:
    """As the block that JPEG and PNG hold. A block that Pillow cannot make sense of is left behind."""
    if not any(code in page.tags for code in _DIRECTORIES):
        return None
    from PIL.Image import Exif

    stored, block = Exif(), Exif()
    stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
    try:
        stored.load_from_fp(page.parent.filehandle, page.offset)
        block.update({code: stored[code] for code in _CAMERA if code in stored} | _directories(stored))
        return block.tobytes().removeprefix(b"Exif\0\0")
    except (SyntaxError, ValueError, TypeError, OSError, struct.error):
        return None


class Appendix:
    """Directories that are added to a finished file, through tags that held their place."""

    def __init__(self, meta: Metadata, bigtiff: bool) -> None:
        self.bigtiff, self.tags = bigtiff, list[Tag]()
        self.directories: dict[int, Any] = {}
        if not meta.exif:
            return
        from PIL.Image import Exif
        from PIL.TiffImagePlugin import ImageFileDirectory_v2

        entries, header = Exif(), b"II+\0\x08\0\0\0" + bytes(8) if bigtiff else b"II*\0" + bytes(4)
        try:
            entries.load(meta.exif)
            for code, values in _directories(entries).items():
                directory = ImageFileDirectory_v2(header, group=code)
                directory.update(values)
                directory.tobytes(0)
                self.directories[code] = directory
        except (SyntaxError, ValueError, TypeError, OSError, struct.error):
            return
        # The next code up sorts to the same place, and tifffile has no objection to it.
        self.tags = [Tag(code + 1, _LONG8 if bigtiff else _LONG, 1, 0) for code in self.directories]
        if "tags" not in meta.native:
            self.tags += [Tag(c, 2, 0, entries[c]) for c in _CAMERA if isinstance(entries.get(c), str)]

    def add_to(self, path: str) -> None:
        if not self.directories:
            return
        with tifffile.TiffFile(path) as tiff:
            places = {code: tiff.pages.first.tags[code + 1] for code in self.directories}
        with Path(path).open("r+b") as file:
            for code, directory in self.directories.items():
                offset = file.seek(-(-file.seek(0, 2) // 2) * 2)
                file.write(directory.tobytes(offset))
                file.seek(places[code].offset)
                kind, layout = (_LONG8, "<HHQQ") if self.bigtiff else (_LONG, "<HHII")
                file.write(struct.pack(layout, code, kind, 1, offset))
