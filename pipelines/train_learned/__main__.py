"""Train the networks of `method="learned"`: python -m pipelines.train_learned FOLDER

It needs the `train` extra, and the photographs in Debian's libjxl-testdata and lomiri-wallpapers-16.04.
Run it again with the same FOLDER to carry on from its checkpoints.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from pipelines.train_learned.examples import make_examples
from pipelines.train_learned.export import export
from pipelines.train_learned.fitting import Course, fit, usable
from pipelines.train_learned.network import SIZES, make_network
from tiledenoise.methods.learned import WEIGHTS

SEED, SCENES, EXAMPLES = 0, 3000, 7000
PLAIN_SCENES, PLAIN_EXAMPLES = 240, 900
COURSES = (
    Course("small", 12_000, late_edge=80, plain_from=12_000),
    Course("large", 12_000, late_edge=72, plain_from=6_500),
    Course("small", 2_500, late_edge=64, plain_from=0),
)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="for the examples (1 GB) and the checkpoints")
    parser.add_argument(
        "--share", type=Path, default=Path("/usr/share"), help="where the Debian packages' files are"
    )
    parser.add_argument(
        "--out", type=Path, default=WEIGHTS, help="for the weights (default: the package's own)"
    )
    arguments = parser.parse_args()

    torch.set_num_threads(1)
    for folder in (arguments.folder, arguments.out):
        folder.mkdir(parents=True, exist_ok=True)
    if not (stored := arguments.folder / "examples.npy").exists():
        varied = make_examples(arguments.share, SCENES, EXAMPLES, SEED)
        plain = make_examples(arguments.share, PLAIN_SCENES, PLAIN_EXAMPLES, SEED + 1, plain=True)
        np.save(partial := stored.with_name("partial.npy"), np.concatenate([varied, plain]))
        partial.replace(stored)
    examples = np.asarray(np.load(stored, mmap_mode="r"))
    networks = {}
    for name, size in SIZES.items():
        torch.manual_seed(SEED)
        networks[name] = make_network(size)
    for number, course in enumerate(COURSES):
        fit(networks[course.name], course, examples, PLAIN_EXAMPLES, arguments.folder / f"{number}.pt", SEED)
    for name, network in networks.items():
        arrays = export(network, examples, usable(name, examples), SEED)
        np.savez_compressed(arguments.out / f"{name}.npz", **arrays)


if __name__ == "__main__":
    main()
