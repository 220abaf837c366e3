import dask.array as da
import mrcfile
import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw

import tiledenoise as td
from tests.noise.kinds import correlated, photons, scene, white
from tests.pictures import clean, noisy, psnr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y, X = np.indices((200, 200))


@pytest.mark.parametrize(
    ("shape", "tolerance"),
    [
        ((256, 256), 0.02),
        ((20, 64, 64), 0.02),
        ((200, 8, 8), 0.04),
        ((50_000,), 0.03),
        ((301,), 0.15),
        ((3, 500), 0.1),
        ((500, 3), 0.1),
        ((100, 3, 5), 0.15),
        ((400, 1, 2), 0.15),
        ((16, 16), 0.2),
        ((8, 8), 0.3),
    ],
)
def test_white_noise_of_any_shape(shape, tolerance):
    model = td.estimate_noise(100 + white(shape, 10))
    assert model.channels[0].kind == "white"
    assert model.sigma == pytest.approx(10, rel=tolerance)


def test_edges_and_waves_are_not_noise():
    model = td.estimate_noise(noisy((200, 200), 15))
    assert str(model).endswith("(white)")
    assert model.sigma == pytest.approx(15, rel=0.06)


def test_each_sample_and_channel_has_its_own_level():
    image = 100 + white((150, 150, 3), 1) * [5, 10, 0]
    assert td.estimate_noise(image).sigma == pytest.approx((5, 10, 0), rel=0.03)
    assert td.estimate_noise(image.transpose(2, 0, 1), axes="CYX").sigma == pytest.approx(
        (5, 10, 0), rel=0.03
    )


def test_a_detector_s_line_is_found():
    truth = 3 * scene(300, 300)
    image = photons(truth, gain=4) + 100 + white(truth.shape, 6)
    model = td.estimate_noise(image.round().astype(np.uint16))
    np.testing.assert_allclose(model.variance([200, 400, 700]), [436, 1236, 2436], rtol=0.08)
    assert model.sigma == pytest.approx((image - truth).std(), rel=0.03)


@pytest.mark.parametrize("background", [0.05, 0.5])
def test_scarce_photons_are_not_taken_for_a_blank(background):
    truth = background + 80 * (np.hypot(X % 50 - 25, Y % 50 - 25) < 12)
    assert td.estimate_noise(photons(truth).astype(np.uint16)).variance(80) == pytest.approx(80, rel=0.2)


def test_noise_that_falls_with_intensity():
    truth = scene(300, 300)
    model = td.estimate_noise(truth + white(truth.shape, 1) * (12 - truth / 25))
    np.testing.assert_allclose(np.sqrt(model.variance([50, 175])), [10, 5], rtol=0.12)


@pytest.mark.parametrize("axes", [(0, 1), (1,)])
def test_sigma_is_that_of_all_scales(axes):
    model = td.estimate_noise(scene(300, 300) + correlated((300, 300), 10, axes=axes))
    assert model.channels[0].kind == "correlated"
    assert model.sigma == pytest.approx(10, rel=0.12)


def test_correlated_noise_in_a_signal():
    model = td.estimate_noise(100 * np.sin(np.arange(20_000) / 300) + correlated(20_000, 10, axes=(0,)))
    assert model.channels[0].kind == "correlated"
    assert model.sigma == pytest.approx(10, rel=0.15)


def test_noise_that_the_samples_share():
    model = td.estimate_noise(np.dstack([scene(200, 200) + white((200, 200), 10)] * 3))
    assert model.sigma == pytest.approx((10, 10, 10), rel=0.05)
    assert min(coupling for _, _, coupling in model.channels[0].spectrum) > 0.99


def test_saturated_pixels_are_left_out():
    image = np.clip(2 * scene(256, 256) + white((256, 256), 10), 0, 255).round().astype(np.uint8)
    assert (image == 255).mean() > 0.3
    assert td.estimate_noise(image).sigma == pytest.approx(10, rel=0.04)


@pytest.mark.parametrize(("share", "value"), [(0.01, 1e30), (0.01, np.nan), (0.3, np.nan), (0.005, -np.inf)])
def test_hot_and_missing_pixels_are_left_out(share, value):
    image = scene(200, 200) + white((200, 200), 10)
    image[np.random.default_rng(1).random(image.shape) < share] = value
    assert td.estimate_noise(image).sigma == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_small_patch_of_content_is_found(nodata):
    image = np.zeros((4000, 4000), np.uint16)
    image[700:950, 3000:3250] = 1000 + white((250, 250), 10)
    assert td.estimate_noise(image, nodata=nodata).sigma == pytest.approx(10, rel=0.03)


def dense_print():
    page = Image.new("L", (300, 300), 230)
    for row in range(28):
        ImageDraw.Draw(page).text(
            (0, 11 * row), ("Sphinx of black quartz, judge my vow. " * 3)[row % 7 :], 20
        )
    return np.array(page)


@pytest.mark.parametrize(
    "image",
    [
        np.full((50, 50), np.nan),
        0.37 * X + 0.11 * Y,
        (0.37 * X + 0.11 * Y).astype(np.uint8),
        (X // 7 + Y // 7) % 2 * 200,
        (X // 3 + Y // 3) % 2 * 200,
        np.hypot(X - 100, Y - 100) // 9 % 2,
        scene(200, 200),
        dense_print(),
    ],
    ids=["missing", "ramp", "rounded ramp", "squares", "small squares", "rings", "scene", "print"],
)
def test_a_noise_free_image_has_none(image):
    assert td.estimate_noise(image).sigma == 0


def test_noise_of_less_than_one_step():
    image = 100 + X / 50 + white(X.shape, 0.5)
    assert td.estimate_noise(image.round().astype(np.uint8)).sigma == pytest.approx(0.577, rel=0.05)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_any_magnitude(scale):
    assert td.estimate_noise(white((100, 100), scale)).sigma == pytest.approx(scale, rel=0.04, abs=0)


def test_the_estimate_is_the_same_from_any_source():
    image = (photons(scene(500, 700), 2) + correlated((500, 700), 15)).astype(np.float32)
    expected = td.estimate_noise(image, workers=1)
    assert td.estimate_noise(da.from_array(image, chunks=(123, 77)), workers=2) == expected


def test_texture_is_not_noise(data):
    for name in ("classic/baboon512", "classic/barbara512", "color/baboon512", "color/peppers512"):
        image = np.array(Image.open(data / f"{name}.png"))
        assert psnr(image, td.denoise(image)) > 36


@pytest.mark.parametrize("seed", range(3))
def test_a_rounded_grating_is_not_correlated_noise(seed):
    picture = clean((256, 256), seed).round().astype(np.uint8)
    assert not td.estimate_noise(picture).channels[0].spectrum
    assert np.std(td.denoise(picture).astype(float) - picture) < 1


@pytest.mark.parametrize("kind", ["tissue", "grey tissue", "enlarged grass"])
def test_soft_texture_with_no_flat_area_is_kept(kind):
    tissue = skimage.data.immunohistochemistry()
    grass = np.array(Image.fromarray(skimage.data.grass()).resize((768, 768), Image.Resampling.LANCZOS))
    picture = {"tissue": tissue, "grey tissue": tissue[..., 1], "enlarged grass": grass}[kind]
    assert td.metrics.psnr(picture, td.denoise(picture), data_range=255) > 36


def test_a_density_map_is_not_correlated_noise(data):
    density = mrcfile.read(data / "formats" / "mrc" / "EMD-3001.map")
    assert np.std(td.denoise(density) - density) < density.std() / 10


@pytest.mark.parametrize("sigma", [4, 20])
def test_white_noise_in_a_textured_volume(sigma):
    grain = correlated((24, 80, 80), 1, seed=1, axes=(0, 1, 2) * 4)
    model = td.estimate_noise(100 + 80 * np.tanh(2 * grain) * (X[:80, :80] > 15) + white(grain.shape, sigma))
    assert model.channels[0].kind == "white"
    assert model.sigma == pytest.approx(sigma, rel=0.08)


def test_masks_and_labels_are_not_counts():
    blobs = correlated((200, 200), 1, axes=(0, 1) * 6)
    for image in (blobs > 1, np.rint(np.maximum(4 * blobs, 0)), dense_print() < 128):
        assert not td.estimate_noise(image.astype(np.uint8)).channels[0].counts
