"""What the benchmarks of file jobs share: inputs on disk, measured commands, and a way to run their parts."""

import contextlib
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tifffile
import zarr

from benchmarks.harness import Part, make_parser, show
from pipelines.gigapixel import CHUNK, generate

COMMAND = [sys.executable, "-m", "tiledenoise"]


@dataclass(frozen=True)
class Bench:
    folder: Path
    gigapixels: float
    workers: int
    repeats: int

    def zarr(self, gigapixels: float) -> Path:
        """A noisy uint16 photograph, compressed with Blosc and Zstandard."""
        generate(path := self.folder / f"noisy-{gigapixels:g}.zarr", gigapixels)
        return path

    def tiff(self, gigapixels: float, striped: bool = False) -> Path:
        """The same image as a TIFF: in Zstandard tiles, or in uncompressed strips."""
        path = self.folder / f"{'striped' if striped else 'tiled'}-{gigapixels:g}.tif"
        if path.exists():
            return path
        array, unfinished = zarr.open_array(self.zarr(gigapixels), mode="r"), path.with_suffix(".generating")
        starts = range(0, array.shape[0], CHUNK)
        bands = (array[top : top + CHUNK] for top in starts)
        if striped:
            parts, layout = (row for band in bands for row in band), {"rowsperstrip": 16}
        else:
            parts = (band[:, left : left + CHUNK] for band in bands for left in starts)
            layout = {"tile": (CHUNK, CHUNK), "compression": "zstd", "compressionargs": {"level": 1}}
        tifffile.imwrite(unfinished, parts, shape=array.shape, dtype=array.dtype, bigtiff=True, **layout)
        return unfinished.rename(path)

    def blank(self, gigapixels: float) -> Path:
        """An array with no stored chunk. Given a sigma, it costs as much to filter as any other."""
        path, shape = self.folder / f"blank-{gigapixels:g}.zarr", (round(math.sqrt(gigapixels * 1e9)),) * 2
        zarr.create_array(
            path, shape=shape, chunks=(CHUNK, CHUNK), dtype="uint16", fill_value=2000, overwrite=True
        )
        return path

    @contextlib.contextmanager
    def output(self, name: str) -> Iterator[Path]:
        """A path in a new folder, which is removed afterwards."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        try:
            yield folder / name
        finally:
            shutil.rmtree(folder)

    def job(self, inputs: Path, output: Path, kind: str, **step: Any) -> list[Any]:
        """The command that runs a batch on local threads or processes."""
        cluster = {"kind": kind, "workers": self.workers}
        config = {"inputs": str(inputs), "output": str(output), "steps": [step], "cluster": cluster}
        (path := output.with_name("job.yaml")).write_text(json.dumps(config))
        return [*COMMAND, "run", path, "--quiet"]


def execute(command: list[Any], **keywords: Any) -> None:
    done = subprocess.run(command, capture_output=True, text=True, **keywords)
    if done.returncode:
        sys.exit(done.stderr)


def peak_megabytes(command: list[Any]) -> float:
    """The peak resident memory of a command's own process, without its children."""
    peak = 0.0
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        status = Path(f"/proc/{process.pid}/status")
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                peak = max(peak, psutil.Process(process.pid).memory_info().rss)
                peak = max(peak, 1024 * int(status.read_text().split("VmHWM:")[1].split()[0]))
            time.sleep(0.05)
        if process.returncode:
            sys.exit(process.communicate()[1])
    return peak / 1e6


def main(description: str, parts: list[Part]) -> None:
    parser = make_parser(description, parts, repeats=3)
    parser.add_argument("--gigapixels", type=float, default=1, help="scales every part (default: 1)")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--folder", type=Path, help="keeps the inputs for another run (default: a temporary one)"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, arguments.gigapixels, arguments.workers, arguments.repeats)
        with bench.output("warm.zarr") as target:  # Compiles the kernels.
            execute([*COMMAND, "denoise", bench.zarr(0.0002), target])
        show(arguments.parts, bench)
