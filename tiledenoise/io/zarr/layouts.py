"""What a Zarr target is to hold: a plain array, new OME-Zarr, or the source's own hierarchy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tiledenoise.io import omexml, pyramid
from tiledenoise.io.dataset import Dataset, Image
from tiledenoise.io.regions import Shape
from tiledenoise.io.zarr import attributes, ngff, variables
from tiledenoise.io.zarr.chunks import fill_of
from tiledenoise.io.zarr.tree import Json, Tree, child, parent

MASK_LABEL = "missing"


class Level(NamedTuple):
    name: str
    shape: Shape
    attributes: Json
    dimensions: Sequence[str] | None
    fill: float | None
    mask: str | None = None
    """Where the level's mask goes."""


class Placement(NamedTuple):
    """Where an image goes."""

    axes: str
    """The raster's letters, in the stored order."""
    levels: list[Level]
    group: str | None = None
    """Its OME-Zarr group."""


@dataclass
class Layout:
    version: int
    images: list[Placement] = field(default_factory=list)
    groups: dict[str, Json] = field(default_factory=dict)
    copies: dict[str, tuple[str, Sequence[str] | None]] = field(default_factory=dict)
    """Arrays that are copied: their name in the source, and their dimensions."""
    files: dict[str, str] = field(default_factory=dict)
    """Other files that are copied, with their name in the source."""
    texts: dict[str, str] = field(default_factory=dict)
    consolidated: bool = False


def plain(dataset: Dataset) -> Layout:
    """An array in the source's own axes, or a group of them."""
    several, tree = len(dataset.images) > 1, dataset.native.get("zarr")
    layout = Layout(3, groups={"": {}} if several else {})
    for image in dataset.images:
        raster, name = image.raster, image.name if several else ""
        mask = None if raster.mask is None else "mask"
        kept, dimensions, fill = {}, attributes.dimension_names(raster.axes), raster.nodata
        if tree:
            node = tree.nodes[image.meta.native["levels"][0]]
            kept, dimensions, fill = node.attributes, node.dimensions or dimensions, fill_of(node)
        stored = kept | attributes.encode(image, raster.axes, mask)
        level = Level(name, raster.pixels.shape, stored, dimensions, fill, mask and child(name, mask))
        layout.images.append(Placement(raster.axes, [level]))
    return layout


def ome_axes(image: Image) -> dict[str, str] | None:
    """OME-Zarr's letter for each of the image's, in OME-Zarr's order. None if it has too many."""
    axes = image.raster.axes
    if "S" in axes and "C" in axes:
        return None
    named = omexml.standard_axes(axes.replace("S", "C"), "TCZ")
    letters = {"Y": "Y", "X": "X"} | dict(zip(axes, named or "", strict=False))
    return dict(sorted(letters.items(), key=lambda pair: "TCZYX".index(pair[1]))) if named else None


def new_ome(dataset: Dataset, dtypes: Sequence[np.dtype], version: str, wanted: bool | None) -> Layout:
    """A multiscale image, or several as bioformats2raw lays them out."""
    layout, several = Layout(ngff.ZARR_VERSIONS[version]), len(dataset.images) > 1
    names = [str(number) for number in range(len(dataset.images))] if several else [""]
    if several:
        layout.groups[""] = ngff.wrapped({"bioformats2raw.layout": 3}, version)
        layout.groups["OME"] = ngff.wrapped({"series": names}, version)
    described = []
    for name, image, dtype in zip(names, dataset.images, dtypes, strict=True):
        letters = ome_axes(image) or {}
        _add_image(layout, name, image, letters, pyramid.level_count(image, wanted), version)
        described.append(
            (image, {letter: image.sizes.get(axis, 1) for axis, letter in letters.items()}, dtype)
        )
    if several and all(dtype.name in omexml.TYPES for dtype in dtypes):
        layout.texts["OME/METADATA.ome.xml"] = omexml.describe(
            dataset.native.get("ome"), described, None, in_tiff=False
        )
    return layout


def _add_image(
    layout: Layout, name: str, image: Image, letters: dict[str, str], count: int, version: str
) -> None:
    axes, standard = "".join(letters), "".join(letters.values())
    shape, steps = [image.sizes.get(axis, 1) for axis in axes], [image.meta.steps.get(axis) for axis in axes]
    multiscale = ngff.new_multiscale(image.meta.title or image.name, standard, steps, count)
    omero = ngff.new_omero(image, shape[standard.index("C")] if "C" in standard else 1)
    mask = None if image.raster.mask is None else f"labels/{MASK_LABEL}"
    layout.groups[name] = ngff.wrapped({"multiscales": [multiscale], "omero": omero}, version)
    layout.groups[name] |= attributes.encode(image, axes, mask and f"{mask}/0")
    if mask:
        label = {
            "multiscales": [multiscale | {"name": MASK_LABEL}],
            "image-label": {"source": {"image": "../../"}},
        }
        layout.groups[child(name, "labels")] = ngff.wrapped({"labels": [MASK_LABEL]}, version)
        layout.groups[child(name, mask)] = ngff.wrapped(label, version)
    dimensions, fill = list(standard.lower()), image.raster.nodata or 0
    levels = [
        Level(
            child(name, str(k)),
            pyramid.level_shape(shape, axes, k),
            {},
            dimensions,
            fill,
            mask and child(name, mask, str(k)),
        )
        for k in range(count)
    ]
    layout.images.append(Placement(axes, levels, name))


class Mirror:
    """The source's hierarchy, with its images replaced and all else copied."""

    def __init__(self, dataset: Dataset, version: str | None) -> None:
        self.tree: Tree = dataset.native["zarr"]
        self.dataset, self.version = dataset, version
        # One image picked from an OME-Zarr collection becomes a store of its own.
        picked = dataset.images[0].meta.native.get("group") if dataset.left_out else None
        self.root = picked or ""
        self.dimensions = {
            child(name, level["path"]): ngff.axis_names(multiscale, len(node.shape))
            for name, group in self.tree.nodes.items()
            for multiscale in ngff.multiscales(group)
            for level in multiscale["datasets"]
            if (node := self.tree.nodes.get(child(name, level["path"])))
        }

    def _moved(self, name: str) -> str | None:
        inside = not self.root or f"{name}/".startswith(f"{self.root}/")
        return name.removeprefix(self.root).lstrip("/") if inside else None

    def layout(self, dtypes: Sequence[np.dtype]) -> Layout:
        tree = self.tree
        zarr_version = ngff.ZARR_VERSIONS[self.version] if self.version else tree.nodes[""].version
        layout = Layout(zarr_version, consolidated=bool(tree.consolidated))
        layout.images = [self._place(*pair) for pair in zip(self.dataset.images, dtypes, strict=True)]
        written = {
            name
            for image in (*self.dataset.images, *self.dataset.left_out)
            for name in image.meta.native["levels"]
        }
        for name, node in tree.nodes.items():
            if (moved := self._moved(name)) is None or name in written:
                continue
            if node.is_array:
                layout.copies[moved] = name, self.dimensions.get(name, node.dimensions)
            else:
                layout.groups[moved] = self._attributes(name)
        for name in [
            *layout.groups,
            *layout.copies,
            *(level.name for image in layout.images for level in image.levels),
        ]:
            while (name := parent(name)) and name not in tree.nodes:  # such as a plate's rows
                layout.groups.setdefault(name, {})
        layout.files = {moved: name for name in tree.loose if (moved := self._moved(name))}
        return layout

    def _attributes(self, name: str) -> Json:
        node = self.tree.nodes[name]
        if self.version is None:
            return dict(node.attributes)
        paths = [level["path"] for multiscale in ngff.multiscales(node) for level in multiscale["datasets"]]
        if missing := [path for path in paths if child(name, path) not in self.tree.nodes]:
            raise ValueError(f"the source is incomplete: it has no array {child(name, missing[0])}")
        return ngff.converted(
            node, {path: self.tree.nodes[child(name, path)].shape for path in paths}, self.version
        )

    def _place(self, image: Image, dtype: np.dtype) -> Placement:
        names, group = image.meta.native["levels"], image.meta.native.get("group")
        if group is not None:  # a group may hold several pyramids over one full resolution
            pyramids = (
                [child(group, e["path"]) for e in m["datasets"]]
                for m in ngff.multiscales(self.tree.nodes[group])
            )
            names = list(dict.fromkeys(name for paths in pyramids if paths[0] == names[0] for name in paths))
        levels = []
        for name in names:
            node = self.tree.nodes[name]
            stored = {key: value for key, value in node.attributes.items() if key != "actual_range"}
            if "_FillValue" in stored and node.version == 3:
                stored["_FillValue"] = variables.fill_attribute(stored["_FillValue"], dtype)
            dimensions = self.dimensions.get(name, node.dimensions)
            levels.append(Level(self._moved(name) or "", node.shape, stored, dimensions, fill_of(node)))
        return Placement(image.raster.axes, levels, None if group is None else self._moved(group))
