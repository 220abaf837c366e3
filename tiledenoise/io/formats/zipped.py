"""A Zarr store in a zip file, read in place."""

import zipfile
from dataclasses import replace

from tiledenoise.io import archives, storage
from tiledenoise.io.dataset import Dataset
from tiledenoise.io.formats.zarr import read as zarr
from tiledenoise.io.recognition import ZARR_MARKERS


def read(path: str) -> Dataset:
    try:
        with storage.open_binary(path) as file, zipfile.ZipFile(file) as archive:
            members = [name.rpartition("/") for name in archive.namelist()]
    except zipfile.BadZipFile:
        raise ValueError("it is a truncated or damaged zip file") from None
    folders = [folder for folder, _, name in members if name in ZARR_MARKERS]
    if not folders:
        raise ValueError("it is a zip file with no Zarr store in it")
    return replace(zarr.read(archives.address(path, min(folders, key=len))), files=(path,))
