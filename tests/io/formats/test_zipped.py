import shutil

import numpy as np
import pytest
import zarr

from tests.io.helpers import convert, read, values
from tiledenoise import io


@pytest.mark.parametrize(
    "options",
    [{"zarr_format": 2}, {"shards": (16, 32)}, {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]}],
)
@pytest.mark.parametrize("inside", [".", "a.zarr"])
def test_a_zipped_store_is_read_in_place(tmp_path, options, inside):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=options.get("zarr_format", 3))
    layout = {key: value for key, value in options.items() if key != "zarr_format"}
    group.create_array("picture", data=(picture := values((30, 40), "uint16")), chunks=(8, 16), **layout)
    group.create_array("times", data=np.arange(3))
    root = tmp_path / "a.zarr" if inside == "." else tmp_path
    path = shutil.make_archive(str(tmp_path / "b.zarr"), "zip", root, inside)
    np.testing.assert_array_equal(read(path), picture)
    convert(path, tmp_path / "c.zarr")
    assert zarr.open_array(tmp_path / "c.zarr/times")[:].tolist() == [0, 1, 2]


def test_another_zip_file_is_refused(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/letter.txt").write_text("no image")
    with pytest.raises(ValueError, match="no Zarr store"):
        io.open_dataset(shutil.make_archive(str(tmp_path / "a"), "zip", tmp_path / "in"))
