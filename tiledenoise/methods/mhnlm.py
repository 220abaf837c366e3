"""Multiscale hybrid non-local means (Shamsi and Kim), reconstructed from the paper's description."""

import math
from collections import Counter

import numpy as np
from pydantic import Field, field_validator

from tiledenoise import kernels
from tiledenoise.methods.base import Filter, Method, Options, Scene, Triple, Whole, added, crop
from tiledenoise.methods.geometry import half_window, nearness
from tiledenoise.methods.nlm import Nlm
from tiledenoise.methods.pilot import WaveletPilot

_MOST_TAPS = 20


class MhnlmOptions(Options):
    wavelet: str | None = Field(None, description="The pilot's wavelet, as PyWavelets names it.")
    levels: Whole = Field(2, ge=1, le=4, description="The levels of the pilot's wavelet transform.")
    normal_factor: bool = Field(True, description="Favour patches whose normal vectors align.")

    @field_validator("wavelet")
    @classmethod
    def _is_usable(cls, name: str | None) -> str | None:
        if name is None:
            return None
        import pywt

        if name.lower() not in pywt.wavelist(kind="discrete") or pywt.Wavelet(name).dec_len > _MOST_TAPS:
            raise ValueError(
                f"must be a discrete wavelet of up to {_MOST_TAPS} taps, such as 'bior2.2' or 'sym4'"
            )
        return name.lower()


class Mhnlm(Filter):
    """Non-local means of the noisy image, with distances taken on a pilot."""

    pilot: WaveletPilot
    final: Nlm
    normal_factor: bool
    chroma: float = 1.0
    """How much the pilot's chrominance counts in a distance."""

    @property
    def _final_halo(self) -> Triple:
        gradient = int(self.normal_factor)
        return added(self.final.halo, (0, 0 if self.pilot.signal else gradient, gradient))

    @property
    def halo(self) -> Triple:
        return added(self.pilot.halo, self._final_halo)

    @property
    def buffers(self) -> float:
        return 9

    def __call__(self, tile: np.ndarray, origin: Triple, tally: Counter[str]) -> np.ndarray:
        # A rotation of the colours changes no distance or inner product, so the pilot is not rotated back.
        guide = self.pilot(_decorrelate(tile), origin, tally)
        guide[1:] *= np.float32(self.chroma)
        noisy, final = np.ascontiguousarray(crop(tile, self.pilot.halo)), self.final
        if not self.normal_factor:
            return final(noisy, origin, tally, guide)
        offsets = half_window(final.search, final.rounded)
        return kernels.normals.aligned_nlm(
            noisy,
            guide,
            offsets,
            nearness(offsets, final.search, final.falloff),
            final.patch[1:],
            (0 if self.pilot.signal else final.votes, final.votes),
            1 / (math.prod(2 * radius + 1 for radius in final.patch) * len(guide) * final.h**2),
            final.self_weight,
        )


def _decorrelate(tile: np.ndarray) -> np.ndarray:
    """Luminance and chrominances: the orthonormal cosine transform of the samples, which keeps the noise."""
    if (count := len(tile)) == 1:
        return tile
    basis = np.cos(np.outer(np.arange(count) + 0.5, np.arange(count)) * np.pi / count)
    basis = (basis / np.linalg.norm(basis, axis=0)).astype(np.float32)
    out = np.zeros_like(tile)
    for plane, weights in zip(tile, basis, strict=True):  # BLAS would round differently from tile to tile
        out += weights[:, None, None, None] * plane
    return out


def _band_filter(scene: Scene, h: float, options: MhnlmOptions) -> Nlm:
    """Blockwise NLM: every pair of patches votes for all its pixels."""
    radius, search = (3, 5 if options.paper else 4)
    return Nlm(
        patch=scene.patch(radius),
        search=scene.search(search if scene.ndim > 1 else 3 * search),
        h=max(h * options.factor, 1e-9),
        allowance=2 * min(options.factor, 1) ** 2,
        votes=radius,
        compact=not options.paper,
        rounded=not options.paper,
    )


def tune(options: MhnlmOptions, scene: Scene) -> Filter:
    """The paper preset keeps the published structure. Its constants, like the default's, are our own."""
    radius, search = options.radii(1, 7 if scene.ndim > 1 else 12)
    if options.paper:
        fine, coarse, h = 1.0, 1.0, 0.6
    elif scene.ndim == 1:
        fine, coarse, h = 2.4, 1.2, 1.0
    elif scene.samples > 1:
        fine, coarse, h = 1.0, 0.5, 0.45
    else:
        fine, coarse, h = 1.2, 0.5 if scene.level <= 15 else 0.85, 0.6 if scene.level <= 15 else 0.55
    bands = [_band_filter(scene, coarse if level else fine, options) for level in range(options.levels)]
    wavelet = options.wavelet or "bior1.3"
    final = Nlm(
        patch=scene.patch(radius),
        search=scene.search(search),
        h=max(h * options.factor, 1e-9),
        votes=0 if options.paper else 1,
        rounded=not options.paper and options.search_radius is None,
        falloff=None if options.paper else 0.55 if scene.level <= 15 else 0.9,
        self_weight=4 / 3 if options.paper else 2 if scene.level <= 15 else 1.6,
        self_is_relative=True,
    )
    pilot = WaveletPilot(wavelet=wavelet, levels=tuple(bands), signal=scene.ndim == 1)
    chroma = 1 if options.paper else 0.5
    return Mhnlm(pilot=pilot, final=final, normal_factor=options.normal_factor, chroma=chroma)


METHOD = Method(
    "Non-local means guided by a wavelet pilot: the best of the averaging methods.", MhnlmOptions, tune
)
