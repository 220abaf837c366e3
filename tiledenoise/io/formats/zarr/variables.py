"""Arrays with named dimensions, as xarray and the CF conventions describe them."""

import base64
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Metadata, Step, distinct_axes
from tiledenoise.io.formats.zarr.chunks import ZarrPixels, dtype_of, fill_of
from tiledenoise.io.formats.zarr.tree import DIMENSIONS, Node, Tree, child, parent
from tiledenoise.io.metadata import geo
from tiledenoise.io.metadata.units import METRES, unit_name

_LETTERS = {
    "X": "x|nx|[rx]?_?lon(gitude)?|easting|col(umn)?s?|width|west_east",
    "Y": "y|ny|[ry]?_?lat(itude)?|northing|rows?|height|south_north",
    "Z": "z|nz|depth|slices?",
    "T": "t|(valid_)?time|frames?",
    "C": "c|ch|channels?|bands?|wavelengths?",
    "S": "s|rgba?|colou?r|sample",
}


def _letters(dimensions: Sequence[str | None]) -> list[str]:
    def letter(name: str | None) -> str:
        return next((axis for axis, names in _LETTERS.items() if re.fullmatch(names, name or "", re.I)), "")

    return [letter(name) for name in dimensions]


def has_plane(node: Node) -> bool:
    return {"Y", "X"} <= set(_letters(node.dimensions or ()))


def axes_of(node: Node) -> str:
    """By name, where the last axes that have no telling name are Y and X. Empty if no name tells."""
    letters = _letters(node.dimensions or ())
    if not any(letters):
        return ""
    if "X" not in letters:
        unnamed = [position for position, letter in enumerate(letters) if not letter]
        for position, letter in zip(reversed(unnamed), "X" if "Y" in letters else "XY", strict=False):
            letters[position] = letter
    return distinct_axes(letters) if set(letters) & set("ZYX") else ""


def auxiliaries(tree: Tree) -> set[str]:
    """The arrays that describe others: coordinates, their bounds, and flags."""
    names = set()
    for name, node in tree.nodes.items():
        folder = parent(name) if node.is_array else name
        for key in ("coordinates", "bounds", "grid_mapping"):
            names |= {child(folder, other) for other in str(node.attributes.get(key, "")).split()}
        if node.is_array:
            names |= {child(folder, other) for other in node.dimensions or () if other}
            flags = {"flag_values", "flag_masks", "flag_meanings"} & set(node.attributes)
            times = " since " in str(node.attributes.get("units", ""))
            names |= {name} if flags or times or node.attributes.get("dtype") == "bool" else set()
    return names


def nodata_of(node: Node) -> float | None:
    """In Zarr 2 xarray takes the fill value for it. In Zarr 3 it is an attribute, in base64 if it is real."""
    value = node.attributes.get("_FillValue")
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        (value,) = struct.unpack("<d", base64.b64decode(value))
    if value is None and node.version == 2 and DIMENSIONS in node.attributes:
        value = fill_of(node)
    candidates = (value, *np.ravel(node.attributes.get("missing_value", ())), node.attributes.get("nodata"))
    values = [v for v in (geo.nodata_value(c, dtype_of(node)) for c in candidates) if v is not None]
    return next((v for v in values if not np.isnan(v)), None)


def fill_attribute(value: Any, dtype: np.dtype) -> Any:
    """`_FillValue` for an array that has become real."""
    if dtype.kind != "f" or isinstance(value, str):
        return value
    return base64.b64encode(struct.pack("<d", value)).decode()


def _step(tree: Tree, name: str) -> Step | None:
    """Of a coordinate that is evenly spaced."""
    node = tree.nodes.get(name)
    if not (
        node
        and node.is_array
        and dtype_of(node).kind in "iuf"
        and len(node.shape) == 1 < node.shape[0] < 2**24
    ):
        return None
    values = ZarrPixels(storage.join(tree.path, name), node)[(slice(0, node.shape[0]),)].astype(float)
    size = (values[-1] - values[0]) / (len(values) - 1)
    even = size and np.allclose(np.diff(values), size, rtol=0.05, atol=0)
    return Step(float(size), unit_name(node.attributes.get("units")), float(values[0])) if even else None


def metadata(tree: Tree, name: str, axes: str) -> Metadata:
    node, folder = tree.nodes[name], parent(name)
    named = list(zip(axes, node.dimensions or (), strict=False))
    steps = {
        a: s
        for a, dimension in named
        if a in "ZYX" and dimension and (s := _step(tree, child(folder, dimension)))
    }
    if "Z" in steps and any(step.unit not in METRES for step in steps.values()):
        units = {tree.nodes[child(folder, d)].attributes.get("units") for a, d in named if a in steps}
        steps = steps if units == {None} else {a: s for a, s in steps.items() if a != "Z"}  # such as degrees
    meta = Metadata(title=name, steps=steps)
    mapping = tree.nodes.get(child(folder, str(node.attributes.get("grid_mapping", "spatial_ref"))))
    wkt = mapping and (mapping.attributes.get("crs_wkt") or mapping.attributes.get("spatial_ref"))
    wkt = wkt or (node.attributes.get("_CRS") or {}).get("wkt")
    if not (wkt and "X" in steps and "Y" in steps):
        return meta
    x, y = steps["X"], steps["Y"]
    tags = [
        *geo.transform_tags(geo.from_centres(x.size, 0, x.origin, 0, y.size, y.origin)),
        *geo.crs_tags(wkt),
    ]
    packing = {"scale": node.attributes.get("scale_factor"), "offset": node.attributes.get("add_offset")}
    bands = range(math.prod(n for axis, n in zip(axes, node.shape, strict=True) if axis not in "YX"))
    items = [
        geo.gdal_item(role.upper(), str(value), sample=str(band), role=role)
        for role, value in packing.items()
        if value is not None
        for band in bands
    ]
    return replace(meta, geo=geo.with_gdal_items(tags, items))
