import numpy as np
import pytest

from tiledenoise.noise.model import ChannelNoise
from tiledenoise.noise.spectrum import Spectrum


def test_white_noise_is_even_and_halves_as_the_filter_says():
    spectrum = Spectrum.of([ChannelNoise(sigma=3)] * 3, ndim=2)
    np.testing.assert_allclose(spectrum.dct_variances(8), np.ones((3, 8, 8)))
    assert spectrum.halved().variance == pytest.approx((6 / 16) ** 2)


def test_dct_variances_are_those_of_noise_with_that_spectrum():
    points = ((0.1, 5, 0.5), (0.25, 2, 0.5), (0.6, 0.1, 0.5))
    table = Spectrum.of([ChannelNoise(sigma=1, spectrum=points)] * 2, ndim=2).dct_variances(8)

    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(512)] * 2)).clip(1e-3)
    power = np.exp(np.interp(np.log(radii), *np.log(np.array(points)[:, :2].T)))
    noise = np.fft.ifft2(np.fft.fft2(np.random.default_rng(0).normal(size=radii.shape)) * power**0.5).real
    dct = np.cos(np.pi * np.arange(8)[:, None] * (np.arange(8) + 0.5) / 8)
    dct /= np.linalg.norm(dct, axis=1, keepdims=True)
    measured = (dct @ (noise / noise.std()).reshape(64, 8, 64, 8).swapaxes(1, 2) @ dct.T).var(axis=(0, 1))
    np.testing.assert_allclose(table, [1.5 * measured, 0.5 * measured], rtol=0.1)
