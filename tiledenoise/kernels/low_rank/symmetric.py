"""Eigenvectors and inverses of symmetric float64 matrices."""

import math

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel, stage

_MOST_SWEEPS = 60
_DEPENDENT = 1e-11
"""A row counts as a combination of the earlier ones if they leave less than this share of its diagonal."""


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues from the largest down, and the eigenvectors as rows."""
    size = len(matrix)
    values, vectors = np.empty(size), np.empty((size, size))
    _eigen(np.array(matrix, np.float64, order="C"), values, vectors, np.empty((2, size)))
    return values, vectors


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a covariance matrix, with zeros for each variable that earlier ones determine."""
    result = np.array(matrix, np.float64, order="C")
    _inverse(result, np.diag(result).copy())
    return result


def complete(components: np.ndarray, missing: np.ndarray, basis: np.ndarray, precision: np.ndarray) -> None:
    """Correct the (K, N) `components` of the pixels whose (B, N) bands are partly `missing`, and taken as 0.

    They become the likeliest ones, given the orthonormal (K, B) `basis`, unit noise, and the `precision`
    of each component beforehand.
    """
    size = len(basis)
    pixels = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    patterns = np.ascontiguousarray(missing[:, pixels].T)
    columns = np.ascontiguousarray(basis.T, np.float64)
    _complete(components, pixels, patterns, columns, precision, np.empty((size, size)), np.empty(size))


@inline
def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@stage
def _tridiagonalise(matrix: np.ndarray, beside: np.ndarray, vectors: np.ndarray, spare: np.ndarray) -> None:
    """By Householder's reflections, whose product is left in `vectors`. The diagonal stays in place."""
    size = len(matrix)
    for i in range(size - 1):
        normal, image = matrix[i, i + 1 :], spare[i + 1 :]
        norm = 0.0
        for value in normal:
            norm += value * value
        beside[i] = -math.copysign(math.sqrt(norm), normal[0])
        scale = 1 / math.sqrt(norm - beside[i] * normal[0]) if norm > 1e-200 else 0.0
        normal[0] -= beside[i]
        for j in range(len(normal)):  # the reflection is I - normal normal'
            normal[j] *= scale
            image[j] = 0
        for j in range(len(normal)):
            _add(image, normal[j], matrix[i + 1 + j, i + 1 :])
        overlap = 0.0
        for j in range(len(normal)):
            overlap += normal[j] * image[j]
        _add(image, -overlap / 2, normal)
        for j in range(len(normal)):
            row, a, b = matrix[i + 1 + j, i + 1 :], normal[j], image[j]
            for k in range(len(row)):
                row[k] -= a * image[k] + b * normal[k]
    beside[size - 1] = 0
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for i in range(size - 1):
        normal = matrix[i, i + 1 :]
        for j in range(size):
            spare[j] = 0
        for j in range(len(normal)):
            _add(spare, normal[j], vectors[i + 1 + j])
        for j in range(len(normal)):
            _add(vectors[i + 1 + j], -normal[j], spare)


@stage
def diagonalise(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, spare: np.ndarray) -> None:
    """As `eigen`, by QL sweeps with Wilkinson's shift. It overwrites `matrix` and two rows of `spare`."""
    size, beside = len(matrix), spare[0]
    _tridiagonalise(matrix, beside, vectors, spare[1])
    for i in range(size):
        values[i] = matrix[i, i]
    for top in range(size):
        for _ in range(_MOST_SWEEPS):
            end = top
            while end < size - 1 and abs(beside[end]) > 1e-15 * (abs(values[end]) + abs(values[end + 1])):
                end += 1
            if end == top:
                break
            ratio = (values[top + 1] - values[top]) / (2 * beside[top])
            chased = values[end] - values[top]
            chased += beside[top] / (ratio + math.copysign(math.sqrt(ratio * ratio + 1), ratio))
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                bulge, kept = sine * beside[i], cosine * beside[i]
                length = beside[i + 1] = math.sqrt(bulge * bulge + chased * chased)
                sine, cosine = (bulge / length, chased / length) if length else (0.0, 1.0)
                lower = values[i + 1] - moved
                turned = (values[i] - lower) * sine + 2 * cosine * kept
                moved = sine * turned
                values[i + 1] = lower + moved
                chased = cosine * turned - kept
                first, second = vectors[i], vectors[i + 1]
                for j in range(size):
                    a, b = first[j], second[j]
                    first[j], second[j] = cosine * a - sine * b, sine * a + cosine * b
            values[top] -= moved
            beside[top], beside[end] = chased, 0
    for i in range(size):
        largest = i
        for j in range(i + 1, size):
            largest = j if values[j] > values[largest] else largest
        values[i], values[largest] = values[largest], values[i]
        for j in range(size):
            vectors[i, j], vectors[largest, j] = vectors[largest, j], vectors[i, j]


@kernel
def _eigen(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, spare: np.ndarray) -> None:
    diagonalise(matrix, values, vectors, spare)


@stage
def _invert(matrix: np.ndarray, diagonal: np.ndarray) -> None:
    """In place, by Gauss and Jordan's elimination."""
    size = len(matrix)
    for k in range(size):
        pivot, row = matrix[k, k], matrix[k]
        scale = 1 / pivot if pivot > _DEPENDENT * diagonal[k] else 0.0
        row[k] = 1
        for j in range(size):
            row[j] *= scale
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                _add(matrix[i], -factor, row)


@kernel
def _inverse(matrix: np.ndarray, diagonal: np.ndarray) -> None:
    _invert(matrix, diagonal)


@kernel
def _complete(
    components: np.ndarray,
    pixels: np.ndarray,
    patterns: np.ndarray,
    columns: np.ndarray,
    precision: np.ndarray,
    matrix: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Solves (I + precision - the sum of u u' over missing bands) c = the components as they are."""
    bands, size = columns.shape
    for number, pixel in enumerate(pixels):
        alike = number > 0
        for band in range(bands):
            alike = alike and patterns[number, band] == patterns[number - 1, band]
        if not alike:
            for i in range(size):
                for j in range(size):
                    matrix[i, j] = (1 + precision[i]) * (i == j)
            for band in range(bands):
                if patterns[number, band]:
                    for i in range(size):
                        _add(matrix[i], -columns[band, i], columns[band])
            _invert(matrix, precision)
        for i in range(size):
            solved[i] = 0
        for i in range(size):
            _add(solved, np.float64(components[i, pixel]), matrix[i])
        for i in range(size):
            components[i, pixel] = solved[i] * (1 + precision[i])
