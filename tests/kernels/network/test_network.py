import numba
import numpy as np
import pytest
from llvmlite import binding, ir

from tests.kernels.network import twins
from tests.pictures import clean, noisy
from tiledenoise.kernels.network import convolution, features, products, unet
from tiledenoise.kernels.vector.simd import address, intrinsic
from tiledenoise.methods import learned


def planes(shape):
    return noisy(shape) / np.float32(15), noisy(shape, sigma=3) / np.float32(15)


@pytest.mark.parametrize("shape", [(15, 15), (20, 29), (37, 75)])
def test_features_equal_the_formula(shape):
    image, pilot = planes(shape)
    image[7, 7] = 1e12
    found = features.features(np.pad(image, 3), pilot)
    assert np.abs(found - twins.features(image, pilot)).max() < 0.501


def test_turned_features_are_those_of_the_negative_upside_down():
    image, pilot = planes((30, 50))
    expected = twins.features(-image[::-1, ::-1], -pilot[::-1, ::-1])
    assert np.abs(features.turned(features.features(image, pilot)) - expected).max() < 0.501


def test_only_constant_areas_are_cleared():
    image, pilot = planes((60, 120))
    image[:, :40] = pilot[:, :40] = 3
    change = np.ones((44, 104), np.float32)
    features.clear_where_constant(change, features.features(image, pilot), (1, 1))
    assert not change[:, :24].any()
    assert change[:, 32:].all()


@pytest.mark.parametrize("instruction", products.available())
def test_every_instruction_is_exact(instruction):
    @intrinsic
    def add_products(typing, array, index):
        def generate(context, builder, signature, args):
            start = address(context, builder, signature, args, products.SUMS)
            places = [builder.gep(start, [ir.IntType(32)(k)]) for k in range(3)]
            operands = [builder.load(place, align=1, typ=products.SUMS) for place in places]
            builder.store(products.add_products(builder, instruction, *operands), places[0], align=1)

        return numba.void(array, index), generate

    rng = np.random.default_rng(0)
    sums, values, weights = rng.integers(-999, 999, 16), rng.integers(0, 128, 64), rng.integers(-127, 128, 64)
    values[:8], weights[:4], weights[4:8] = 127, 127, -127
    packed = np.concatenate(
        [sums.astype("i4"), values.astype("i1").view("i4"), weights.astype("i1").view("i4")]
    )
    numba.njit(lambda array: add_products(array, 0))(packed)
    np.testing.assert_array_equal(packed[:16], sums + (values * weights).reshape(16, 4).sum(axis=1))


@pytest.mark.parametrize(
    ("cpu", "expected"), [("neoverse-n1", True), ("apple-m1", True), ("cortex-a72", False)]
)
def test_arm_cpus_with_a_dot_product_are_recognised(cpu, expected):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple("aarch64-linux-gnu")
    except RuntimeError:
        pytest.skip("this LLVM cannot compile for ARM")
    assert products.has_sdot(target.create_target_machine(cpu)) == expected


@pytest.mark.parametrize(
    ("inputs", "outputs", "window", "stride", "skips"),
    [
        (4, 32, 6, 2, False),
        (48, 48, 3, 1, True),
        (48, 96, 2, 2, False),
        (96, 32, 1, 1, True),
        (8, 80, 3, 1, True),
    ],
)
def test_a_convolution_equals_the_formula(inputs, outputs, window, stride, skips):
    rng = np.random.default_rng(outputs)
    source = rng.integers(0, 128, (11, 45, inputs), np.uint8)[1:, 2:-1]
    weights = rng.integers(-127, 128, (outputs, window, window, inputs), np.int8)
    scale = 0.01 / np.sqrt(weights[0].size)
    terms = (rng.uniform(0.5, 1, (3, outputs)) * [[scale], [40], [1]]).astype(np.float32)
    packed = convolution.Weights.of(weights)
    height, width = packed.result_size(source, stride)
    skip = rng.integers(0, 128, (height, 2 * width, outputs), np.uint8)[:, ::2] if skips else None
    found = convolution.convolve(source, packed, convolution.packed_terms(terms), stride, skip)
    expected = twins.convolve(source, weights, terms, stride, skip if skips else 0).clip(0, 127)
    assert {0, 64, 127} <= set(found.flat)
    assert np.abs(found - expected).max() < 0.501


@pytest.mark.parametrize(("size", "width"), [("small", 4), ("small", 52), ("large", 44)])
def test_a_network_equals_the_formula(size, width):
    network, conditions = learned.network(size), np.array([0, 1, 0.5, 0.2, -0.1, -0.4])
    assert network.reach == learned.REACHES[size]
    shape = tuple(n + 2 * (network.reach + features.REACH) for n in (12, width))
    pilot = ((clean(shape) + noisy(shape, sigma=8)) / 30).astype(np.float32)
    given = features.features(planes(shape)[0], pilot)
    with np.load(learned.WEIGHTS / f"{size}.npz") as arrays:
        expected = twins.unet(dict(arrays), given, conditions)
    found = network(given, conditions)
    assert found.shape == (12, width)
    # All that differs is the rounding between layers.
    assert np.std(found - expected) < 0.03 < expected.std() / 3


def test_the_method_knows_the_kernels_geometry():
    assert (learned.GRID, learned.FEATURES_REACH) == (unet.GRID, features.REACH)
