"""The images in a Zarr store: multiscale images, the variables of a dataset, or plain arrays."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset, Image, Metadata, make_image
from tiledenoise.io.formats.zarr import attributes, ngff, variables
from tiledenoise.io.formats.zarr.chunks import ZarrPixels, dtype_of
from tiledenoise.io.formats.zarr.tree import Json, Node, Tree, child, load, parent
from tiledenoise.io.limits import check_block, check_image
from tiledenoise.io.metadata import geo
from tiledenoise.io.pixels.sources import Converted
from tiledenoise.io.writer import RECORD_KEY


def read(path: str) -> Dataset:
    tree = Tree.scan(path)
    for name, node in list(tree.nodes.items()):
        mask = child(name, attributes.described(node.attributes).get("mask", ""))
        if mask not in tree.nodes and (found := load(storage.join(path, mask))):
            tree.nodes[mask] = found
    is_ome = any(map(ngff.multiscales, tree.nodes.values()))
    kind, images, notes = ("OME-Zarr", list(_multiscale_images(tree)), ()) if is_ome else _arrays(tree)
    if not images:
        what = "only labels: an average of classes has no meaning" if kind == "OME-Zarr" else "no image"
        raise ValueError(f"{storage.redact(path)} holds {what}")
    files = path if storage.can_list(path) else storage.join(path, [*tree.nodes[""].documents()][-1])
    return Dataset(path, kind, tuple(images), (files,), notes, {"zarr": tree})


def read_record(path: str) -> Any:
    node = load(path)
    record = node and node.attributes.get(RECORD_KEY)
    return json.loads(record) if isinstance(record, str) else record


def _multiscale_images(tree: Tree) -> Iterator[Image]:
    for name, node in tree.nodes.items():
        if "image-label" in node.ome or "labels" in name.split("/")[:-1]:
            continue
        seen: set[str] = set()
        for multiscale in ngff.multiscales(node):
            levels = [child(name, level["path"]) for level in multiscale["datasets"]]
            if missing := [level for level in levels if level not in tree.nodes]:
                raise ValueError(f"{storage.redact(tree.path)} is incomplete: it has no array {missing[0]}")
            if levels[0] in seen:
                continue
            axes = ngff.axes_of(multiscale, len(tree.nodes[levels[0]].shape))
            labels = tree.nodes.get(child(name, "labels"), node).ome.get("labels")
            native = {"group": name, "levels": levels, "labels": labels}
            meta = replace(ngff.metadata(node, multiscale, axes), native=native)
            yield _image(tree, levels[0] if seen else name or "0", axes, meta, name, None)
            seen.add(levels[0])


def _arrays(tree: Tree) -> tuple[str, list[Image], tuple[str, ...]]:
    root = tree.nodes[""]
    if root.is_array:
        check_image(tree.path, root.shape, dtype_of(root))
        return "Zarr", [_variable(tree, "")], ()
    others = variables.auxiliaries(tree)
    arrays = {name: node for name, node in tree.nodes.items() if node.is_array and name not in others}
    numeric = {n: a for n, a in arrays.items() if dtype_of(a).kind in "iuf" and a.shape and all(a.shape)}
    chosen = (
        [name for name, node in numeric.items() if _is_image(node)]
        or [name for name, node in numeric.items() if len(node.shape) > 1]
        or list(numeric)
    )
    left = [name for name in arrays if name not in chosen and not name.endswith("/mask")]
    notes = (f"not denoised, as they are not images: {', '.join(left)}",) if left else ()
    kind = "xarray Zarr" if any(node.dimensions for node in arrays.values()) else "Zarr"
    return kind, [_variable(tree, name) for name in chosen], notes


def _is_image(node: Node) -> bool:
    return variables.has_plane(node) if node.dimensions else len(node.shape) > 1


def _variable(tree: Tree, name: str) -> Image:
    node = tree.nodes[name]
    axes = variables.axes_of(node)
    coordinates = [d for d in node.dimensions or () if d and name and child(parent(name), d) in tree.nodes]
    native = {"levels": [name], "coordinates": coordinates}
    meta = replace(variables.metadata(tree, name, axes), native=native)
    inherited = tree.nodes.get(parent(name), node).attributes | node.attributes
    meta = replace(meta, geo=meta.geo or attributes.geozarr_tags(inherited))
    return _image(tree, name or "0", axes, meta, name, variables.nodata_of(node))


def _image(tree: Tree, name: str, axes: str, meta: Metadata, holder: str, nodata: float | None) -> Image:
    """The first of `meta`'s levels, with what we stored in the node `holder` if we wrote it."""
    array = meta.native["levels"][0]
    pixels, mask = ZarrPixels(storage.join(tree.path, array), tree.nodes[array]), None
    check_image(pixels.path, pixels.shape, pixels.dtype)
    check_block(pixels.path, pixels.block, pixels.dtype)
    entry: Json = attributes.described(tree.nodes[holder].attributes)
    if len(entry.get("axes", "")) != len(pixels.shape):
        return make_image(name, pixels, axes, meta, nodata=nodata)
    if (stored := child(holder, entry.get("mask", ""))) != holder and stored in tree.nodes:
        mask = Converted(ZarrPixels(storage.join(tree.path, stored), tree.nodes[stored]), np.bool_)
    nodata, alpha = geo.nodata_value(entry.get("nodata"), pixels.dtype), tuple(entry.get("alpha", ()))
    return make_image(
        name, pixels, entry["axes"], attributes.decode(entry, meta), nodata=nodata, mask=mask, alpha=alpha
    )
