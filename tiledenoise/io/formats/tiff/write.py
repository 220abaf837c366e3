"""Tiled, deflated TIFF with its pyramid. Workers compress the tiles, and one writer strings them together."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from tiledenoise.io import storage
from tiledenoise.io.dataset import Image, Tag
from tiledenoise.io.formats.tiff import exif, imagej, tags
from tiledenoise.io.formats.tiff.pages import swap_lab_sign
from tiledenoise.io.metadata import geo, omexml
from tiledenoise.io.pixels import pyramid
from tiledenoise.io.pixels.inflate import fast_zlib
from tiledenoise.io.pixels.regions import BLOCK_BYTES, Map, cells, grown
from tiledenoise.io.pixels.sources import rearranged
from tiledenoise.io.pixels.streaming import map_regions
from tiledenoise.io.writer import METADATA, Output, Writer
from tiledenoise.tiling.raster import Raster, Source
from tiledenoise.version import __version__

SOFTWARE = f"tiledenoise {__version__}"
_CLASSIC_BYTES = 2**32 - 2**28
_REDUCED, _MASK = 1, 4


@dataclass(frozen=True)
class Tiling:
    """How the pages of one array are cut and encoded."""

    length: int
    width: int
    samples: int
    """Interleaved in each pixel."""
    dtype: np.dtype
    predictor: int | None = None
    signed_lab: bool = False

    def encode(self, block: np.ndarray, interleaved: bool) -> list[bytes]:
        """The tiles of a block whose last axes are length, width and any interleaved samples."""
        block = (
            block.reshape(-1, *block.shape[-3:]) if interleaved else block.reshape(-1, *block.shape[-2:], 1)
        )
        grid = cells(block.shape, (1, self.length, self.width, self.samples))
        return [self._encode(block[region][0]) for region in grid]

    def _encode(self, values: np.ndarray) -> bytes:
        tile = np.zeros((self.length, self.width, self.samples), self.dtype)
        tile[: values.shape[0], : values.shape[1]] = swap_lab_sign(values) if self.signed_lab else values
        if self.dtype.kind == "b":
            tile = np.packbits(~tile[..., 0], axis=1)
        elif self.predictor == 3:
            tile = imagecodecs.floatpred_encode(tile, axis=1)
        elif self.predictor == 2:
            tile = imagecodecs.delta_encode(tile, axis=1)
        return fast_zlib.compress(tile.data, 1)


def _tiles(source: Source, axes: str, tiling: Tiling, map: Map) -> Iterator[bytes]:
    """In the file's order. A task takes part of a row of tiles, or several rows or small pages."""
    unit = [{"Y": tiling.length, "X": tiling.width}.get(axis, 1) for axis in axes]
    unit[-1] = unit[-1] if axes[-1] == "X" else tiling.samples
    block = grown(unit, source.shape, BLOCK_BYTES // 2 // tiling.dtype.itemsize)
    encode = partial(tiling.encode, interleaved=axes[-1] != "X")
    return itertools.chain.from_iterable(map_regions(map, encode, source, cells(source.shape, block)))


def page_axes(axes: str, *, ome: bool) -> str:
    """The order in which a TIFF stores these axes: pages, then Y and X with samples before or after."""
    if axes.endswith("SYX") or (axes[-3:-1] == "YX" and not ome and "S" not in axes):
        return axes
    return "".join(axis for axis in axes if axis not in "YXS") + "YX" + "S" * ("S" in axes)


class Series:
    """One image on its way into a file."""

    def __init__(self, image: Image, dtype: np.dtype, levels: int, *, ome: bool) -> None:
        others = [axis for axis in image.raster.axes if axis not in "YX"]
        if geo.is_located(image.meta.geo) and others in (["C"], ["T"], ["Z"]) and not ome:
            image = image.with_raster(axes=image.raster.axes.replace(others[0], "S"))  # GDAL's bands
            image = replace(image, meta=replace(image.meta, photometric="minisblack"))
        self.image, self.dtype, self.levels = image, dtype, levels
        self.axes = page_axes(image.raster.axes, ome=ome)
        self.sizes = {axis: image.sizes.get(axis, 1) for axis in self.axes}
        self.interleaved = self.axes[-1] != "X"
        self.samples = self.sizes[self.axes[-1]] if self.interleaved else self.sizes.get("S", 1)
        self.pages = math.prod(self.sizes.values()) // (self.sizes["Y"] * self.sizes["X"] * self.samples)

    def rasters(self, result: Source, scratch: str, map: Map) -> Iterator[Raster]:
        """Each level in the file's axes, computed when it is asked for."""
        raster, order = self.image.raster, partial(rearranged, axes=self.image.raster.axes, wanted=self.axes)
        mask = None if raster.mask is None else order(raster.mask)
        raster = replace(raster, pixels=order(result), axes=self.axes, mask=mask)
        yield raster
        for level in range(1, self.levels):
            shape = pyramid.level_shape(tuple(self.sizes.values()), self.axes, level)
            raster = pyramid.reduced(raster, shape, storage.join(scratch, str(level)), map)
            yield raster

    def _tiling(self, source: Source, dtype: np.dtype, samples: int, signed_lab: bool = False) -> Tiling:
        edge = 512 if samples * dtype.itemsize <= 16 else 256 if samples * dtype.itemsize <= 64 else 128
        length, width = (min(edge, -(-source.shape[self.axes.index(axis)] // 16) * 16) for axis in "YX")
        # The predictor for real numbers is left to GeoTIFF, whose readers all know it.
        predictor = 2 if dtype.kind in "iu" and dtype.itemsize < 8 else None
        if dtype.kind == "f" and geo.is_located(self.image.meta.geo):
            predictor = 3
        return Tiling(length, width, samples, dtype, predictor, signed_lab)

    def write(self, tiff: Any, source: Source, map: Map, **options: Any) -> None:
        colours = tags.colour_options(self.image, self.samples, self.dtype)
        samples = self.samples if self.interleaved else 1
        tiling = self._tiling(source, self.dtype, samples, colours["photometric"] == "cielab")
        if self.samples > 1:
            options["planarconfig"] = "contig" if self.interleaved else "separate"
        _write(tiff, _tiles(source, self.axes, tiling, map), source.shape, tiling, **colours, **options)

    def write_mask(self, tiff: Any, mask: Source, map: Map, subfiletype: int) -> None:
        tiling, plane = self._tiling(mask, np.dtype(bool), 1), rearranged(mask, self.axes, "YX")
        options = {"photometric": "mask", "subfiletype": subfiletype, "metadata": None, "software": False}
        _write(tiff, _tiles(plane, "YX", tiling, map), plane.shape, tiling, **options)


def _write(tiff: Any, tiles: Iterator[bytes], shape: tuple[int, ...], tiling: Tiling, **options: Any) -> None:
    layout = {"tile": (tiling.length, tiling.width), "compression": "zlib", "predictor": tiling.predictor}
    tiff.write(tiles, shape=shape, dtype=tiling.dtype, **layout, **options)


class TiffWriter(Writer):
    """A TIFF in the source's dialect. OME-XML also describes what plain TIFF has no tags for."""

    name = "TIFF"

    def check(self) -> None:
        images = self.dataset.images
        self.is_imagej = (
            len(images) == 1 and imagej.holds(images[0], self.dtypes[0]) and not self.options.pyramid
        )
        self.is_ome = not self.is_imagej and self._wants_ome() and self._ome_problem() is None
        self._plan()

    def _plan(self) -> None:
        self.series = [
            Series(image, dtype, self._levels(image), ome=self.is_ome)
            for image, dtype in zip(self.dataset.images, self.dtypes, strict=True)
        ]
        first = self.series[0]
        self.is_flat = len(self.series) == 1 and first.pages == 1 and not self.is_ome
        if not (self.is_flat or self.is_ome):
            first.levels = 1
        mask = first.image.raster.mask
        shared = mask is not None and math.prod(mask.shape) == first.sizes["Y"] * first.sizes["X"]
        self.has_mask = shared and len(self.series) == 1 and first.pages == 1 and not self.is_imagej
        self.keeps = METADATA - {"labels", "coordinates"} - (set() if self.has_mask else {"mask"})

    def _wants_ome(self) -> bool:
        def needs(image: Image) -> bool:
            stack = any(length > 1 for axis, length in image.sizes.items() if axis not in "YXS")
            meta = image.meta
            described = meta.steps or meta.channels or meta.levels > 1 or self.options.pyramid
            return bool(
                described and (stack or len(self.dataset.images) > 1) and not geo.is_located(meta.geo)
            )

        return "ome" in self.dataset.native or any(map(needs, self.dataset.images))

    def _ome_problem(self) -> str | None:
        for image, dtype in zip(self.dataset.images, self.dtypes, strict=True):
            if dtype.name not in omexml.TYPES:
                return f"cannot hold {dtype}"
            if omexml.standard_axes(image.raster.axes, "TZC") is None:
                return f"has only Z, C and T for the axes {image.raster.axes}"
        return None

    def _levels(self, image: Image) -> int:
        expected = self.is_ome or geo.is_located(image.meta.geo) or image.meta.levels > 1
        possible = self.is_ome or len(self.dataset.images) == 1
        return (
            pyramid.level_count(image, self.options.pyramid)
            if possible and (expected or self.options.pyramid)
            else 1
        )

    def write(self, output: Output) -> None:
        if self.is_imagej:
            imagej.write(output, self.dataset.images[0], self.dtypes[0], SOFTWARE)
            return
        # A third more for the pyramid, and deflate can expand noise slightly.
        size = sum(1.4 * math.prod(s.sizes.values()) * s.dtype.itemsize + 1024 * s.pages for s in self.series)
        camera = exif.Appendix(self.series[0].image.meta, size > _CLASSIC_BYTES)
        with tifffile.TiffWriter(output.path, bigtiff=camera.bigtiff, byteorder="<", ome=False) as tiff:
            for number in range(len(self.series)):
                self._write_series(tiff, output, number, [] if number else camera.tags)
        camera.add_to(output.path)

    def _write_series(self, tiff: Any, output: Output, number: int, camera: list[Tag]) -> None:
        series, map = self.series[number], output.map
        image, masks = series.image, []
        scratch = storage.join(output.scratch, "levels", str(number))
        for level, raster in enumerate(series.rasters(output.results[number], scratch, map)):
            if level == 0:
                extra = tags.descriptive_tags(image, output.record_text) + camera
                options = self._description(output, number) | tags.resolution_options(image.meta)
                options |= {"software": SOFTWARE, "subifds": series.levels - 1 if self.is_ome else None}
            else:
                extra = tags.nodata_tags(raster.nodata)
                options = {"subfiletype": _REDUCED, "metadata": None, "software": False}
            series.write(tiff, raster.pixels, map, extratags=tags.extratags(extra), **options)
            masks.append(raster.mask)
        for level, mask in enumerate(masks[: 1 if self.is_ome else None] if self.has_mask else ()):
            assert mask is not None
            series.write_mask(tiff, mask, map, _MASK | (_REDUCED if level else 0))

    def _description(self, output: Output, number: int) -> dict[str, Any]:
        series = self.series[number]
        if self.is_ome:
            return {"metadata": None, "description": self._ome_xml(output) if number == 0 else None}
        entries = series.image.meta.native.get("shaped", {})
        bare = not entries or series.levels > 1 or self.has_mask  # tifffile's JSON admits no further pages
        if self.is_flat and bare and len(series.axes) == 2 + (series.samples > 1):
            return {
                "metadata": None,
                "description": series.image.meta.native.get("description", "").encode() or None,
            }
        return {
            "metadata": {**entries, "axes": series.axes}
            | ({"name": title} if (title := series.image.meta.title) else {})
        }

    def _ome_xml(self, output: Output) -> str:
        images = [
            (
                s.image,
                dict(zip(omexml.standard_axes(s.axes, "TZC") or "", s.sizes.values(), strict=True)),
                s.dtype,
            )
            for s in self.series
        ]
        return omexml.describe(self.dataset.native.get("ome"), images, output.record_text, in_tiff=True)


class OmeTiffWriter(TiffWriter):
    name = "OME-TIFF"

    def check(self) -> None:
        if problem := self._ome_problem():
            self.refuse(problem)
        self.is_imagej, self.is_ome = False, True
        self._plan()
