"""A folder of numbered slices, as one volume."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.dataset import Dataset, Image, distinct_axes, make_image
from tiledenoise.io.formats import FORMATS
from tiledenoise.io.opening import open_dataset
from tiledenoise.io.pixels.reopen import reopenable
from tiledenoise.io.pixels.sources import Stack

_SUFFIXES = tuple(suffix for entry in FORMATS if entry.signatures for suffix in entry.suffixes)
_NUMBER = re.compile(r"(\d+)")
_PREFIX = re.compile(
    r"(?<![a-z])(?:(?P<C>c|ch|chan|channel|w)|(?P<T>t|tp|time|frame)|(?P<Z>z|slice|plane))[_-]?$", re.I
)


def read(path: str) -> Dataset:
    return reopenable(_read, path)


def _read(path: str) -> Dataset:
    names = [name for name in storage.listing(path) if name.lower().endswith(_SUFFIXES) and name[0] != "."]
    sequences = defaultdict(list)
    for name in sorted(names, key=storage.natural):
        sequences[_NUMBER.sub("#", name)].append(name)
    stacks = {
        pattern: members for pattern, members in sequences.items() if len(members) > 1 or len(names) == 1
    }
    if not stacks:
        raise ValueError(
            f"{storage.redact(path)} is a folder, but neither a Zarr store nor numbered slices. "
            "To denoise its files one by one, use `tiledenoise run`"
        )
    files = [storage.join(path, name) for members in stacks.values() for name in members]
    if len(files) > 1 and set(files) <= set((first := open_dataset(files[0])).files):
        return first  # the files of one OME-TIFF
    datasets = {storage.name(file): open_dataset(file) for file in files}
    notes: list[str] = []
    images = [_volume(path, pattern, members, datasets, notes) for pattern, members in stacks.items()]
    if len(images) > 1:
        images = [replace(image, name=str(number)) for number, image in enumerate(images)]
    if left := [members[0] for pattern, members in sequences.items() if pattern not in stacks]:
        notes.append(f"left out, as they are in no numbered sequence: {', '.join(left)}")
    used = dict.fromkeys(file for dataset in datasets.values() for file in dataset.files)
    return Dataset(path, "slices", tuple(images), tuple(used), tuple(notes))


def _grid(names: Sequence[str], notes: list[str]) -> tuple[list[str], list[int]]:
    """An axis for each number in the names that varies, if together they fill a grid."""
    parts = _NUMBER.split(names[0])
    numbers = np.array([[int(digits) for digits in _NUMBER.findall(name)] for name in names], object)
    values = {field: sorted(set(column)) for field, column in enumerate(numbers.T) if len(set(column)) > 1}
    if np.prod([len(found) for found in values.values()]) != len(names) or not values:
        if len(names) > 1:
            notes.append("the numbers in the file names form no grid: the files are stacked in their order")
        return ["Z"], [len(names)]
    if any(len(set(np.diff(found))) > 1 for found in values.values()):
        notes.append("the numbering of the slices has gaps: they are stacked as if it had none")
    letters = [
        match.lastgroup or "" if (match := _PREFIX.search(parts[2 * field])) else "" for field in values
    ]
    if "Z" not in letters and "" in letters:
        letters[len(letters) - 1 - letters[::-1].index("")] = "Z"
    return letters, [len(found) for found in values.values()]


def _volume(
    folder: str, pattern: str, names: Sequence[str], datasets: dict[str, Dataset], notes: list[str]
) -> Image:
    opened = [datasets[name].images for name in names]
    first, slices = opened[0][0], [images[0].raster for images in opened]
    kinds = [f"{each.pixels.shape} {each.pixels.dtype}" for each in slices]
    for name, images, kind in zip(names, opened, kinds, strict=True):
        if len(images) > 1 or kind != kinds[0]:
            reason = "holds several images" if len(images) > 1 else f"is {kind} and {names[0]} is {kinds[0]}"
            raise ValueError(
                f"the files in {storage.redact(folder)} are not slices of one volume: {name} {reason}"
            )
    letters, counts = _grid(names, notes)
    raster = slices[0]
    axes = distinct_axes([*letters, *raster.axes])
    masks = [each.mask for each in slices if each.mask is not None]
    mask = Stack(masks, counts) if len(masks) == len(slices) else None
    steps = {axis: step for axis, step in first.meta.steps.items() if axis in raster.axes}
    meta = replace(first.meta, title=pattern, steps=steps, levels=1, native={})
    pixels = Stack([each.pixels for each in slices], counts)
    return make_image("0", pixels, axes, meta, nodata=raster.nodata, mask=mask, alpha=raster.alpha)
