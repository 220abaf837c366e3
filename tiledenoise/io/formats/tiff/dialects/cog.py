"""Cloud Optimized GeoTIFF: all directories first, then the tiles from the smallest overview up.

tifffile writes the directories with empty tiles. The tiles are appended, and their places filled in.
"""

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tifffile

from tiledenoise.io.formats.tiff.encoding import COMPRESSIONS
from tiledenoise.io.formats.tiff.series import Pages, Series
from tiledenoise.io.pixels.regions import Map

OVERVIEWS_ABOVE = 512
"""Validators expect tiles and overviews in an image with a longer side than this."""
_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA",
    "BLOCK_ORDER=ROW_MAJOR",
    "BLOCK_LEADER=SIZE_AS_UINT4",
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED",
    "KNOWN_INCOMPATIBLE_EDITION=NO",
)


def tile_edge(series: Series) -> int:
    """The source's, which a tile server may rely on. Validators take tiles as wide as a level for strips."""
    stored, usual = series.image.meta.native.get("tile") or (0, 0), series.default_tile()
    kept = [stored[0]] if stored[0] == stored[1] and 128 <= stored[0] <= 1024 and not stored[0] % 16 else []
    sizes = [[-(-series.sizes[axis] // 2**level) for axis in "YX"] for level in range(series.levels)]
    widths = {width for length, width in sizes if max(length, width) > OVERVIEWS_ABOVE}
    most = -(-2 * max(sizes[0]) // 256) * 256  # libvips refuses larger ones.
    return next(e for e in (*kept, usual, usual // 2, usual * 3 // 4) if e not in widths and e <= most)


def _groups(pages: Sequence[Pages]) -> list[list[int]]:
    """Which pages have their tiles stored in turns: a level and its mask, if their tiles pair up."""
    images = [n for n, each in enumerate(pages) if each.encoding.dtype.kind != "b"]
    masks = [n for n in range(len(pages)) if n not in images]
    if len(masks) == len(images) and _tile_count(pages[0]) == _tile_count(pages[masks[0]]):
        return [list(pair) for pair in zip(images, masks, strict=True)][::-1]
    return [[n] for n in (*images[::-1], *masks[::-1])]


def _tile_count(pages: Pages) -> int:
    cut = pages.encoding
    edges = {"Y": cut.length, "X": cut.width}
    lengths = zip(pages.axes, pages.source.shape, strict=True)
    return math.prod(-(-n // edges.get(axis, 1)) for axis, n in lengths) // cut.samples


def write_directories(tiff: Any, pages: Sequence[Pages]) -> None:
    # GDAL learns from this text, between the header and the first directory, that it can skip some requests.
    paired = "MASK_INTERLEAVED_WITH_IMAGERY=YES\n" * (len(_groups(pages)[0]) == 2)
    layout = "\n".join(_LAYOUT) + "\n " + paired
    tiff.filehandle.write(f"GDAL_STRUCTURAL_METADATA_SIZE={len(layout):06} bytes\n{layout}".encode())
    for each in pages:
        arguments = each.arguments()
        if each.encoding.compression == "none":  # tifffile would not take empty tiles
            arguments["compression"] = COMPRESSIONS["deflate"]
        tiff.write(itertools.repeat(b"", _tile_count(each)), **arguments)


def _directories(tiff: Any) -> Iterator[Any]:
    for page in tiff.pages:
        yield page
        yield from page.pages or ()


def append_tiles(path: str, pages: Sequence[Pages], map: Map) -> None:
    places: list[list[tuple[int, int]]] = [[] for _ in pages]
    with Path(path).open("ab") as file:
        for group in _groups(pages):
            streams = (pages[n].encoding.blocks(pages[n].source, pages[n].axes, map) for n in group)
            for tiles in zip(*streams, strict=True):
                for number, tile in zip(group, tiles, strict=True):
                    places[number].append((file.tell() + 4, len(tile)))
                    file.writelines([struct.pack("<I", len(tile)), tile, tile[-4:]])
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for directory, each, spans in zip(list(_directories(tiff)), pages, places, strict=True):
            offsets, lengths = zip(*spans, strict=True)
            directory.tags["TileOffsets"].overwrite(offsets)
            directory.tags["TileByteCounts"].overwrite(lengths)
            directory.tags["Compression"].overwrite(COMPRESSIONS[each.encoding.compression])
