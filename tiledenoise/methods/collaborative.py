"""Collaborative filtering: groups of similar 8x8 patches are denoised together, in rounds.

Non-local means gives the first estimate. Each round then matches patches, filters the groups by one or two
rules, and moves the estimate towards what they find. The rules err in different ways, so their blend is
better than any of them.
"""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from tiledenoise import kernels
from tiledenoise.methods import nlm
from tiledenoise.methods.base import AnyFilter, Filter, Method, Options, Scene, Triple, added, crop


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
    every: int = 4
    """One in this many of the patches on a 4-pixel grid leads a group."""
    match_noisy: bool = False
    """Match on the noisy image, so that the round's errors are independent of the estimate's."""
    points: int = 4
    noise: float = 1.0
    """The share of the removed noise that is put back to make the round's input."""

    @property
    def reach(self) -> Triple:
        return (0, 2 * self.radius + 6, 2 * self.radius + 6)


class Collaborative(Filter):
    pilot: AnyFilter
    rounds: tuple[Round, ...]
    variances: tuple[tuple[float, ...], ...]
    """For luminance and each chrominance, the noise's variance in the 64 coefficients of a patch's DCT."""

    @property
    def halo(self) -> Triple:
        return added(self.pilot.halo, *(each.reach for each in self.rounds))

    @property
    def buffers(self) -> float:
        return 10

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        basis = _sample_basis(len(tile))
        corner = _moved(origin, added(*(each.reach for each in self.rounds)), -1)
        estimate = _mixed(basis, self.pilot(tile, corner, tally))
        noisy = _mixed(basis, crop(tile, self.pilot.halo))
        for number, each in enumerate(self.rounds):
            shifted = _moved(corner, (0, 3, 7), number)  # each round has its own grid
            estimate = np.ascontiguousarray(crop(self._round(each, noisy, estimate, shifted), each.reach))
            noisy, corner = np.ascontiguousarray(crop(noisy, each.reach)), _moved(corner, each.reach, 1)
        return estimate if len(tile) == 1 else crop(tile, self.halo) + _mixed(basis.T, estimate - noisy)

    def _round(self, each: Round, noisy: np.ndarray, estimate: np.ndarray, corner: Triple) -> np.ndarray:
        grid = kernels.matching.Grid.of(noisy.shape[2:], corner[1:], each.every, each.radius)
        guide, points = (noisy, 16) if each.match_noisy else (estimate, each.points)
        matches = kernels.matching.match(guide[0, 0], grid, max(rule.size for rule in each.rules), points)
        result = estimate.copy()
        for plane, pilot, out, variances in zip(noisy[:, 0], estimate[:, 0], result[:, 0], self.variances, strict=True):
            removed = (plane - pilot) * np.float32(each.noise)
            source, table = pilot + removed, np.reshape(variances, (8, 8))
            for name, size, factor, step in each.rules:
                noise = kernels.groups.find_noise(name, size, factor * each.noise**2, source, pilot, grid, matches, table)
                noise -= removed
                noise *= np.float32(step)
                out -= noise
        return result


def _moved(place: Triple, by: Triple, times: int) -> Triple:
    return added(place, (times * by[0], times * by[1], times * by[2]))


def _sample_basis(count: int) -> np.ndarray:
    """An orthonormal DCT across samples: luminance, then chrominances."""
    basis = np.cos(np.pi * np.outer(np.arange(count), np.arange(count) + 0.5) / count)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, without BLAS, whose rounding depends on a pixel's place in the array."""
    out = np.empty(planes.shape, np.float32)
    for row, total in zip(matrix, out, strict=True):
        np.multiply(planes[0], row[0], out=total)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            total += factor * plane
    return out


_THRESHOLD = Round((Rule("threshold", 16, 7.3, 0.6),), 12, every=2, match_noisy=True)
_ROUNDS = {
    "fast": (Round((Rule("wiener", 8, 0.7, 0.5), Rule("ridge", 16, 0.8, 0.5)), 8, every=2),),
    "balanced": (
        _THRESHOLD,
        Round((Rule("wiener", 16, 0.7, 0.4), Rule("ridge", 32, 1.0, 0.5)), 12),
        Round((Rule("ridge", 64, 1.5, 1.3),), 16, noise=0.5),
    ),
}


def tune(options: CollaborativeOptions, scene: Scene) -> Filter:
    signal = scene.ndim == 1  # it has no 8x8 patches
    pilot = nlm.tune(nlm.NlmOptions(strength=options.factor, patch_radius=options.patch_radius), scene)
    if signal:
        return pilot
    rounds = []
    for each in _ROUNDS[options.effort]:
        radius = each.radius if options.search_radius is None else max(-(-options.search_radius // 4) * 4, 8)
        rules = tuple(rule._replace(factor=rule.factor * options.factor**2) for rule in each.rules)
        rounds.append(each._replace(rules=rules, radius=radius))
    variances = tuple(map(tuple, scene.variances(8).reshape(-1, 64).tolist()))
    return Collaborative(pilot=pilot, rounds=tuple(rounds), variances=variances)


METHOD = Method("Groups of similar patches filtered together: the best quality.", CollaborativeOptions, tune)
