"""Memory against image size: python -m benchmarks.memory [PART ...] [--gigapixels G]"""

from pathlib import Path

from benchmarks.stored import COMMAND, Bench, main, peak_megabytes, verdict


def _compare(bench: Bench, label: str, sources: list[Path], name: str) -> None:
    peaks = []
    for source in sources:
        with bench.output(name) as target:
            command = [*COMMAND, "denoise", source, target, "--quiet", "--workers", str(bench.workers)]
            peaks.append(peak_megabytes(command))
    tenth, whole = peaks
    print(
        f"{label}, {bench.gigapixels:g} GP: {whole:.0f} MB {verdict(whole < 1500, 'under 1500')}, "
        f"{whole / tenth:.2f}x the {tenth:.0f} MB of a tenth {verdict(whole <= 1.25 * tenth, '1.25x')}"
    )


def _sizes(bench: Bench) -> tuple[float, float]:
    return bench.gigapixels / 10, bench.gigapixels


def zarr(bench: Bench) -> None:
    """Zarr to Zarr, beside a tenth of the size."""
    _compare(bench, "Zarr to Zarr", [bench.zarr(size) for size in _sizes(bench)], "out.zarr")


def tiff(bench: Bench) -> None:
    """Tiled TIFF to TIFF."""
    _compare(bench, "tiled TIFF to TIFF", [bench.tiff(size) for size in _sizes(bench)], "out.tif")


def striped(bench: Bench) -> None:
    """Striped TIFF to a multiscale OME-Zarr."""
    sources = [bench.tiff(size, striped=True) for size in _sizes(bench)]
    _compare(bench, "striped TIFF to OME-Zarr", sources, "out.ome.zarr")


def pyramid(bench: Bench) -> None:
    """Zarr to a pyramidal OME-TIFF."""
    _compare(bench, "Zarr to OME-TIFF", [bench.zarr(size) for size in _sizes(bench)], "out.ome.tif")


def client(bench: Bench) -> None:
    """The process that holds client and scheduler, beside ten times the size, on blank arrays."""
    peaks = []
    for size in (bench.gigapixels, 10 * bench.gigapixels):
        with bench.output("out.zarr") as target:
            peaks.append(peak_megabytes(bench.job(bench.blank(size), target, "processes", sigma=400)))
    print(
        f"client and scheduler: {peaks[0]:.0f} MB at {bench.gigapixels:g} GP, {peaks[1]:.0f} MB at ten times "
        f"that {verdict(peaks[1] <= 1.1 * peaks[0], 'flat, within 10%')}"
    )


if __name__ == "__main__":
    main(__doc__, [zarr, tiff, striped, pyramid, client])
