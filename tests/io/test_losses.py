"""The note on what a target dropped."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from tests.io.helpers import RECORD, convert, values
from tiledenoise import io
from tiledenoise.io.formats import npy
from tiledenoise.io.formats.zarr import attributes
from tiledenoise.io.metadata import losses

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|specification)")


@pytest.fixture
def stack(tmp_path):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "TimeIncrement": 2}
    metadata = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "GFP"]}, **sizes}
    tifffile.imwrite(tmp_path / "in.ome.tif", values((3, 2, 20, 30)), metadata=metadata)
    return tmp_path / "in.ome.tif"


@pytest.mark.parametrize("name", ["out.ome.tif", "out.zarr", "out.ome.zarr"])
def test_nothing_is_said_when_nothing_is_lost(stack, tmp_path, name):
    assert convert(stack, tmp_path / name) == ""


def test_what_is_lost_is_named(stack, tmp_path):
    note = convert(stack, tmp_path / "out.npy")
    assert note.endswith("source's axes (T, C), channel names, pixel size (X, Y), time step")


def test_a_writer_that_forgets_something_is_found_out(stack, tmp_path, monkeypatch):
    encode = attributes.encode

    def forgetful(image, *others):
        return encode(replace(image, meta=replace(image.meta, channels=())), *others)

    monkeypatch.setattr(attributes, "encode", forgetful)
    assert convert(stack, tmp_path / "out.zarr") == "Zarr has no place for the source's channel names"


def test_a_new_kind_is_named_and_its_values_are_not(tmp_path):
    np.save(tmp_path / "in.npy", values((20, 30)))
    result = npy.read(str(tmp_path / "in.npy"))
    source = replace(result, native={"DICOM tags": {"PatientName": "a value"}, "Scanner log": "a value"})
    assert losses.lost(source, result) == ["DICOM tags (PatientName)", "Scanner log"]


def test_a_header_that_is_brought_up_to_date_is_no_loss(tmp_path):
    np.save(tmp_path / "in.npy", values((20, 30)))
    plain = npy.read(str(tmp_path / "in.npy"))
    source, updated, cut = (replace(plain, native={"Header": text}) for text in ("a\nb\nc", "a\nb\nd", "a"))
    assert (losses.lost(source, updated), losses.lost(source, cut)) == ([], ["Header"])


def test_attributes_and_other_arrays_of_a_store(tmp_path):
    group = zarr.open_group(tmp_path / "in.zarr", attributes={"run": 7})
    group.create_array("raw", data=values((20, 30)), attributes={"_FillValue": 0, "exposure": 0.1})
    group.create_array("angles", data=np.arange(5.0))
    assert "no place" not in convert(tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert "other arrays (angles), attributes (run, exposure)" in convert(
        tmp_path / "in.zarr", tmp_path / "out.tif"
    )


def test_the_variables_of_another_format_become_an_xarray_store(tmp_path):
    variables = {
        "heat": (("time", "y", "x"), values((2, 20, 30), "float32"), {"units": "K", "range": [1, 2]}),
        "crs": ((), 0, {"name": "µ"}),
    }
    coordinates = {"x": np.arange(30.0), "time": [3, 4], "label": ("time", np.array(["a", "µ"], object))}
    xr.Dataset(variables, coordinates, {"title": "test"}).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    dataset = io.open_dataset(tmp_path / "in.zarr")
    foreign = replace(
        dataset, kind="netCDF", native={key: dataset.native[key] for key in ("variables", "groups")}
    )
    writer = io.writer_for(tmp_path / "out.zarr", foreign)
    (array,) = writer.arrays(str(tmp_path / "out.zarr"))
    array[np.s_[0:2, 0:20, 0:30]] = variables["heat"][1]
    writer.finish(str(tmp_path / "out.zarr"), [array], RECORD)
    result = xr.open_zarr(tmp_path / "out.zarr")
    assert isinstance(result.attrs.pop("tiledenoise"), str) and not writer.notes
    xr.testing.assert_identical(result, xr.open_zarr(tmp_path / "in.zarr"))
