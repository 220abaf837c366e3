"""Memory against image size: python -m benchmarks.memory [PART ...] [--gigapixels G]"""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import verdict
from benchmarks.stored import COMMAND, Bench, main, peak_megabytes


def _compare(bench: Bench, label: str, sources: list[Path], name: str) -> Iterator[str]:
    peaks = []
    for source in sources:
        with bench.output(name) as target:
            command = [*COMMAND, "denoise", source, target, "--quiet", "--workers", str(bench.workers)]
            peaks.append(peak_megabytes(command))
    tenth, whole = peaks
    yield (
        f"{label}, {bench.gigapixels:g} GP: {whole:.0f} MB {verdict(whole < 1500, 'under 1500')}, "
        f"{whole / tenth:.2f}x the {tenth:.0f} MB of a tenth {verdict(whole <= 1.25 * tenth, '1.25x')}"
    )


def _sizes(bench: Bench) -> tuple[float, float]:
    return bench.gigapixels / 10, bench.gigapixels


def zarr(bench: Bench) -> Iterator[str]:
    """Zarr to Zarr, beside a tenth of the size."""
    yield from _compare(bench, "Zarr to Zarr", [bench.zarr(size) for size in _sizes(bench)], "out.zarr")


def tiff(bench: Bench) -> Iterator[str]:
    """Tiled TIFF to TIFF."""
    yield from _compare(bench, "tiled TIFF to TIFF", [bench.tiff(size) for size in _sizes(bench)], "out.tif")


def striped(bench: Bench) -> Iterator[str]:
    """Striped TIFF to a multiscale OME-Zarr."""
    sources = [bench.tiff(size, striped=True) for size in _sizes(bench)]
    yield from _compare(bench, "striped TIFF to OME-Zarr", sources, "out.ome.zarr")


def pyramid(bench: Bench) -> Iterator[str]:
    """Zarr to a pyramidal OME-TIFF."""
    yield from _compare(
        bench, "Zarr to OME-TIFF", [bench.zarr(size) for size in _sizes(bench)], "out.ome.tif"
    )


def client(bench: Bench) -> Iterator[str]:
    """The process that holds client and scheduler, beside ten times the size, on blank arrays."""
    peaks = []
    for size in (bench.gigapixels, 10 * bench.gigapixels):
        with bench.output("out.zarr") as target:
            peaks.append(peak_megabytes(bench.job(bench.blank(size), target, "processes", sigma=400)))
    yield (
        f"client and scheduler: {peaks[0]:.0f} MB at {bench.gigapixels:g} GP, {peaks[1]:.0f} MB at ten times "
        f"that {verdict(peaks[1] <= 1.1 * peaks[0], 'flat, within 10%')}"
    )


if __name__ == "__main__":
    main(__doc__, [zarr, tiff, striped, pyramid, client])
