"""LERC tiles and strips as libtiff writes them. Each carries a mask, which tifffile leaves out."""

import imagecodecs
import numpy as np

COMPRESSION = 34887


def decode(content: bytes, stored: np.dtype, width: int, samples: int) -> np.ndarray:
    """A segment as rows, width and samples. `stored` is the dtype in the file's byte order."""
    values, valid = imagecodecs.lerc_decode(content, masks=True)
    if valid is not None and valid.ndim == 3:  # bands with different masks lie one after another
        values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
    if valid is not None:
        valid = valid.reshape(values.shape[0], width, -1)
    values = values.reshape(values.shape[0], width, -1)
    if values.shape[2] == samples - 1:  # an alpha of 0 and 255 alone is stored as the mask
        alpha = np.broadcast_to(True if valid is None else valid, (*values.shape[:2], 1))
        values = np.dstack([values, np.uint8(255) * alpha])
    elif valid is not None and values.dtype.kind == "f":
        values = np.where(valid, values, np.nan)
    # libtiff hands the codec bytes in the file's order.
    return values.view(stored).astype(stored.newbyteorder("="), copy=False)
