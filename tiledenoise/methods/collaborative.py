"""Collaborative filtering: groups of similar 8x8 patches are denoised together, in rounds.

Non-local means gives the first estimate. Each round then matches patches, filters the groups by one or two
rules, and moves the estimate towards what they find. The rules err in different ways, so their blend is
better than any of them.
"""

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from tiledenoise import kernels
from tiledenoise.filter import AnyFilter, Filter, ImageInfo, Triple, added, crop
from tiledenoise.methods import nlm
from tiledenoise.methods.base import Method, Options
from tiledenoise.methods.samples import mixed, sample_basis


class CollaborativeOptions(Options):
    effort: Literal["fast", "balanced", "best"] = Field("balanced", description="How much time to spend.")


class Rule(NamedTuple):
    name: str
    size: int
    """The patches in a group."""
    factor: float
    """On the noise's variance."""
    step: float
    """How far the estimate moves towards this rule's result."""


class Round(NamedTuple):
    rules: tuple[Rule, ...]
    radius: int
    every: int
    """One in this many of the patches on a 4-pixel grid leads a group."""
    match_noisy: bool = False
    """Match on the noisy image, so that the round's errors are independent of the estimate's."""
    noise: float = 1.0
    """The share of the removed noise that is put back to make the round's input."""

    @property
    def reach(self) -> Triple:
        return (0, 2 * self.radius + 6, 2 * self.radius + 6)


class Collaborative(Filter):
    pilot: AnyFilter
    rounds: tuple[Round, ...]
    image: tuple[int, int]
    variances: tuple[tuple[float, ...], ...]
    """For luminance and each chrominance, the noise's variance in the 64 coefficients of a patch's DCT."""

    @property
    def halo(self) -> Triple:
        return added(self.pilot.halo, *(each.reach for each in self.rounds))

    @property
    def buffers(self) -> float:
        return 10

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        basis = sample_basis(len(tile))
        corner = _moved(origin, added(*(each.reach for each in self.rounds)), -1)
        estimate = mixed(basis, self.pilot(tile, corner, tally))
        noisy = mixed(basis, crop(tile, self.pilot.halo))
        for number, each in enumerate(self.rounds):
            shift = 3 * number % 4  # each round has its own lattice
            grid = kernels.groups.matching.Grid.of(
                noisy.shape[2:], corner[1:], self.image, each.every, each.radius, shift
            )
            estimate = np.ascontiguousarray(crop(self._round(each, grid, noisy, estimate), each.reach))
            noisy, corner = np.ascontiguousarray(crop(noisy, each.reach)), _moved(corner, each.reach, 1)
        return estimate if len(tile) == 1 else crop(tile, self.halo) + mixed(basis.T, estimate - noisy)

    def _round(self, each: Round, grid: Any, noisy: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        guide, points = (noisy, 16) if each.match_noisy else (estimate, 4)
        matches = kernels.groups.matching.match(
            guide[0, 0], grid, max(rule.size for rule in each.rules), points
        )
        result = estimate.copy()
        for plane, pilot, out, variances in zip(
            noisy[:, 0], estimate[:, 0], result[:, 0], self.variances, strict=True
        ):
            removed = (plane - pilot) * np.float32(each.noise)
            source, table = pilot + removed, np.reshape(variances, (8, 8))
            for name, size, factor, step in each.rules:
                noise = kernels.groups.filtering.find_noise(
                    name, size, factor * each.noise**2, source, pilot, grid, matches, table
                )
                noise -= removed
                noise *= np.float32(step)
                out -= noise
        return result


def _moved(place: Triple, by: Triple, times: int) -> Triple:
    return added(place, (times * by[0], times * by[1], times * by[2]))


_ROUNDS = {
    "fast": (
        Round((Rule("threshold", 8, 7.3, 0.6),), radius=8, every=2, match_noisy=True),
        Round((Rule("ridge", 32, 0.8, 1.05),), radius=12, every=3),
    ),
    "balanced": (
        Round((Rule("threshold", 16, 6.8, 0.68),), radius=16, every=2, match_noisy=True),
        Round((Rule("wiener", 16, 0.7, 0.4), Rule("ridge", 32, 1.0, 0.53)), radius=16, every=3),
        Round((Rule("ridge", 64, 1.55, 1.3),), radius=20, every=3, noise=0.45),
    ),
    "best": (
        Round((Rule("threshold", 16, 6.8, 0.68),), radius=16, every=1, match_noisy=True),
        Round((Rule("wiener", 16, 0.7, 0.4), Rule("ridge", 48, 1.0, 0.5)), radius=16, every=2),
        Round((Rule("ridge", 64, 1.5, 1.25),), radius=20, every=2, noise=0.5),
        Round((Rule("ridge", 64, 2.2, 1.3),), radius=20, every=2, noise=0.25),
    ),
    # The two steps of BM3D (Dabov, Foi, Katkovnik and Egiazarian).
    "paper": (
        Round((Rule("threshold", 16, 2.7**2, 1),), radius=20, every=1, match_noisy=True),
        Round((Rule("wiener", 32, 1, 1),), radius=20, every=1),
    ),
}


def tune(options: CollaborativeOptions, info: ImageInfo) -> Filter:
    first = nlm.NlmOptions(strength=options.factor, patch_radius=options.patch_radius)
    # A signal has no 8x8 patches. A halved copy gets less effort, which keeps its reach within the halo.
    if info.ndim == 1 or info.halvings > (options.effort != "fast"):
        return nlm.tune(first.model_copy(update={"search_radius": options.search_radius}), info)
    table = info.variances(8)
    # Correlated noise has fewer degrees of freedom in a patch, so more of it passes for signal in a pilot.
    crowding = float((table[0] ** 2).mean() / max(table[0].mean() ** 2, 1e-30)) ** 0.35
    # A pilot should keep detail, at the price of some noise: later rounds cannot restore it.
    pilot = nlm.tune(first.model_copy(update={"search_radius": 4, "strength": 0.9 * options.factor}), info)
    rounds = []
    for each in _ROUNDS["fast" if info.halvings else "paper" if options.paper else options.effort]:
        radius = each.radius if options.search_radius is None else max(-(-options.search_radius // 4) * 4, 8)
        factors = (min(max(rule.factor * options.factor**2 * crowding, 1e-9), 1e9) for rule in each.rules)
        rules = tuple(rule._replace(factor=factor) for rule, factor in zip(each.rules, factors, strict=True))
        rounds.append(each._replace(rules=rules, radius=radius))
    variances = tuple(map(tuple, table.reshape(-1, 64).tolist()))
    return Collaborative(pilot=pilot, rounds=tuple(rounds), image=info.shape[1:], variances=variances)


METHOD = Method("Groups of similar patches filtered together: the best quality.", CollaborativeOptions, tune)
