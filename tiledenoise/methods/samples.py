"""From colour samples to luminance and chrominances, and back."""

import numpy as np


def sample_basis(count: int) -> np.ndarray:
    """An orthonormal DCT across samples: luminance, then chrominances."""
    basis = np.cos(np.pi * np.outer(np.arange(count), np.arange(count) + 0.5) / count)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, without BLAS, whose rounding depends on a pixel's place in the array."""
    out = np.empty(planes.shape, np.float32)
    for row, total in zip(matrix, out, strict=True):
        np.multiply(planes[0], row[0], out=total)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            total += factor * plane
    return out
