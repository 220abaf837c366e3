"""Stores what users keep from a release: `python -m tests.releases.pin`, at the release's commit.

The archive holds sources, a result in each format, a finished batch, two unfinished jobs, a noise model,
configs, and the public names. It is a tar file because jobs know their sources by modification time.
"""

import contextlib
import inspect
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import tiledenoise as td
from tests.jobs.support import environment
from tests.noise.kinds import correlated, scene, white
from tiledenoise.cli import main

SUFFIXES = ("zarr", "ome.zarr", "tif", "ome.tif", "png", "jpg", "mrc", "npy")
COMMANDS = ("denoise", "run", "inspect", "compare", "demo", "schema")
SHAPE = (128, 160)
UNFINISHED = {"white": ["white.tif", "white.zarr", "--sigma", "10"], "real": ["real.tif", "real.ome.tif"]}
FLAGS = ["--tile", "64", "--workers", "1"]
BATCH = """\
inputs: ["raw/*.tif"]
output: "clean/{stem}.tif"
summary: clean/summary.json
shared_noise: true
steps:
  - {method: nlm, strength: 1.2}
cluster: {kind: threads, workers: 1}
"""
STEPS = """\
format = 1
inputs = "real.tif"
output = "steps/{stem}.ome.zarr"
tile = 64

[[steps]]
method = "collaborative"
effort = "fast"
noise = "noise.json"
dtype = "float32"
"""


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(arguments)
    return text.getvalue()


def arguments_of(name, function):
    """With the position of those that can be passed by it."""
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({position}: {each.name})"


def public_names():
    """Every function, argument, member, flag and config key that a program can be written against."""
    things = {name: getattr(td, name) for name in td.__all__}
    things |= {f"metrics.{name}": getattr(td.metrics, name) for name in td.metrics.__all__}
    for kind in (td.NoiseModel, td.Report):
        members = [*vars(kind), *kind.__annotations__]
        own = [name for name in members if not name.startswith(("_", "model_"))]
        things |= {f"{kind.__name__}.{name}": getattr(kind, name, None) for name in own}
    names = set(things)
    for name, thing in things.items():
        if inspect.isroutine(thing):
            names.update(arguments_of(name, thing))
    for command in COMMANDS:
        flags = re.findall(r"(?:^  |, )(--[a-z-]+)", printed(command, "--help"), re.MULTILINE)
        names.update(f"{command} {flag}" for flag in flags)
    schema = json.loads(printed("schema"))
    for section, keys in {"config": schema, **schema["$defs"]}.items():
        names.update(f"{section.lower()}: {key}" for key in keys.get("properties", ()))
    return sorted(names)


def save(name, values, dtype=np.uint8):
    Path(name).parent.mkdir(exist_ok=True)
    tifffile.imwrite(name, np.clip(np.rint(values), 0, np.iinfo(dtype).max).astype(dtype))
    os.utime(name, (1_700_000_000,) * 2)


def make():
    clean = scene(*SHAPE)
    save("white.tif", clean + white(SHAPE, 10))
    save("real.tif", clean * 4 + correlated(SHAPE, 2) * np.sqrt(clean), np.uint16)
    for seed, name in enumerate("ab"):
        save(f"raw/{name}.tif", scene(48, 64) + white((48, 64), 10, seed))
    for suffix in SUFFIXES:
        td.denoise_file("white.tif", f"results/white.{suffix}", sigma=10)
    td.estimate_noise(tifffile.imread("real.tif")).save("noise.json")
    Path("batch.yaml").write_text(BATCH)
    Path("steps.toml").write_text(STEPS)
    td.run("batch.yaml")
    for arguments in UNFINISHED.values():
        killed = [sys.executable, "-m", "tests.jobs.faults", "kill:tile:4", "tiledenoise", "denoise"]
        subprocess.run([*killed, *arguments, *FLAGS], env=environment(), check=False)


if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    (here / f"{td.__version__}.txt").write_text("\n".join(public_names()) + "\n")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        make()
        with tarfile.open(here / f"{td.__version__}.tar.gz", "w:gz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
