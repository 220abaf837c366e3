"""The largest images and blocks that are accepted, so that a broken header is refused at once."""

import math
import os
from collections.abc import Sequence

import numpy as np

from tiledenoise.io.storage import redact

MAX_SAMPLES = 2**50
MAX_BLOCK_BYTES = 8 * 2**30


def check_image(path: str, shape: Sequence[int], dtype: np.dtype) -> None:
    if dtype.kind == "b":
        raise ValueError(f"{redact(path)} is a 1-bit image: two values leave no noise to average away")
    if dtype.kind not in "iuf":
        raise ValueError(f"{redact(path)} holds {dtype} values: only integers and real numbers are denoised")
    if not shape or min(shape) < 1:
        raise ValueError(f"{redact(path)} holds no image: its shape is {tuple(shape)}")
    if math.prod(shape) > MAX_SAMPLES:
        raise ValueError(
            f"{redact(path)} claims the shape {tuple(shape)}, past the limit of {MAX_SAMPLES:.1e} samples: "
            "its header is probably damaged"
        )


def check_block(path: str, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse a block that must be decoded whole and would not fit in memory."""
    needed, limit = math.prod(shape) * dtype.itemsize, MAX_BLOCK_BYTES
    if hasattr(os, "sysconf"):
        limit = min(limit, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 3)
    if needed > limit:
        raise ValueError(
            f"{redact(path)} has a single compressed block of {needed / 2**30:.1f} GiB, past the limit of "
            f"{limit / 2**30:.1f} GiB: save it in tiles or small strips"
        )


def check_length(path: str, needed: int, length: int) -> None:
    if length < needed:
        raise ValueError(
            f"{redact(path)} is truncated: its header describes {needed:,} bytes and it has {length:,}"
        )
