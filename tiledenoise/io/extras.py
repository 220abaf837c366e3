"""The optional dependencies, and how a user gets them."""

_HDF5 = ("h5netcdf", "h5py", "hdf5plugin")
EXTRAS = {
    "microscopy": (*_HDF5, "liffile", "nd2", "pylibCZIrw", "tensorstore"),
    "medical": ("nibabel", "pydicom"),
    "hdf5": _HDF5,
    "astro": ("astropy",),
    "geo": (*_HDF5, "rasterio"),
    "s3": ("s3fs",),
    "hpc": ("cryptography", "dask-jobqueue"),
}


def install_hint(extra: str) -> str:
    """The command names the libraries, so it works wherever tiledenoise itself was installed from."""
    return f"the extra tiledenoise[{extra}]: run `pip install {' '.join(EXTRAS[extra])}`"
