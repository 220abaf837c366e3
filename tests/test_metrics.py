import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import tiledenoise as td
from tests.pictures import clean, noisy

SHAPES = [(200,), (41, 53), (30, 37, 3), (13, 20, 25)]


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2"])
@pytest.mark.parametrize("offset", [0, -100])
def test_psnr_takes_the_peak_from_the_dtype_as_scikit_image_does(dtype, offset):
    a, b = ((image + offset).astype(int).astype(dtype) for image in (clean((30, 40)), noisy((30, 40))))
    assert td.metrics.psnr(a, b) == pytest.approx(peak_signal_noise_ratio(a, b), abs=1e-5)


def test_psnr_of_floats():
    a, b = clean((30, 40)), noisy((30, 40)).astype(float)
    expected = peak_signal_noise_ratio(a, b, data_range=255)
    assert td.metrics.psnr(a, b, data_range=255) == pytest.approx(expected)
    assert td.metrics.psnr(a / 255, b / 255) == pytest.approx(expected)
    assert td.metrics.psnr(a, a, data_range=255) == math.inf


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("gaussian", [False, True])
def test_ssim_agrees_with_scikit_image(shape, gaussian):
    a, b = clean(shape), noisy(shape).astype(float)
    expected = structural_similarity(
        a,
        b,
        data_range=255,
        channel_axis=-1 if shape[-1] == 3 else None,
        gaussian_weights=gaussian,
        use_sample_covariance=not gaussian,
    )
    assert td.metrics.ssim(a, b, data_range=255, gaussian_weights=gaussian) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("metric", ["psnr", "ssim"])
@pytest.mark.parametrize("shape", SHAPES)
def test_any_kind_of_array_gives_the_same_figure(metric, shape, monkeypatch):
    measure = getattr(td.metrics, metric)
    a, b = clean(shape).astype(np.uint8), noisy(shape)
    b[(2,) * len(shape)] = np.nan
    expected = pytest.approx(measure(a, b), abs=1e-9)
    assert measure(da.from_array(a, chunks=13), da.from_array(b, chunks=9)) == expected
    assert measure(a, zarr.array(b, chunks=(17,) * len(shape))) == expected
    assert measure(xr.DataArray(a).chunk(20), xr.DataArray(b).transpose()) == expected
    monkeypatch.setattr(td.metrics, "_BLOCK_PIXELS", a.size // 3)
    assert measure(a, np.ma.masked_invalid(b)) == expected


@pytest.mark.parametrize("metric", ["psnr", "ssim"])
def test_missing_pixels_are_left_out(metric):
    measure = getattr(td.metrics, metric)
    a, b = clean((30, 40)) / 255, noisy((30, 40)) / 255
    expected = pytest.approx(measure(a[:, 10:], b[:, 10:]))
    holes = np.broadcast_to(np.arange(40) < 10, a.shape)
    assert measure(np.where(holes, np.nan, a), b) == expected
    assert measure(a, np.where(holes, np.inf, b)) == expected
    assert measure(a, np.ma.masked_array(b, holes)) == expected


def test_method_noise_does_not_wrap_and_stays_lazy():
    before, after = np.array([[3, 250]], np.uint8), np.array([[200, 5]], np.uint8)
    np.testing.assert_array_equal(td.metrics.method_noise(before, after), [[-197, 245]])
    lazy = td.metrics.method_noise(before, da.from_array(after))
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), [[-197, 245]])
    labelled = td.metrics.method_noise(xr.DataArray(before, dims=("y", "x"), coords={"x": [4, 8]}), after)
    assert labelled.sel(x=8).item() == 245


@pytest.mark.parametrize(
    ("metric", "a", "b", "options", "message"),
    [
        ("psnr", np.zeros((4, 4)), np.zeros(4), {}, "shapes differ"),
        ("psnr", np.full(4, 200.0), np.zeros(4), {}, "give data_range"),
        ("psnr", np.zeros(4, int), np.zeros(4), {}, "give data_range"),
        ("psnr", np.zeros(4), np.zeros(4), {"data_range": 0}, "must be positive"),
        ("psnr", np.zeros(4), np.zeros(4), {"data_range": "255"}, "must be a number"),
        ("psnr", np.zeros(4), np.full(4, np.nan), {}, "nothing to measure"),
        ("psnr", np.zeros(4, complex), np.zeros(4), {}, "complex"),
        ("psnr", np.zeros(0), np.zeros(0), {}, "empty"),
        ("psnr", "clean.png", np.zeros(4), {}, "not an array"),
        ("ssim", np.zeros((5, 30)), np.zeros((5, 30)), {}, "needs 7 pixels"),
    ],
)
def test_bad_arguments(metric, a, b, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(td.metrics, metric)(a, b, **options)
