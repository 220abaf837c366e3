"""Generate a noisy gigapixel image, denoise it on a cluster, and measure the result against the truth.

    python pipelines/gigapixel.py FOLDER [--gigapixels 1] [--workers 2] [--scheduler tcp://head:8786]

It needs about 3 GB in FOLDER for each gigapixel. If it is stopped, the same command resumes it.
"""

import argparse
import math
import shutil
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pywt.data
import zarr

import tiledenoise as td

SIGMA = 400
"""In a 16-bit image whose 8-bit photograph is scaled by 16: sigma 25."""
CHUNK = 1024


def clean(rows: slice, columns: slice) -> np.ndarray:
    """A part of an endless scene: one photograph, mirrored in both directions, on a pedestal."""
    photograph = pywt.data.camera().astype(np.float32) * 16 + 2000
    y, x = (abs(np.arange(part.start, part.stop) % 1022 - 511) for part in (rows, columns))
    return photograph[y][:, x]


def noisy_block(block_info: dict) -> np.ndarray:
    place = block_info[None]
    values = clean(*(slice(*span) for span in place["array-location"]))
    values += SIGMA * np.random.default_rng(place["chunk-location"]).standard_normal(values.shape, np.float32)
    return np.rint(values).clip(0, 65535).astype(np.uint16)


def generate(path: Path, gigapixels: float) -> None:
    """Write a square, compressed Zarr array, under another name until it is whole."""
    shape, unfinished = (round(math.sqrt(gigapixels * 1e9)),) * 2, path.with_suffix(".generating")
    if path.exists():
        if zarr.open_array(path, mode="r").shape != shape:
            sys.exit(f"{path} has another size: remove it, or use another folder")
        return
    shutil.rmtree(unfinished, ignore_errors=True)
    codec = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    array = zarr.create_array(
        unfinished, shape=shape, chunks=(CHUNK, CHUNK), dtype="uint16", compressors=codec
    )
    chunks = da.core.normalize_chunks(CHUNK, shape)
    da.map_blocks(noisy_block, chunks=chunks, meta=np.empty((0, 0), np.uint16)).store(array, lock=False)
    unfinished.rename(path)


def psnr(path: Path) -> float:
    """Of the middle of an image, against the scene."""
    array = zarr.open_array(path, mode="r")
    middle = slice(max(array.shape[0] // 2 - CHUNK, 0), min(array.shape[0] // 2 + CHUNK, array.shape[0]))
    return td.metrics.psnr(clean(middle, middle), array[middle, middle], data_range=255 * 16)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="on a disk that the workers share")
    parser.add_argument("--gigapixels", type=float, default=1)
    parser.add_argument("--method", default="nlm")
    parser.add_argument("--workers", type=int, help="local processes (default: one per core)")
    parser.add_argument("--scheduler", help="an existing scheduler, in place of local processes")
    arguments = parser.parse_args()

    source, target = arguments.folder / "noisy.zarr", arguments.folder / f"{arguments.method}.zarr"
    print(f"generating {source}", file=sys.stderr)
    generate(source, arguments.gigapixels)
    cluster = {"address": arguments.scheduler} if arguments.scheduler else {"kind": "processes"}
    config = {
        "inputs": [source],
        "output": target,
        "steps": [{"method": arguments.method}],
        "cluster": cluster | {"workers": arguments.workers},
    }
    (report,) = td.run(config, progress=True)
    if report.status == "failed":
        print(report.error, file=sys.stderr)
        return 1
    print(f"{report.tiles_computed} tiles in {report.seconds:.1f} s, {report.megapixels_per_second:.1f} MP/s")
    print(f"sigma {report.sigma:.0f} estimated, {SIGMA} true")
    print(f"PSNR {psnr(source):.2f} dB before, {psnr(target):.2f} dB after")
    return 0


if __name__ == "__main__":
    sys.exit(main())
