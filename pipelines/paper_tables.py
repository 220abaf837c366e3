"""Reproduce the papers' tables from a folder of the standard images, as Markdown: ours (theirs).

    python pipelines/paper_tables.py FOLDER [--tables nlem] [--images house256] [--sigmas 10 20]

The folder holds 8-bit grey pictures named as in paper_tables.toml, such as lena512.png. Checker and Circles
are generated. Noise is Gaussian, seeded and not clipped, results are floats, and the peak is 255.
"""

import argparse
import functools
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import tiledenoise as td

PUBLISHED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
SWITCHES = ("bound_filter", "gradient_filter", "weight_objective", "adaptive_decay", "flat_shortcut")
Figures = dict[str, float]


def checker() -> np.ndarray:
    return 255.0 * ((np.indices((256, 256)) // 32).sum(axis=0) % 2)


def circles() -> np.ndarray:
    radii = np.hypot(*(np.indices((256, 256)) - 127.5))
    return 255.0 * (radii // 32 % 2)


def load(folder: Path, name: str) -> np.ndarray | None:
    """The clean image, or None if the folder lacks it."""
    if name in ("checker", "circles"):
        return checker() if name == "checker" else circles()
    path = next(iter(sorted(folder.glob(f"{name}.*"))), None)
    return None if path is None else np.asarray(Image.open(path).convert("L"), float)


def add_noise(clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    return clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)


def psnr(clean: np.ndarray, result: np.ndarray) -> float:
    return td.metrics.psnr(clean, result, data_range=255)


def ssim(clean: np.ndarray, result: np.ndarray) -> float:
    return 100 * td.metrics.ssim(clean, result, data_range=255, gaussian_weights=True)


def beside_nlm(
    method: str, metric: Callable[..., float], clean: np.ndarray, noisy: np.ndarray, sigma: float
) -> Figures:
    run = functools.partial(td.denoise, noisy, sigma=sigma, preset="paper")
    return {name: metric(clean, run(name)) for name in ("nlm", method)}


def gaussian(clean: np.ndarray, noisy: np.ndarray, sigma: float) -> Figures:
    """The paper's NLM rows agree with h = 6 sigma, where its text has 10 sigma."""
    run = functools.partial(td.denoise, noisy, sigma=sigma, preset="paper", kernel="gaussian")
    return {"nlm": psnr(clean, run("nlm", h=6 * sigma)), "snlm": psnr(clean, run("snlm"))}


def adaptive(clean: np.ndarray, noisy: np.ndarray, sigma: float) -> Figures:
    """Against the same method with every shortcut off. Acceleration counts patch comparisons, not seconds."""
    baseline = td.denoise(noisy, "adaptive", sigma=sigma, preset="paper", **dict.fromkeys(SWITCHES, False))
    with tempfile.TemporaryDirectory() as folder:  # the counts are in a file's report
        source, target = Path(folder, "noisy.npy"), Path(folder, "result.npy")
        np.save(source, noisy)
        counts = td.denoise_file(source, target, "adaptive", sigma=sigma, preset="paper").counters
        result = np.load(target)
    return {
        "MSE ratio": 10 ** ((psnr(clean, baseline) - psnr(clean, result)) / 10),
        "acceleration": counts["baseline_comparisons"] / counts["comparisons"],
    }


TABLES: dict[str, tuple[str, Callable[[np.ndarray, np.ndarray, float], Figures]]] = {
    "snlm-gaussian": ("Separable NLM, Table IV: PSNR", gaussian),
    "snlm-box": ("Separable NLM, Table V: PSNR", functools.partial(beside_nlm, "snlm", psnr)),
    "adaptive": ("Adaptive NLM, Table 4", adaptive),
    "nlem": ("Euclidean medians, Table 1: PSNR", functools.partial(beside_nlm, "nlem", psnr)),
    "nlem-ssim": ("Euclidean medians, Table 1: SSIM in percent", functools.partial(beside_nlm, "nlem", ssim)),
}


def measure(table: str, clean: np.ndarray, sigma: float, repeats: int = 1) -> Figures:
    """A table's figures for one image and sigma, averaged over realisations of the noise."""
    runs = [TABLES[table][1](clean, add_noise(clean, sigma, seed), sigma) for seed in range(repeats)]
    return {label: float(np.mean([run[label] for run in runs])) for label in runs[0]}


def lines(table: str, options: argparse.Namespace) -> Iterator[str]:
    published = PUBLISHED[table]
    columns = {
        sigma: k for k, sigma in enumerate(published["sigmas"]) if sigma in (options.sigmas or [sigma])
    }
    names = [name for name in published["rows"] if name in (options.images or [name])]
    if not (columns and names):
        return
    yield f"\n{TABLES[table][0]}\n"
    yield "| Image | | sigma " + " | ".join(map(str, columns)) + " |"
    yield "|---" * (len(columns) + 2) + "|"
    for name in names:
        if (clean := load(options.folder, name)) is None:
            print(f"skipped {name}: it is not in {options.folder}", file=sys.stderr)
            continue
        ours = {sigma: measure(table, clean, sigma, options.repeats) for sigma in columns}
        for label, theirs in published["rows"][name].items():
            digits = 1 if label == "acceleration" else 2
            cells = (
                f"{ours[sigma][label]:.{digits}f} ({theirs[k]:.{digits}f})" for sigma, k in columns.items()
            )
            yield f"| {name} | {label} | {' | '.join(cells)} |"


def main(arguments: list[str] | None = None) -> None:
    images = sorted({name for table in PUBLISHED.values() for name in table["rows"]})
    sigmas = sorted({sigma for table in PUBLISHED.values() for sigma in table["sigmas"]})
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--images", nargs="+", choices=images, metavar="NAME", help=", ".join(images))
    parser.add_argument("--sigmas", nargs="+", type=int, choices=sigmas, metavar="SIGMA")
    parser.add_argument("--repeats", type=int, default=1, help="realisations of the noise to average")
    options = parser.parse_args(arguments)
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    for table in options.tables:
        for line in lines(table, options):
            print(line, flush=True)


if __name__ == "__main__":
    main()
