"""How FITS stores values: big-endian, with unsigned integers shifted into the signed range by BZERO."""

from typing import Any

import numpy as np

STORED = {8: ">u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def bitpix(dtype: np.dtype) -> int:
    return dtype.itemsize * (-8 if dtype.kind == "f" else 8)


def shift(dtype: np.dtype) -> int:
    """The BZERO that marks this type."""
    if dtype.kind == np.dtype(STORED[bitpix(dtype)]).kind:
        return 0
    return -128 if dtype.kind == "i" else 1 << (8 * dtype.itemsize - 1)


def other_sign(values: Any) -> Any:
    """Between signed and unsigned integers, in either direction: adding that BZERO flips the top bit."""
    size = values.dtype.itemsize
    bits = values.view(f"u{size}") ^ np.array(1 << (8 * size - 1), f"u{size}")
    return bits.view(f"{'i' if values.dtype.kind == 'u' else 'u'}{size}")
