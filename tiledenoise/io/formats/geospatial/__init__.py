"""Rasters of remote sensing that GDAL reads, through rasterio."""
