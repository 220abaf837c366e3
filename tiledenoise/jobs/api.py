"""The functions that work on files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from tiledenoise import notes
from tiledenoise.io import check_target_name, storage
from tiledenoise.jobs.clusters.config import Cluster
from tiledenoise.jobs.clusters.connect import choose_cluster, connect
from tiledenoise.jobs.file.run import FileRun
from tiledenoise.jobs.job import Job, Settings, parse_step
from tiledenoise.jobs.reporting.progress import Progress
from tiledenoise.jobs.reporting.report import Report
from tiledenoise.noise.model import NoiseModel

PathLike = str | os.PathLike[str]


def denoise_file(
    source: PathLike,
    target: PathLike,
    method: str = "nlm",
    *,
    overwrite: bool = False,
    redo: bool = False,
    sigma: float | Sequence[float] | None = None,
    sigma_map: Any = None,
    noise: NoiseModel | PathLike | None = None,
    gain: float | Sequence[float] | None = None,
    offset: float | Sequence[float] | None = None,
    read_noise: float | Sequence[float] | None = None,
    rician: float | Sequence[float] | None = None,
    looks: float | Sequence[float] | None = None,
    axes: str | None = None,
    channel_axis: int | None = None,
    series: int | str | None = None,
    nodata: float | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    tile: int | tuple[int, ...] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    dtype: Any = None,
    pyramid: bool | None = None,
    ome_zarr_version: str | None = None,
    compression: str | None = None,
    quality: int | None = None,
    report: PathLike | None = None,
    progress: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Report:
    """Denoise an image file or store of any size into another, in bounded memory.

    The result is made in `<target>.partial` and renamed when it is whole. If the call is interrupted,
    the same call resumes it, and once the result is there, returns at once with the status "skipped".
    Arguments that are not listed here are those of `denoise`.

    Parameters
    ----------
    source : path or URL
        It is never written. Its axes, nodata value, mask and voxel size are used unless given here.
    target : path, or URL of a Zarr store
        Its name picks the format, such as .ome.zarr or .tif.
    overwrite : bool
        Replace an existing target, once the new one is whole.
    redo : bool
        Compute again a result that an earlier version made.
    sigma_map : array or path, optional
        The noise's standard deviation at each pixel, or an image file that holds it.
    noise : NoiseModel or path, optional
        A model, or the file that it was saved in.
    gain, offset, read_noise : float, or one per channel, optional
        A detector's noise: the value of one photon, that of no photons, and the noise at no photons.
    rician : float, optional
        For magnitude MRI: the noise of the real and imaginary parts.
    looks : float, optional
        For speckle: the number of looks of an intensity image.
    series : int or str, optional
        The one image to take from a source that holds several. By default all are processed.
    scheduler : str, optional
        The address of a dask scheduler. With neither this nor `workers`, an active `distributed.Client`
        is used, or else a thread for each core.
    pyramid : bool, optional
        Forces lower resolutions on or off, in formats that hold them.
    ome_zarr_version : {"0.5", "0.4"}, optional
    compression : str, optional
        Such as "none", "deflate", "zstd", "lzw" or "jpeg", as the format allows. Lossless by default.
    quality : int, optional
        From 1 to 100, for a lossy compression.
    report : path, optional
        An HTML page with crops from before and after, the noise, the settings and the timing.
    progress : bool
        Show speed and time left, on stderr or in the notebook.
    quiet : bool
        Show no progress, and do not raise the report's notes as warnings.

    Returns
    -------
    Report
    """
    options |= {"gain": gain, "offset": offset, "read_noise": read_noise, "rician": rician, "looks": looks}
    settings = Settings(
        steps=(parse_step(method, sigma=sigma, sigma_map=sigma_map, noise=noise, dtype=dtype, **options),),
        axes=axes,
        channel_axis=channel_axis,
        series=series,
        nodata=nodata,
        mask=mask,
        spacing=spacing,
        tile=tile,
        pyramid=pyramid,
        ome_zarr_version=ome_zarr_version,
        compression=compression,
        quality=quality,
        overwrite=overwrite,
        redo=redo,
    )
    job = make_job(source, target, settings, report)
    outcome = run_job(job, choose_cluster(workers, scheduler), shown=progress and not quiet)
    notes.warn([] if quiet else outcome.notes)
    return outcome


def make_job(source: PathLike, target: PathLike, settings: Settings, report: PathLike | None) -> Job:
    page = None if report is None else _located("report", report)
    job = Job(_located("source", source), _located("target", target), settings, page)
    check_target_name(job.target, job.source)
    return job


def _located(name: str, path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        hint = "; for an array, use denoise" if hasattr(path, "shape") else ""
        raise TypeError(f"{name} must be a path or a URL, not {type(path).__name__}{hint}")
    if not os.fspath(path):
        raise ValueError(f"{name} is an empty path")
    return storage.locate(path)


def run_job(job: Job, cluster: Cluster | None, shown: bool, has_last_line: bool = True) -> Report:
    run = FileRun(job)
    with (
        Progress(shown=shown, has_last_line=has_last_line) as progress,
        connect(cluster, progress) as workers,
    ):
        return run.execute(workers, progress)


def run(
    config: PathLike | Mapping[str, Any], *, progress: bool = False, redo: bool = False, quiet: bool = False
) -> list[Report]:
    """Run a batch. Files that an earlier run finished are skipped, and unfinished ones are resumed.

    Parameters
    ----------
    config : path or mapping
        A YAML or TOML file, or the same keys as a mapping, whose paths start from the current folder.
    progress : bool
        Show speed, time left and each file's outcome on stderr.
    redo : bool
        Compute again the results that an earlier version made.
    quiet : bool
        Show no progress, and do not raise the reports' notes as warnings.

    Returns
    -------
    list of Report
        One per input. A file that fails does not stop the others or raise: its `status` is "failed".

    Raises
    ------
    ValueError
        For a mistake in the config, before any work.
    OSError
        If the cluster cannot be used.
    """
    from tiledenoise.jobs.batch.config.load import load
    from tiledenoise.jobs.batch.run import gathered_notes, run_batch

    batch = load(config).switched_on(redo=redo)
    reports = run_batch(batch, Progress(len(batch.jobs), progress and not quiet))
    notes.warn([] if quiet else gathered_notes(reports))
    return reports
