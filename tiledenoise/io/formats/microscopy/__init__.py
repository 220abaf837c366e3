"""What microscopes and their software write. Results go to OME-TIFF and OME-Zarr."""
