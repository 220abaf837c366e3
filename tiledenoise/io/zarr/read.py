"""Any Zarr store, read through zarr-python."""

import json
from typing import Any

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset, make_image
from tiledenoise.io.regions import cell
from tiledenoise.io.sources import Chunked


class ZarrPixels(Chunked):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype, array.chunks)
        self.array = array

    def decode(self, index: Any) -> Any:
        return self.array[cell(index, self.chunks, self.shape)]


def read(path: str) -> Dataset:
    import zarr

    return Dataset(path, "Zarr", (make_image("0", ZarrPixels(zarr.open_array(path, mode="r")), ""),), (path,))


def read_record(path: str) -> Any:
    return json.loads(storage.read_bytes(storage.join(path, "zarr.json")))["attributes"]["tiledenoise"]
