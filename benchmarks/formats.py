"""Large TIFF files of each layout: python -m benchmarks.formats [PART ...] [--gigapixels G]"""

import functools
import json
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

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


if __name__ == "__main__":
    main(__doc__, [tiled, striped, inspect])
