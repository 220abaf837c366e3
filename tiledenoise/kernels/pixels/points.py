"""Finding points of light, and giving back what a filter took from them.

With s the image under a 7x7 binomial blur, which matches a point about 3 pixels wide, a point is a maximum
of s whose height h over the mean of a ring of 8 pixels is above a threshold. The ring must be level, to
within the noise and a share of h, which an edge, a line or a corner does not allow.
"""

import numpy as np

from tiledenoise.kernels.vector.jit import inline, kernel
from tiledenoise.kernels.vector.simd import LANES, Vector, fma, lane_bits, load, peek, store, trailing_zeros

_TAPS = np.array([1, 6, 15, 20, 15, 6, 1], np.float32) / 64
_RING = np.array([(0, 5), (0, -5), (5, 0), (-5, 0), (4, 4), (-4, -4), (4, -4), (-4, 4)])
_DISC = np.array([(y, x) for y in range(-3, 4) for x in range(-3, 4) if y * y + x * x <= 12])
_ROWS = 16  # of s, kept in turn


def find(planes: np.ndarray, least: float, uneven: float, share: float) -> np.ndarray:
    """Rows of (z, y, x, h) for the points of contiguous (Z, Y, X) planes that lie 8 or more from an edge.

    h is above `least`, and the ring's highest pixel is less than `uneven + share * h` above its mean.
    """
    width = planes.shape[2]
    if width < LANES:  # then there is no such place either
        return np.empty((0, 4), np.float32)
    rows = np.zeros((_ROWS + 1, width + 2 * LANES), np.float32)
    found = np.empty((planes.size // 4 + 1, 4), np.float32)  # maxima do not touch
    return found[: _find(planes, rows, np.float32(least), np.float32(uneven), np.float32(share), found)]


def give_back(before: np.ndarray, after: np.ndarray, points: np.ndarray) -> None:
    """Add the blur of `before - after` to `after`, in a disc around each (z, y, x), once where discs overlap.

    Both are contiguous (Z, Y, X) arrays, and `before` may have a margin along Y and X. The 3 pixels next to
    an edge of `after` are left as they are.
    """
    _give_back(
        before, after, np.ascontiguousarray(points, np.int64), np.empty((len(points), len(_DISC)), np.float32)
    )


@inline
def _blur(values: np.ndarray, at: int, step: int) -> Vector:
    total = fma(load(values, at + step) + load(values, at - step), 15 / 64, load(values, at) * (20 / 64))
    total = fma(load(values, at + 2 * step) + load(values, at - 2 * step), 6 / 64, total)
    return fma(load(values, at + 3 * step) + load(values, at - 3 * step), 1 / 64, total)


@inline
def _at(rows: np.ndarray, y: int, x: int) -> int:
    return (y & (_ROWS - 1)) * rows.shape[1] + x


@inline
def _is_point(rows: np.ndarray, y: int, x: int, most_on_ring: float) -> bool:
    own = peek(rows, _at(rows, y, x))
    for k in range(len(_RING)):
        if peek(rows, _at(rows, y + _RING[k, 0], x + _RING[k, 1])) >= most_on_ring:
            return False
    for k in range(9):  # Of equal neighbours, the first counts.
        other = peek(rows, _at(rows, y + k // 3 - 1, x + k % 3 - 1))
        if other > own or (other == own and k < 4):
            return False
    return True


@kernel
def _find(
    planes: np.ndarray, rows: np.ndarray, least: float, uneven: float, share: float, found: np.ndarray
) -> int:
    depth, height, width = planes.shape
    count, spare = 0, _ROWS * rows.shape[1]
    for z in range(depth):
        for front in range(3, height - 3):
            for start in range(0, width, LANES):
                x = min(start, width - LANES)
                store(rows, spare + x, _blur(planes, (z * height + front) * width + x, width))
            for x in range(3, width - 3, LANES):
                store(rows, _at(rows, front, x), _blur(rows, spare + x, 1))
            y = front - 5
            for x in range(8, width - 8 if y >= 8 else 0, LANES):
                ring = load(rows, _at(rows, y + _RING[0, 0], x + _RING[0, 1]))
                for k in range(1, len(_RING)):
                    ring += load(rows, _at(rows, y + _RING[k, 0], x + _RING[k, 1]))
                own, above, below = _at(rows, y, x), _at(rows, y - 1, x), _at(rows, y + 1, x)
                value = load(rows, own)
                rise = fma(ring, -1 / 8, value)
                if not lane_bits(rise > least):
                    continue
                top = (value >= load(rows, own - 1)) * (value >= load(rows, own + 1))
                top *= (value >= load(rows, above)) * (value >= load(rows, below))
                lanes = lane_bits(top * (rise > least))
                store(rows, spare, rise)
                while lanes:
                    lane = trailing_zeros(lanes)
                    lanes &= lanes - 1
                    h = peek(rows, spare + lane)
                    most = peek(rows, own + lane) - h + uneven + share * h
                    if x + lane < width - 8 and _is_point(rows, y, x + lane, most):
                        found[count, 0], found[count, 1], found[count, 2], found[count, 3] = z, y, x + lane, h
                        count += 1
    return count


@kernel
def _give_back(before: np.ndarray, after: np.ndarray, points: np.ndarray, results: np.ndarray) -> None:
    (_, height, width), (_, rows, pitch) = after.shape, before.shape
    corner = (rows - height) // 2 * pitch + (pitch - width) // 2
    for writing in range(2):  # All is read before anything is changed.
        for n in range(len(points)):
            for k in range(len(_DISC)):
                z, y, x = points[n, 0], points[n, 1] + _DISC[k, 0], points[n, 2] + _DISC[k, 1]
                if not (3 <= y < height - 3 and 3 <= x < width - 3):
                    continue
                if writing:
                    after[z, y, x] = results[n, k]
                    continue
                total = np.float32(0)
                for i in range(7):
                    row, at = np.float32(0), (z * height + y + i - 3) * width + x - 3
                    old = corner + (z * rows + y + i - 3) * pitch + x - 3
                    for j in range(7):
                        row += _TAPS[j] * (peek(before, old + j) - peek(after, at + j))
                    total += _TAPS[i] * row
                results[n, k] = after[z, y, x] + total
