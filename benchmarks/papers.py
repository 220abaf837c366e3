"""adaptive, nlem and mhnlm against their papers: python -m benchmarks.papers [PART ...]"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import tiledenoise as td
from benchmarks.harness import at_least, make_parser, show, verdict
from benchmarks.standard import data, mean_psnr, set12
from pipelines.paper_tables import PUBLISHED, load, measure

ACCELERATIONS = {5: 16, 10: 10, 20: 5, 30: 4}


def adaptive(_: object) -> Iterator[str]:
    """The worst of the six images of Table 4."""
    images = [load(data("classic"), name) for name in PUBLISHED["adaptive"]["rows"]]
    for sigma, target in ACCELERATIONS.items():
        rows = [measure("adaptive", image, sigma) for image in images]
        ratio, fewer = max(row["MSE ratio"] for row in rows), min(row["acceleration"] for row in rows)
        yield (
            f"sigma {sigma}: MSE {ratio:.3f}x the baseline {verdict(ratio <= 1.1, 1.1)}, "
            f"{fewer:.1f}x fewer comparisons {at_least(fewer, target)}"
        )


def nlem(_: object) -> Iterator[str]:
    """Table 1, and the gain over nlm on Checker."""
    table, folder = PUBLISHED["nlem"], data("classic")
    for name in ("house256", "barbara512", "lena512"):
        ours = [measure("nlem", load(folder, name), sigma)["nlem"] for sigma in table["sigmas"]]
        gap = max(np.subtract(ours, table["rows"][name]["nlem"]), key=abs)
        yield f"{name}: at most {gap:+.2f} dB from Table 1 {verdict(abs(gap) <= 0.15, 0.15)}"
    figures = measure("nlem", load(folder, "checker"), 100)
    gain = figures["nlem"] - figures["nlm"]
    yield f"checker at sigma 100: {gain:.2f} dB over nlm {at_least(gain, 1)}"


def _mhnlm(sigma: float, **options: Any) -> float:
    return mean_psnr(functools.partial(td.denoise, method="mhnlm", sigma=sigma, **options), set12(), sigma)


def factor(_: object) -> Iterator[str]:
    """What mhnlm's normal-vector factor adds on Set12. Without it, the best of three strengths counts."""
    for sigma in (10, 25, 50):
        without = max(_mhnlm(sigma, normal_factor=False, strength=each) for each in (0.9, 1, 1.1))
        yield f"sigma {sigma}: {_mhnlm(sigma):.2f} dB with the factor, {without:.2f} dB without"


if __name__ == "__main__":
    show(make_parser(__doc__, [adaptive, nlem, factor]).parse_args().parts, None)
