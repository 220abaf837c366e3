"""Files through the readers and writers with no filter between, so that every value can be compared."""

import pickle

import numpy as np

from tiledenoise import __version__, io
from tiledenoise.io.pixels.regions import cells, whole

RECORD = {"id": "0123abcd", "version": __version__, "method": "nlm", "source": 'a <b> & "µ".tif'}


def values(shape, dtype="uint8", seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.normal(0, 100, shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, limits.max, shape, np.dtype(dtype).name, endpoint=True).astype(dtype)


def load(source):
    """All of a source as a worker would see it: after pickling, and in ragged pieces."""
    sent = pickle.dumps(source)
    assert len(sent) < 2000
    source = pickle.loads(sent)
    result = np.empty(source.shape, source.dtype)
    for region in cells(source.shape, [n * 2 // 3 + 1 for n in source.shape]):
        result[region] = source[region]
    return result


def only(path, **options):
    (image,) = io.open_dataset(path, **options).images
    return image


def read(path, **options):
    return load(only(path, **options).raster.pixels)


def convert(source, target, *, axes=None, series=None, dtype=None, **options):
    """Returns the notes for the user."""
    dataset = io.open_dataset(source, axes=axes, series=series)
    writer = io.writer_for(target, dataset, dtype, **options)
    results = [
        load(image.raster.pixels).astype(kind)
        for image, kind in zip(dataset.images, writer.dtypes, strict=True)
    ]
    if writer.is_store:
        arrays = writer.arrays(str(target))
        for array, result in zip(arrays, results, strict=True):
            for region in cells(array.shape, array.grain):
                pickle.loads(pickle.dumps(array))[region] = result[region]
            np.testing.assert_array_equal(array[whole(array.shape)], result)
        assert not io.is_image_store(target)
        results = arrays
    writer.finish(str(target), results, RECORD)
    assert io.read_record(target).items() <= RECORD.items()
    assert io.read_record(target)["id"] == RECORD["id"]
    return " ".join([*dataset.notes, *writer.notes])
