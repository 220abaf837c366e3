"""Large TIFF files of each layout: python -m benchmarks.formats [PART ...] [--gigapixels G]"""

import functools
import itertools
import json
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
import zarr

from benchmarks.harness import in_turns, timed, verdict
from benchmarks.stored import COMMAND, Bench, execute, main, peak_megabytes
from pipelines.gigapixel import CHUNK
from tiledenoise.io.pixels.inflate import fast_zlib

TILE, STRIP = 256, 16

COUNTED = """
import atexit, collections, json, pathlib, runpy, sys
from tiledenoise.io.formats.tiff.pages import Page

tally, decoded, decode = pathlib.Path(sys.argv.pop(1)), [], Page.decode
Page.decode = lambda page, index: decoded.append(index) or decode(page, index)
atexit.register(lambda: tally.write_text(json.dumps(list(collections.Counter(decoded).values()))))
runpy.run_module("tiledenoise", run_name="__main__")
"""
"""The command, leaving in a file how often each tile or strip was decoded."""


def _tiles(band: np.ndarray) -> Iterator[np.ndarray]:
    padded = np.pad(band, [(0, -length % TILE) for length in band.shape])
    for top in range(0, len(padded), TILE):
        yield from np.hsplit(padded[top : top + TILE], padded.shape[1] // TILE)


def _strips(band: np.ndarray) -> Iterator[np.ndarray]:
    return (band[top : top + STRIP] for top in range(0, len(band), STRIP))


def _source(bench: Bench, layout: str) -> Path:
    """The noisy uint16 photograph as a deflated TIFF, in tiles or in strips."""
    path = bench.folder / f"deflated-{layout}-{bench.gigapixels:g}.tif"
    if not path.exists():
        array = zarr.open_array(bench.zarr(bench.gigapixels), mode="r")
        cut, options = (
            (_tiles, {"tile": (TILE, TILE)}) if layout == "tiled" else (_strips, {"rowsperstrip": STRIP})
        )
        bands = (array[top : top + CHUNK] for top in range(0, array.shape[0], CHUNK))
        blocks = (fast_zlib.compress(block.tobytes(), 1) for band in bands for block in cut(band))
        unfinished = path.with_suffix(".generating")
        tifffile.imwrite(
            unfinished,
            blocks,
            shape=array.shape,
            dtype=array.dtype,
            compression="zlib",
            bigtiff=True,
            **options,
        )
        unfinished.rename(path)
    return path


def _convert(bench: Bench, layout: str, name: str) -> Iterator[str]:
    source, peaks = _source(bench, layout), []
    with bench.output(name) as target:
        tally = target.with_name("decodes.json")
        command = [sys.executable, "-c", COUNTED, tally, "denoise", source, target, "--quiet"]
        seconds = timed(lambda: peaks.append(peak_megabytes([*command, "--workers", str(bench.workers)])))
        counts = json.loads(tally.read_text())
    mean = statistics.mean(counts)
    yield (
        f"{layout} TIFF to {name}, {bench.gigapixels:g} GP: {seconds:.1f} s, "
        f"{peaks[0]:.0f} MB {verdict(peaks[0] < 1500, 'under 1500')}, each block decoded {mean:.2f} times "
        f"{verdict(mean <= 2, 'about twice')} and none more than {max(counts)}"
    )


def tiled(bench: Bench) -> Iterator[str]:
    """Tiles of 256 pixels, to a pyramidal OME-TIFF and to OME-Zarr."""
    for name in ("out.ome.tif", "out.ome.zarr"):
        yield from _convert(bench, "tiled", name)


def striped(bench: Bench) -> Iterator[str]:
    """Strips of 16 rows, to the same."""
    for name in ("out.ome.tif", "out.ome.zarr"):
        yield from _convert(bench, "striped", name)


def inspect(bench: Bench) -> Iterator[str]:
    """The command that reads the headers and estimates the noise."""
    for layout in ("tiled", "striped"):
        run = functools.partial(timed, execute, [*COMMAND, "inspect", _source(bench, layout)])
        seconds = in_turns({"run": run}, bench.repeats)["run"]
        yield (
            f"inspect, {layout}, {bench.gigapixels:g} GP: {seconds:.1f} s {verdict(seconds < 10, 'seconds')}"
        )


def _repeated(path: Path, gigapixels: float, samples: int, **options: Any) -> None:
    """One block of noise over and over: quick to make, and as costly to compress as any image."""
    side = round(math.sqrt(gigapixels * 1e9) / TILE) * TILE
    shape, dtype = ((side, side, 3), "uint8") if samples == 3 else ((side, side), "uint16")
    edges = options.get("tile", (STRIP, side))
    block = np.random.default_rng(0).normal(120, 4, (*edges, samples)).astype(dtype)
    blocks = itertools.repeat(imagecodecs.zstd_encode(block), side**2 // math.prod(edges))
    layout = {"compression": "zstd", "rowsperstrip": STRIP, "metadata": None, "bigtiff": True}
    tifffile.imwrite(path, blocks, shape=shape, dtype=dtype, **layout, **options)


def layouts(bench: Bench) -> Iterator[str]:
    """The memory that reading and writing take for each layout. A sigma of 0 leaves out the filter."""
    tiles, place = {"tile": (TILE, TILE)}, [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0,) * 6)]
    for label, samples, options, name, flags in [
        ("strips", 1, {}, "out.tif", []),
        ("COG", 1, {**tiles, "extratags": place}, "out.tif", []),
        ("SVS with JPEG", 3, tiles, "out.svs", ["--compression", "jpeg"]),
    ]:
        with bench.output(name) as target:
            _repeated(source := target.with_name("in.tif"), bench.gigapixels, samples, **options)
            flags += ["--sigma", "0", "--quiet", "--workers", str(bench.workers)]
            peak = peak_megabytes([*COMMAND, "denoise", source, target, *flags])
        yield f"{label}, {bench.gigapixels:g} GP: {peak:.0f} MB {verdict(peak < 1000, 'under 1000')}"


if __name__ == "__main__":
    main(__doc__, [tiled, striped, inspect, layouts])
