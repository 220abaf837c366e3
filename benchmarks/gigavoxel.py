"""A large uint16 volume, file to file: python -m benchmarks.gigavoxel [PART ...] [--gigapixels G]"""

import hashlib
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr

from benchmarks.harness import verdict
from benchmarks.stored import COMMAND, Bench, main, peak_megabytes
from benchmarks.volumes import phantom

_CHUNK = 64


def volume(bench: Bench, gigavoxels: float) -> Path:
    """A cube of phantoms with noise, in uncompressed Zarr chunks."""
    edge = round((gigavoxels * 1e9) ** (1 / 3))
    if (path := bench.folder / f"volume-{edge}.zarr").exists():
        return path
    unfinished = path.with_suffix(".generating")
    array = zarr.create_array(
        unfinished,
        shape=(edge,) * 3,
        chunks=(_CHUNK,) * 3,
        dtype="uint16",
        compressors=None,
        dimension_names=list("zyx"),
        overwrite=True,
    )
    rng = np.random.default_rng(0)
    piece = np.pad(
        1000 + 10 * phantom((_CHUNK // 2, 125, 125)), [(0, _CHUNK // 2), (0, 0), (0, edge)], "symmetric"
    )
    for z in range(0, edge, _CHUNK):
        for y in range(0, edge, _CHUNK):
            rows = np.abs(np.arange(y, min(y + _CHUNK, edge)) % 248 - 124)
            clean = piece[: edge - z, rows, :edge]
            array[z : z + _CHUNK, y : y + _CHUNK] = clean + 200 * rng.standard_normal(clean.shape, np.float32)
    return unfinished.rename(path)


def _run(bench: Bench, source: Path, *flags: str) -> tuple[str, str]:
    """A line on the command's speed and memory, and a digest of its result."""
    with bench.output("out.zarr") as target:
        start = time.perf_counter()
        peak = peak_megabytes([*COMMAND, "denoise", source, target, "--workers", str(bench.workers), *flags])
        seconds, result, digest = (
            time.perf_counter() - start,
            zarr.open_array(target, mode="r"),
            hashlib.sha256(),
        )
        for z in range(0, result.shape[0], 2 * _CHUNK):
            digest.update(result[z : z + 2 * _CHUNK])
    line = f"{' '.join(flags)}, {result.size / 1e9:.2f} gigavoxels: {seconds:.0f} s, {peak:.0f} MB"
    return f"{line} {verdict(peak < 2000, 'under 2000')}", digest.hexdigest()


def _tilings(bench: Bench, source: Path, *flags: str) -> Iterator[str]:
    runs = [_run(bench, source, *flags, *tile) for tile in ([], ["--tile", "192,64,320"])]
    yield from (line for line, _ in runs)
    yield f"the two results {verdict(runs[0][1] == runs[1][1], 'identical')}"


def nlm(bench: Bench) -> Iterator[str]:
    """With the default tile, and with another."""
    yield from _tilings(bench, volume(bench, bench.gigapixels), "--method", "nlm")


def collaborative(bench: Bench) -> Iterator[str]:
    """The same at the fast effort."""
    yield from _tilings(
        bench, volume(bench, bench.gigapixels), "--method", "collaborative", "--effort", "fast"
    )


if __name__ == "__main__":
    main(__doc__, [nlm, collaborative])
