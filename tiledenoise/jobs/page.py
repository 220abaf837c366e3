"""The HTML report of a finished job."""

from collections.abc import Sequence

from tiledenoise import io
from tiledenoise.io import storage
from tiledenoise.jobs.order import Order
from tiledenoise.jobs.passes import Outcome
from tiledenoise.jobs.progress import duration
from tiledenoise.jobs.report import Report
from tiledenoise.version import __version__

_MOST_IMAGES = 8


def write_page(page: str, html: str) -> None:
    storage.write_bytes(page, html.encode(errors="replace"))


def job_page(
    order: Order, images: Sequence[io.Image], outcomes: Sequence[Sequence[Outcome]], report: Report
) -> str:
    import tiledenoise.jobs.pages as pages

    shown = [
        pages.Outcome.of(image.name, order.settings.raster(image), steps[-1].result, steps[0].recipe.noise)
        for image, steps in zip(images[:_MOST_IMAGES], outcomes, strict=False)
    ]
    stated = {name: value for name, value in order.settings.stated().items() if name != "noise model"}
    settings = {"source": report.source, "target": report.target, **stated, "version": __version__}
    if order.settings.steps[0].options.strength == "auto":
        settings["strength chosen"] = ", ".join(f"{strength:.3g}" for strength in report.strengths)
    if len(images) > _MOST_IMAGES:
        settings["images shown"] = f"{_MOST_IMAGES} of {len(images)}"
    timing = {
        "time": duration(report.seconds),
        "speed": f"{report.megapixels_per_second:.3g} megapixels per second",
        "tiles": f"{report.tiles_computed} computed by this run, of {report.tiles_total}",
        **{name.replace("_", " "): f"{count:,}" for name, count in report.counters.items()},
    }
    return pages.report_page(storage.name(order.source), shown, {"Settings": settings, "Timing": timing})
