"""Georeferencing, held as GeoTIFF tags whatever format it came from."""

import re
from collections.abc import Iterable, Sequence
from html import escape, unescape
from xml.etree import ElementTree

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Channel, Tag

SCALE, TIEPOINTS, MATRIX, KEYS, DOUBLES, TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
GDAL_METADATA, GDAL_NODATA, RPC = 42112, 42113, 50844
TAGS = (SCALE, TIEPOINTS, MATRIX, KEYS, DOUBLES, TEXTS, GDAL_METADATA, RPC)
ASCII, SHORT, DOUBLE = 2, 3, 12
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION, _USER = 1024, 1025, 2048, 3072, 3073, 32767

Transform = tuple[float, ...]
"""a to f: the corner of pixel (column, row) is at x = a column + b row + c, y = d column + e row + f."""


def is_located(tags: Sequence[Tag]) -> bool:
    return any(tag.code in (TIEPOINTS, MATRIX, RPC) for tag in tags)


def _keys(tags: Sequence[Tag]) -> dict[int, int]:
    table = next((tag.value for tag in tags if tag.code == KEYS), ())
    return {table[i]: table[i + 3] for i in range(4, len(table) - 3, 4) if table[i + 1] == 0}


def epsg(tags: Sequence[Tag]) -> int | None:
    keys = _keys(tags)
    code = keys.get(_GEOGRAPHIC if keys.get(_MODEL) == 2 else _PROJECTED)
    return None if code in (0, _USER) else code


def transform(tags: Sequence[Tag]) -> Transform | None:
    values = {tag.code: tag.value for tag in tags}
    if SCALE in values and TIEPOINTS in values:
        (column, row, _, x, y), (width, height) = values[TIEPOINTS][:5], values[SCALE][:2]
        a, b, c, d, e, f = width, 0.0, x - column * width, 0.0, -height, y + row * height
    elif MATRIX in values:
        a, b, _, c, d, e, _, f = values[MATRIX][:8]
    else:
        return None
    return from_centres(a, b, c, d, e, f) if _keys(tags).get(_RASTER) == 2 else (a, b, c, d, e, f)


def from_centres(a: float, b: float, c: float, d: float, e: float, f: float) -> Transform:
    return a, b, c - (a + b) / 2, d, e, f - (d + e) / 2


def transform_tags(matrix: Transform) -> list[Tag]:
    a, b, c, d, e, f = map(float, matrix)
    if b == d == 0 and a > 0 > e:
        return [Tag(SCALE, DOUBLE, 3, (a, -e, 0.0)), Tag(TIEPOINTS, DOUBLE, 6, (0, 0, 0, c, f, 0))]
    return [Tag(MATRIX, DOUBLE, 16, (a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1))]


def epsg_tags(code: int, geographic: bool | None = None) -> list[Tag]:
    """Unless told, a code from 4000 to 4999 is taken for a geographic CRS, as most are."""
    geographic = code // 1000 == 4 if geographic is None else geographic
    model, key = (2, _GEOGRAPHIC) if geographic else (1, _PROJECTED)
    return [Tag(KEYS, SHORT, 16, (1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER, 0, 1, 1, key, 0, 1, code))]


def crs_tags(wkt: str) -> list[Tag]:
    """A CRS by its EPSG code where the well-known text ends in one, and otherwise as that text."""
    if not wkt:
        return []
    code = re.search(r'(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\s*\]\s*$', wkt)
    if code and int(code[1]) < _USER:
        return epsg_tags(int(code[1]), wkt.lstrip().startswith("GEO"))
    text = f"ESRI PE String = {wkt.strip()}|"
    citation = (_CITATION, TEXTS, len(text.encode()), 0)
    keys = (1, 1, 0, 3, _MODEL, 0, 1, _USER, _RASTER, 0, 1, 1, *citation)
    return [Tag(KEYS, SHORT, 16, keys), Tag(TEXTS, ASCII, 0, text)]


def nodata_value(text: object, dtype: np.dtype) -> float | None:
    """The value that pixels of this type hold where they are missing. None if they cannot hold it."""
    try:
        value = float(str(text).strip().replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        if np.isfinite(value) and abs(abs(value) / largest - 1) < 1e-5:  # the extreme, in too few digits
            return float(np.copysign(largest, value))
        return None if largest < abs(value) < np.inf else float(dtype.type(value))
    if not value.is_integer():
        return None
    whole = int(str(text)) if re.fullmatch(r"\s*-?\d+\s*", str(text)) else int(value)
    return whole if np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max else None


def gdal_items(tags: Sequence[Tag]) -> list[ElementTree.Element]:
    """GDAL's metadata, without what describes the source's values or their compression."""
    try:
        root = ElementTree.fromstring(next((tag.value for tag in tags if tag.code == GDAL_METADATA), "<a/>"))
    except (ElementTree.ParseError, UnicodeError):
        return []
    return [
        item
        for item in root
        if not item.get("name", "").startswith(("STATISTICS_", "OVR_RESAMPLING", "OVERVIEW_RESAMPLING"))
        and (
            item.get("domain") not in ("IMAGE_STRUCTURE", "rio_creation_kwds", "rio_overview", "tiledenoise")
        )
    ]


def gdal_item(name: str, text: str, **attributes: str) -> ElementTree.Element:
    item = ElementTree.Element("Item", name=name, **attributes)  # type: ignore[arg-type]
    item.text = escape(text, quote=False)  # GDAL unescapes values twice
    return item


def with_gdal_items(tags: Sequence[Tag], items: Sequence[ElementTree.Element]) -> tuple[Tag, ...]:
    """`tags` with exactly these items as GDAL's metadata."""
    root = ElementTree.Element("GDALMetadata")
    root.extend(items)
    metadata = [Tag(GDAL_METADATA, ASCII, 0, ElementTree.tostring(root, "unicode"))] if items else []
    return (*(tag for tag in tags if tag.code != GDAL_METADATA), *metadata)


def by_band(tags: Sequence[Tag], role: str) -> dict[int, str]:
    items = (
        item for item in gdal_items(tags) if item.get("role") == role and item.get("sample", "").isdigit()
    )
    return {int(item.attrib["sample"]): unescape(item.text or "") for item in items}


def bands(tags: Sequence[Tag], count: int) -> tuple[Channel, ...]:
    names = by_band(tags, "description")
    return tuple(Channel(names.get(band, "")) for band in range(count)) if names else ()


def sidecars(path: str, tags: Sequence[Tag]) -> tuple[tuple[Tag, ...], str | None, list[str]]:
    """`tags` completed from world, .prj and .aux.xml files; any nodata that they give; and those files."""
    if storage.is_url(path):
        return tuple(tags), None, []
    base, _, suffix = path.rpartition(".")
    endings = (suffix[:1] + suffix[-1:] + "w", suffix + "w", "wld")
    world = _first(f"{base}.{case(ending)}" for ending in endings for case in (str.lower, str.upper))
    projection, auxiliary = world and _first([f"{base}.prj", f"{base}.PRJ"]), _first([f"{path}.aux.xml"])
    root = ElementTree.fromstring(storage.read_bytes(auxiliary) if auxiliary else "<a/>")
    matrix, wkt = None, root.findtext("SRS")
    if text := root.findtext("GeoTransform"):
        c, a, b, f, d, e = map(float, text.split(","))
        matrix = a, b, c, d, e, f
    elif world and not is_located(tags):
        a, d, b, e, c, f = map(float, storage.read_bytes(world).replace(b",", b".").split()[:6])
        matrix = from_centres(a, b, c, d, e, f)  # type: ignore[assignment]
    if not wkt and projection and not _keys(tags):
        wkt = storage.read_bytes(projection).decode(errors="replace")
    if matrix:
        tags = [tag for tag in tags if tag.code not in (SCALE, TIEPOINTS, MATRIX)] + transform_tags(matrix)
    if wkt:
        tags = [tag for tag in tags if tag.code not in (KEYS, DOUBLES, TEXTS)] + crs_tags(wkt)
    items = [
        gdal_item(role.upper(), text, sample=str(int(band.get("band", 1)) - 1), role=role)
        for band in root.iter("PAMRasterBand")
        for role in ("description", "scale", "offset")
        if (text := band.findtext(role.title()))
    ]
    files = [file for file in (world, projection, auxiliary) if file]
    return with_gdal_items(tags, gdal_items(tags) + items), root.findtext("PAMRasterBand/NoDataValue"), files


def _first(paths: Iterable[str]) -> str | None:
    return next(filter(storage.exists, paths), None)
