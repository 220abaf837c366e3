"""A plain Zarr array."""

from tiledenoise.io.writer import RECORD_KEY, Output, StoredArray, Writer
from tiledenoise.io.zarr.array import ChunkArray


class ZarrWriter(Writer):
    name = "Zarr"
    is_store = True

    def arrays(self, path: str) -> list[StoredArray]:
        raster = self.only_image().raster
        return [ChunkArray.for_image(path, raster.pixels.shape, self.dtypes[0], raster.axes)]

    def write(self, output: Output) -> None:
        self.arrays(output.path)[0].describe({RECORD_KEY: output.record}, None)
