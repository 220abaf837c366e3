"""Noisy scenes and their pilots, as the bytes that the network sees and the change that it should make."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import fft

from pipelines.train_learned.scenes import EDGE, Scenes
from tiledenoise.filter import LEVELS, ImageInfo
from tiledenoise.kernels.network.features import REACH
from tiledenoise.methods import learned_inputs
from tiledenoise.methods.samples import mixed, sample_basis
from tiledenoise.noise.spectrum import Spectrum

_ACROSS = 4
"""Scenes lie side by side on a sheet, which shares the cost of the pilot's halo."""
_SHEET = _ACROSS * EDGE
EXAMPLE = np.dtype(
    [
        ("features", "u1", (EDGE, EDGE, 4)),
        ("change", "f2", (EDGE, EDGE)),
        ("conditions", "f4", 6),
        ("error", "f4"),
    ]
)


def _power(rng: np.random.Generator) -> np.ndarray:
    """A spectrum of variance 1, like that of noise after demosaicing, resampling or compression."""
    across = (np.arange(64) + 0.5) / 128
    radius = np.hypot(across[:, None], across)
    smooth = 1 / (1 + (radius / 2 ** rng.uniform(-3.8, -1)) ** rng.uniform(2, 6))
    power = smooth / smooth.mean() + 10 ** rng.uniform(-2, 0.5)
    return power / power.mean()


def _noise(rng: np.random.Generator, samples: int) -> tuple[np.ndarray, Spectrum | None]:
    """Noise in luminance and chrominances. Some of it is off its stated level, as estimates are."""
    noise = rng.standard_normal((samples, _SHEET, _SHEET), np.float32)
    if rng.random() > (0.12 if samples == 1 else 0.4):
        return noise * (rng.uniform(0.85, 1.1) if rng.random() < 0.1 else 1), None
    power = np.array([_power(rng), _power(rng) * min(rng.uniform(0.3, 2), 1)])
    nearest = np.arange(_SHEET) * 64 // _SHEET
    gains = np.sqrt(power[np.minimum(np.arange(samples), 1)][:, nearest][:, :, nearest]).astype(np.float32)
    shaped = fft.idctn(noise * gains, axes=(1, 2), norm="ortho")
    return shaped * rng.uniform(0.75, 1.1), Spectrum(power, samples)


def _sheet(rng: np.random.Generator, pool: np.ndarray) -> Iterator[tuple]:
    samples, grouped = 3 if rng.random() < 0.16 else 1, rng.random() < 0.55
    noise, spectrum = _noise(rng, samples)
    sigma = float(np.clip(rng.lognormal(np.log(23), 0.5), 5, 80)) / (1 if spectrum is None else 2)
    scenes = pool[rng.integers(len(pool), size=_ACROSS**2)].astype(np.float32)
    scenes *= (2 ** rng.normal(0, 0.25, (len(scenes), 1, 1, 1)) / sigma).astype(np.float32)
    clean = (
        scenes.reshape(_ACROSS, _ACROSS, EDGE, EDGE, 3).transpose(4, 0, 2, 1, 3).reshape(3, _SHEET, _SHEET)
    )
    if samples == 1:
        clean = (clean * rng.dirichlet([2, 2, 2]).astype(np.float32)[:, None, None]).sum(0, keepdims=True)
    basis = sample_basis(samples)
    noisy = clean + mixed(basis.T, noise)

    level = min(LEVELS, key=lambda level: abs(np.log(level / sigma / (1 if spectrum is None else 2))))
    info = ImageInfo(2, samples, level, shape=(1, _SHEET, _SHEET), spectrum=spectrum)
    first = learned_inputs.pilot_for(info, grouped)
    pilot = first(_padded(noisy, first.halo[2])[:, None], (0, 0, 0), Counter())[:, 0]
    clean, noisy, pilot = (mixed(basis, each) for each in (clean, noisy, pilot))
    features = learned_inputs.features(_padded(noisy, REACH), _padded(pilot, REACH))
    conditions = learned_inputs.conditions(info, grouped)
    for row, column in np.ndindex(_ACROSS, _ACROSS):
        part = np.s_[row * EDGE : (row + 1) * EDGE, column * EDGE : (column + 1) * EDGE]
        for plane in (0, rng.integers(1, 3))[:samples]:
            change = clean[plane][part] - pilot[plane][part]
            yield features[plane][part], change, conditions[plane], np.mean(change**2)


def _padded(planes: np.ndarray, margin: int) -> np.ndarray:
    return np.pad(planes, ((0, 0), (margin, margin), (margin, margin)), "symmetric")


def make_examples(share: Path, scenes: int, count: int, seed: int, plain: bool = False) -> np.ndarray:
    """`count` of `EXAMPLE`, from this many scenes."""
    rng = np.random.default_rng(seed)
    source = Scenes(share, rng)
    draw = source.plain if plain else source.draw
    pool = np.array([draw().astype(np.float16) for _ in range(scenes)])
    stream = (example for _ in range(count) for example in _sheet(rng, pool))
    return np.fromiter(stream, EXAMPLE, count)
