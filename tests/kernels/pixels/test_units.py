"""The one-pass conversions against float64 NumPy, across dtypes and layouts."""

import numpy as np
import pytest

from tiledenoise.kernels.pixels import units

LAYOUTS = {
    "contiguous": lambda array: array[..., 0].copy(),
    "interleaved": lambda array: array[..., 1],
    "reversed": lambda array: array[:, ::-1, ::-1, 0],
    "columns first": lambda array: np.asfortranarray(array[..., 0]),
}


def image(dtype, layout):
    return LAYOUTS[layout](np.random.default_rng(0).uniform(0, 127, (2, 5, 77, 3)).astype(dtype))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8", ">u2", "f2", "i8"])
def test_forward(dtype, layout):
    values, out = image(dtype, layout), np.zeros((2, 7, 80), np.float32)
    units.forward(values, np.float32(60), np.float32(0.25), 12, out[:, 1:-1, 1:-2])
    wanted = np.clip((values.astype(float) - 60) / 4, -12, 12)
    np.testing.assert_allclose(out, np.pad(wanted, [(0, 0), (1, 1), (1, 2)]), atol=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("dtype", "result"), [("u1", "u1"), ("i1", "i1"), ("u1", "f4"), ("f8", "u2")])
def test_backward_rounds_to_even_and_clips(dtype, result, layout):
    values, out = image(dtype, layout), image(result, layout)
    before, after = np.random.default_rng(1).integers(-400, 400, (2, *values.shape)).astype(np.float32)
    units.backward(values, before, after, np.float32(0.5), None, out)
    wanted = values + (after.astype(float) - before) / 2
    if out.dtype.kind != "f":
        wanted = np.clip(np.rint(wanted), np.iinfo(result).min, np.iinfo(result).max)
    np.testing.assert_array_equal(out, wanted)


def test_no_value_falls_through_the_floor():
    values, out = np.array([[[3, 10, 12, 30]]], np.float32), np.empty((1, 1, 4), np.float32)
    units.backward(values, np.full_like(values, 5), np.zeros_like(values), np.float32(1), 10, out)
    assert out.ravel().tolist() == [-2, 10, 10, 25]


def test_a_field_of_a_packed_record_is_not_addressed():
    field = np.ones((1, 4, 4), [("flag", "u1"), ("value", "f4")])["value"]
    out = np.empty(field.shape, np.float32)
    units.forward(field, np.float32(0), np.float32(2), 12, out)
    assert not units.takes(field)
    assert (out == 2).all()
