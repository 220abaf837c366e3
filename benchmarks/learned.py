"""The `learned` method beside `collaborative` and OpenCV: python -m benchmarks.learned [PART ...]"""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage, spatial

import tiledenoise as td
from benchmarks import noise
from benchmarks.harness import at_least, make_parser, medians, show
from benchmarks.standard import SIGMA, colour_set, data, mean_psnr, opencv, photograph, set12, with_noise

TARGETS = {"fast": (29.6, 12), "balanced": (30.1, 3), "best": (30.45, 1)}
"""Decibels on Set12 at sigma 25, and times OpenCV's speed."""
_EDGE = 384


def contenders(sigma: float = SIGMA) -> dict[str, Callable[..., np.ndarray]]:
    run = functools.partial(td.denoise, sigma=sigma, workers=1)
    efforts = {effort: functools.partial(run, method="learned", effort=effort) for effort in TARGETS}
    return {"collaborative": functools.partial(run, method="collaborative"), **efforts}


def quality(_: Namespace) -> Iterator[str]:
    """PSNR with sigma given."""
    cases = [("Set12", set12(), sigma) for sigma in (SIGMA, 10, 50)] + [("colour", colour_set(), SIGMA)]
    for label, images, sigma in cases:
        scores = {name: mean_psnr(run, images, sigma) for name, run in contenders(sigma).items()}
        targets = {"balanced": round(scores["collaborative"], 2)}
        if (label, sigma) == ("Set12", SIGMA):
            targets = {effort: decibels for effort, (decibels, _) in TARGETS.items()}
        for name, score in scores.items():
            yield f"{label} at sigma {sigma}, {name}: {score:.2f} dB {at_least(score, targets.get(name))}"


def speed(settings: Namespace) -> Iterator[str]:
    """2048x2048 on one thread."""
    image = with_noise(photograph(2048))
    runs = {"OpenCV": opencv} | {effort: contenders()[effort] for effort in TARGETS}
    for run in runs.values():
        run(image[:256, :256])
    seconds = medians(
        {name: functools.partial(run, image) for name, run in runs.items()}, settings.repeats, warm=False
    )
    for name, taken in seconds.items():
        ratio, target = seconds["OpenCV"] / taken, TARGETS.get(name, (None, None))[1]
        yield f"{name}: {image.size / taken / 1e6:.2f} MP/s, {ratio:.2f} x OpenCV {at_least(ratio, target)}"


def real(_: Namespace) -> Iterator[str]:
    """Real noise, with no options."""
    return noise.real(Namespace(methods=["collaborative", "learned"]))


def flat(_: Namespace) -> Iterator[str]:
    """What is left of a megapixel of pure noise, in its own units, with no faint points given back."""
    image = with_noise(np.zeros((1024, 1024), np.float32))
    for name, run in contenders().items():
        left = (run(image, faint_points=False) - image.mean()) / SIGMA
        specks = ndimage.label(np.abs(left) > 0.5)[1]
        yield (
            f"{name}: deviation {left.std():.3f}, largest {np.abs(left).max():.2f}, "
            f"{specks} specks over 0.5, mean moved by {left.mean():+.4f}"
        )


def unseen_images() -> dict[str, np.ndarray]:
    """Kinds of image that the networks were not trained on, from 0 to 255."""
    rng = np.random.default_rng(0)
    places = np.indices((_EDGE, _EDGE)).transpose(1, 2, 0)
    nearest = spatial.KDTree(rng.uniform(0, _EDGE, (300, 2))).query(places)[1]
    radius = np.hypot(*(places - _EDGE / 2).T)
    images = {
        "grains": rng.random(300)[nearest],
        "diffraction rings": np.cos(radius**2 / 300) * np.exp(-radius / 70),
        "random squares": np.kron(rng.integers(2, size=(_EDGE // 4,) * 2), np.ones((4, 4))),
    }
    for label, case in (
        ("MRI", "brain_3"),
        ("CT", "real_ct"),
        ("micro-CT", "ct_volume"),
        ("OCT", "real_oct"),
    ):
        with np.load(data("fields", f"{case}.npz")) as pair:
            clean = pair["clean"].astype(np.float32)
        planes = np.hstack(clean[:: -(-len(clean) // 4)]) if clean.ndim == 3 else clean
        images[label] = planes[:_EDGE, :_EDGE]
    return {
        label: ((each - each.min()) * (255 / np.ptp(each))).astype(np.float32)
        for label, each in images.items()
    }


def unseen(_: Namespace) -> Iterator[str]:
    """On kinds of image never seen: PSNR, and what differs between two draws of the noise, in its units."""
    for label, clean in unseen_images().items():
        for name, run in contenders().items():
            first, second = (run(with_noise(clean, seed=seed)) for seed in (1, 2))
            made = (first - second) / (SIGMA * np.sqrt(2))
            yield (
                f"{label}, {name}: {td.metrics.psnr(clean, first, data_range=255):.2f} dB, "
                f"deviation {made.std():.3f}, one pixel in 1000 over {np.quantile(np.abs(made), 0.999):.2f}"
            )


if __name__ == "__main__":
    arguments = make_parser(__doc__, [quality, speed, real, flat, unseen]).parse_args()
    show(arguments.parts, arguments)
