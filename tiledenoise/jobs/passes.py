"""One step over one image: its global values, its plan and its tiles, each taken up where a run left off."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledenoise import io
from tiledenoise.jobs import folders
from tiledenoise.jobs.ledger import Gate, Ledger, MarkingSink, Witness
from tiledenoise.jobs.progress import Progress
from tiledenoise.tiling.plan import default_tile, make_plan, tile_shape
from tiledenoise.tiling.prepare import prepare
from tiledenoise.tiling.raster import Raster
from tiledenoise.tiling.recipe import Recipe
from tiledenoise.tiling.request import Request
from tiledenoise.tiling.windows import Job, run_tiles
from tiledenoise.tiling.workers import Workers


@dataclass(frozen=True)
class Crew:
    """Who does a job's work, and who is told of it."""

    workers: Workers
    progress: Progress = field(default_factory=Progress)
    stop: threading.Event | None = None
    """Set by another thread to end the job at its next tile."""

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`function` of each item, in order. Later ones are computed while the caller stores earlier ones."""
        Gate(self.stop).check()
        if self.workers.client is None and self.workers.count == 1:
            yield from map(function, items)
            return
        tasks = [self.workers.submit(function, item) for item in items]
        try:
            yield from (task.result() for task in tasks)
        finally:
            running = [task for task in tasks if not task.cancel()]
            if self.workers.client is None:
                futures.wait(running)


def witnesses(raster: Raster, ledger: Ledger) -> dict[str, Witness]:
    """For each of a raster's fields that is read from the source."""
    stored = {"pixels": raster.pixels, "mask": None if isinstance(raster.mask, np.ndarray) else raster.mask}
    return {name: Witness(source, ledger, name) for name, source in stored.items() if source is not None}


def readable(
    image: io.Image, raster: Raster, request: Request, tile: Any, ledger: Ledger, crew: Crew
) -> Raster:
    """`raster`, ready to be read in tiles: from a copy, if the source's own blocks do not suit them."""
    layout = request.layout(raster)
    if io.needs_staging(image, tile_shape(layout, tile) or default_tile(layout, (8, 8, 8), 1)):
        crew.progress.phase("unpacking")
        staged = io.stage(image, ledger.path("source"), crew.map).raster
        return replace(raster, pixels=staged.pixels, mask=raster.mask if staged.mask is None else staged.mask)
    watched: dict[str, Any] = witnesses(raster, ledger)
    for name in watched:
        folders.create(ledger.path(name))
    return replace(raster, **watched)


@dataclass(frozen=True)
class Outcome:
    recipe: Recipe
    result: io.StoredArray
    tiles: int
    tally: Counter[str]


def run_pass(
    raster: Raster,
    request: Request,
    tile: Any,
    sink: io.StoredArray | None,
    ledger: Ledger,
    crew: Crew,
    share: float,
) -> Outcome:
    """Fill `sink`, or else a staging store. `share` is this pass's part of the whole file."""
    progress, count = crew.progress, crew.workers.count
    if (begun := ledger.load()) is None:
        progress.phase("measuring")
        recipe = prepare(raster, request, crew.workers)
    else:
        recipe, tile = begun
    plan = make_plan(raster, recipe, tile, count, None if sink is None else sink.grain)
    if begun is None:
        ledger.save(recipe, plan.tile)
    if sink is None:
        sink = io.scratch_array(ledger.path("staged"), plan.shape, recipe.dtype, raster.axes, plan.tile)

    done = ledger.done()
    progress.advance(share * len(done) / plan.count)
    progress.phase(request.method)
    progress.begin()
    job = Job(raster, recipe, plan, MarkingSink(sink, ledger, plan))

    def advance(tally: Counter[str]) -> None:
        ledger.gate.check()
        progress.advance(share * tally["tiles"] / plan.count, tally["pixels"])

    return Outcome(recipe, sink, plan.count, run_tiles(job, crew.workers, done, advance))


def values(raster: Raster) -> int:
    return math.prod(raster.pixels.shape)
