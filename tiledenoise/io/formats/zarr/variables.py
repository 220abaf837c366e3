"""The arrays of a store as the variables that xarray takes them for."""

import base64
import struct
from collections import defaultdict
from typing import Any

import numpy as np

from tiledenoise.io.formats.zarr.chunks import dtype_of, fill_of
from tiledenoise.io.formats.zarr.tree import DIMENSIONS, Json, Node, Tree
from tiledenoise.tiling import cf


def by_group(tree: Tree) -> dict[str, dict[str, cf.Variable]]:
    """Each group's arrays, by their names within it."""
    groups: dict[str, dict[str, cf.Variable]] = defaultdict(dict)
    for path, node in tree.nodes.items():
        if node.is_array:
            group, _, name = path.rpartition("/")
            groups[group][name] = cf.Variable(
                node.dimensions or (), node.shape, dtype_of(node), _decoded(node)
            )
    return groups


def _decoded(node: Node) -> Json:
    """In Zarr 2 xarray takes the fill value for `_FillValue`. In Zarr 3 a real one is in base64."""
    value = node.attributes.get("_FillValue")
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        (value,) = struct.unpack("<d", base64.b64decode(value))
    if value is None and node.version == 2 and DIMENSIONS in node.attributes:
        value = fill_of(node)
    return node.attributes if value is None else node.attributes | {"_FillValue": value}


def rewritten(node: Node, dtype: np.dtype, version: int) -> tuple[Json, Any, np.dtype]:
    """The attributes, the fill value and the declared type of a result that takes an array's place."""
    values, fill = cf.Values.of(decoded := _decoded(node), dtype_of(node)), fill_of(node)
    attributes = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in values.attributes_for(decoded, dtype).items()
    }
    if version == 2 and "_FillValue" not in node.attributes:
        attributes.pop("_FillValue", None)
    elif version == 3 and dtype.kind == "f" and isinstance(attributes.get("_FillValue"), int | float):
        attributes["_FillValue"] = base64.b64encode(struct.pack("<d", attributes["_FillValue"])).decode()
    if fill is not None and dtype != values.dtype != values.stored:
        fill = values.read(np.array(fill, values.stored)).item()
    return attributes, fill, values.stored_as(dtype)
