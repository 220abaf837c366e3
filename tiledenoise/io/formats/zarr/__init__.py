"""Zarr 2 and 3: plain arrays, OME-Zarr and xarray stores."""
