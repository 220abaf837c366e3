"""TIFF and its dialects: ImageJ, OME-TIFF, slides and GeoTIFF."""
