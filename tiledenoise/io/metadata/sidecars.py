"""Georeferencing that lies beside an image: in world, .prj, .aux.xml and RPC files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import unescape
from itertools import islice
from xml.etree import ElementTree

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Tag
from tiledenoise.io.metadata import crs, geo
from tiledenoise.io.pixels.sources import decoding

# The parts of the RPC tag in its order: as GDAL and _rpc.txt files name them, and as .rpb files do.
_RPC = {
    "ERR_BIAS": "errBias",
    "ERR_RAND": "errRand",
    **{
        f"{name.upper()}_{part}": f"{name}{other}"
        for part, other in (("OFF", "Offset"), ("SCALE", "Scale"))
        for name in ("line", "samp", "lat", "long", "height")
    },
    **{f"{a.upper()}_{b.upper()}_COEFF": f"{a}{b}Coef" for a in ("line", "samp") for b in ("Num", "Den")},
}
_RPC_LENGTH = 92
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_GCP = ("Pixel", "Line", "", "X", "Y", "Z")
"""The attributes of a control point, in the order of a GeoTIFF tie point."""
_BAND_ITEMS = ("Description", "Scale", "Offset", "UnitType")


def read(path: str, tags: Sequence[Tag]) -> tuple[tuple[Tag, ...], str | None, list[str]]:
    """`tags` completed from the files beside `path`; any nodata that they give; and those files."""
    if storage.is_url(path):
        return tuple(tags), None, []
    base, _, suffix = path.rpartition(".")
    world = _first(base, f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld")
    projection, auxiliary = world and _first(base, ".prj"), _first(path, ".aux.xml")
    camera = _first(base, ".rpb", "_rpc.txt")
    if world and not geo.is_located(tags):
        with decoding(world):
            a, d, b, e, c, f = map(float, _text(world).replace(",", ".").split()[:6])
        tags = _placed(tags, geo.from_centres(a, b, c, d, e, f))
    if projection and not crs.is_stated(tags):
        tags = _replaced(tags, crs.to_tags(_text(projection), geo.transform(tags)))
    if camera:
        tags = _replaced(tags, _rpc_tags(_rpc_entries(_text(camera))))
    nodata = None
    if auxiliary:
        with decoding(auxiliary):
            root = ElementTree.fromstring(storage.read_bytes(auxiliary))
            tags, nodata = _with_auxiliary(tags, root), root.findtext("PAMRasterBand/NoDataValue")
    return tuple(tags), nodata, [file for file in (world, projection, camera, auxiliary) if file]


def write(path: str, tags: Sequence[Tag], nodata: float | None, bands: int) -> None:
    """The .aux.xml file in which GDAL, and the programs built on it, look for what `path` cannot hold."""
    root, values = ElementTree.Element("PAMDataset"), {tag.code: tag.value for tag in tags}
    system = crs.to_wkt(tags) or (f"EPSG:{code}" if (code := crs.epsg(tags)) else "")
    if matrix := geo.transform(tags):
        a, b, c, d, e, f = map(float, matrix)
        _add(root, "GeoTransform", ", ".join(map(repr, (c, a, b, f, d, e))))
    if not matrix and geo.TIEPOINTS in values:
        points = _add(root, "GCPList", Projection=system)
        for number, point in enumerate(np.reshape(values[geo.TIEPOINTS], (-1, 6)).tolist(), 1):
            _add(points, "GCP", Id=str(number), **{n: repr(v) for n, v in zip(_GCP, point, strict=True) if n})
    elif system:
        _add(root, "SRS", system)
    if geo.RPC in values:
        camera, numbers = _add(root, "Metadata", domain="RPC"), iter(values[geo.RPC])
        for name in _RPC:
            _add(camera, "MDI", " ".join(map(str, islice(numbers, 20 if "COEFF" in name else 1))), key=name)
    holders = {str(band): _add(root, "PAMRasterBand", band=str(band + 1)) for band in range(bands)}
    for holder in holders.values() if nodata is not None else ():
        _add(holder, "NoDataValue", str(nodata))
    roles = {name.lower(): name for name in _BAND_ITEMS}
    for item in geo.gdal_items(tags):
        holder, text = holders.get(item.get("sample", ""), root), unescape(item.text or "")
        if item.get("role") in roles:
            _add(holder, roles[item.attrib["role"]], text)
        else:
            _add(_add(holder, "Metadata"), "MDI", text, key=item.get("name", ""))
    storage.write_bytes(f"{path}.aux.xml", ElementTree.tostring(root, "unicode").encode())


def _add(parent: ElementTree.Element, tag: str, text: str = "", **attributes: str) -> ElementTree.Element:
    child = ElementTree.SubElement(parent, tag, attributes)
    child.text = text
    return child


def _first(base: str, *endings: str) -> str | None:
    paths = (base + case(ending) for ending in endings for case in (str.lower, str.upper))
    return next(filter(storage.exists, paths), None)


def _text(path: str) -> str:
    return storage.read_bytes(path).decode(errors="replace")


def _replaced(tags: Sequence[Tag], new: Sequence[Tag]) -> list[Tag]:
    """`tags` with a new place, system or camera model instead of the old."""
    codes = {tag.code for tag in new}
    for related in ((geo.SCALE, geo.TIEPOINTS, geo.MATRIX), crs.TAGS):
        codes |= set(related) if codes & set(related) else set()
    return [*(tag for tag in tags if tag.code not in codes), *new]


def _placed(tags: Sequence[Tag], matrix: geo.Transform) -> list[Tag]:
    """`tags` with this transform. Their keys may say that they locate a pixel's centre, not its corner."""
    a, b, c, d, e, f = matrix
    shift = 0.5 if geo.keys(tags).get(geo.RASTER_TYPE) == 2 else 0
    return _replaced(tags, geo.transform_tags((a, b, c + shift * (a + b), d, e, f + shift * (d + e))))


def _with_auxiliary(tags: Sequence[Tag], root: ElementTree.Element) -> Sequence[Tag]:
    """GDAL lets this file overrule the image's own."""
    system, points = root.findtext("SRS"), root.findall("GCPList/GCP")
    text = root.findtext("GeoTransform")
    matrix = geo.from_gdal(text.split(",")) if text else geo.transform(tags)
    if points and not matrix:  # GeoTIFF holds either a transform or control points
        numbers = tuple(float(point.get(name, 0)) for point in points for name in _GCP)
        tags = _replaced(tags, [Tag(geo.TIEPOINTS, geo.DOUBLE, len(numbers), numbers)])
        system = root.findall("GCPList")[0].get("Projection") or system
    tags = _replaced(tags, crs.to_tags(system or "", matrix))
    if matrix and matrix != geo.transform(tags):
        tags = _placed(tags, matrix)
    tags = _replaced(tags, _rpc_tags(_entries(root.iterfind("Metadata[@domain='RPC']"))))
    items = [geo.gdal_item(*entry) for entry in _plain_entries(root).items()]
    for band in root.iter("PAMRasterBand"):
        sample = str(int(band.get("band", 1)) - 1)
        items += [geo.gdal_item(*entry, sample=sample) for entry in _plain_entries(band).items()]
        items += [
            geo.gdal_item(name.upper(), text, sample=sample, role=name.lower())
            for name in _BAND_ITEMS
            if (text := band.findtext(name))
        ]
    return geo.with_gdal_items(tags, geo.gdal_items(tags) + items)


def _entries(blocks: Iterable[ElementTree.Element]) -> dict[str, str]:
    return {item.get("key", ""): item.text or "" for block in blocks for item in block.iterfind("MDI")}


def _plain_entries(holder: ElementTree.Element) -> dict[str, str]:
    entries = _entries(block for block in holder.iterfind("Metadata") if not block.get("domain"))
    return {key: text for key, text in entries.items() if key != "AREA_OR_POINT"}


def _rpc_entries(text: str) -> dict[str, str]:
    """The numbers of each part, from either kind of file."""
    return {
        name: " ".join(re.findall(rf"\b(?:{name}(?:_\d+)?\s*:|{other}\s*=)\s*(\([^)]*\)|\S+)", text))
        for name, other in _RPC.items()
    }


def _rpc_tags(entries: Mapping[str, str]) -> list[Tag]:
    unknown = {"ERR_BIAS": "-1", "ERR_RAND": "-1"}
    texts = (entries.get(name) or unknown.get(name, "") for name in _RPC)
    numbers = tuple(float(number) for text in texts for number in _NUMBER.findall(text))
    return [Tag(geo.RPC, geo.DOUBLE, _RPC_LENGTH, numbers)] if len(numbers) == _RPC_LENGTH else []
