"""`tiledenoise denoise IN OUT`."""

import argparse
import json
import sys

from tiledenoise.cli import flags
from tiledenoise.cli.parser import usage
from tiledenoise.io.opening import target_suffixes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s IN OUT [options]"
    flags.add_source(parser)
    parser.add_argument("target", metavar="OUT", help=f"its name picks the format: {target_suffixes()}")
    flags.add_method(parser)

    work = parser.add_argument_group("the work")
    flags.add_tile(work)
    flags.add_workers(work)

    add = parser.add_argument_group("the output").add_argument
    add("--overwrite", action="store_true", help="replace OUT, once the new one is whole")
    add("--pyramid", action=argparse.BooleanOptionalAction, help="force lower resolutions on or off")
    add("--ome-zarr-version", choices=["0.5", "0.4"], help="(default: 0.5)")
    add(
        "--compression",
        metavar="NAME",
        help="none, deflate, zstd, lzw or jpeg, as OUT allows (default: lossless)",
    )
    add("--quality", type=int, metavar="1-100", help="of a lossy compression")
    add("--report", metavar="FILE.html", help="write a page with crops, the noise, settings and timing")
    add("--json", action="store_true", help="print the outcome on stdout, as one object")
    add("--quiet", action="store_true", help="show no progress")


def execute(parsed: argparse.Namespace) -> int:
    from tiledenoise.jobs.api import make_job, run_job
    from tiledenoise.jobs.clusters.connect import choose_cluster
    from tiledenoise.jobs.job import Settings, parse_step
    from tiledenoise.jobs.reporting.progress import duration

    with usage():
        settings = Settings.given([parse_step(**flags.step_arguments(parsed))], vars(parsed))
        job = make_job(parsed.source, parsed.target, settings, parsed.report)
        cluster = choose_cluster(parsed.workers, parsed.scheduler)
    report = run_job(job, cluster, shown=not parsed.quiet)
    for note in report.notes:
        print(f"note: {note}", file=sys.stderr)
    if not parsed.quiet:
        earlier = report.tiles_total - report.tiles_computed
        resumed = f"; {earlier} of {report.tiles_total} tiles were done before" if earlier else ""
        speed = f"{duration(report.seconds)}, {report.megapixels_per_second:.3g} MP/s"
        print(f"wrote {report.target}: {report.method}, {report.noise}, {speed}{resumed}", file=sys.stderr)
    if parsed.json:
        print(json.dumps(report.to_dict()))
    return 0
