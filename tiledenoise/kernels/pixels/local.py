"""Passes for what varies slowly over an image: sums in cells of 4x4 pixels, the way back, and short filters.

Each value comes from the same operations in the same order wherever it lies, so tilings agree bit for bit.
"""

import numpy as np

from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import LANES, fma, load, splat, store


@kernel
def cell_means(planes: np.ndarray, top: int, left: int, out: np.ndarray, line: np.ndarray) -> None:
    """The mean of each cell of (N, Y, X) planes, from the cell at (top, left) on. `line` is a spare row."""
    width = 4 * out.shape[2]
    for n in range(len(out)):
        for i in range(out.shape[1]):
            rows = planes[n, top + 4 * i :]
            a, b, c, d = rows[0, left:], rows[1, left:], rows[2, left:], rows[3, left:]
            for x in range(width):
                line[x] = (a[x] + b[x]) + (c[x] + d[x])
            _sum_fours(line, out[n, i])


@kernel
def cell_roughness(planes: np.ndarray, top: int, left: int, out: np.ndarray, lines: np.ndarray) -> None:
    """As `cell_means`, of the squared third difference along both Y and X, which is 1 for unit white noise.

    It reads one pixel before each cell and two after. `lines` are two spare rows.
    """
    width, three = 4 * out.shape[2], np.float32(3)
    steps, total = lines[0], lines[1]
    for n in range(len(out)):
        for i in range(out.shape[1]):
            total[:] = 0
            for y in range(top + 4 * i - 1, top + 4 * i + 3):
                rows = planes[n, y:]
                a, b = rows[0, left - 1 :], rows[1, left - 1 :]
                c, d = rows[2, left - 1 :], rows[3, left - 1 :]
                for x in range(width + 3):
                    steps[x] = (d[x] - a[x]) + three * (b[x] - c[x])
                for x in range(width):
                    step = (steps[x + 3] - steps[x]) + three * (steps[x + 1] - steps[x + 2])
                    step *= np.float32(0.05)
                    total[x] += step * step
            _sum_fours(total, out[n, i])


@kernel
def _sum_fours(line: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] = ((line[4 * j] + line[4 * j + 1]) + (line[4 * j + 2] + line[4 * j + 3])) * np.float32(1 / 16)


@kernel
def enlarge(cells: np.ndarray, top: int, left: int, out: np.ndarray, lines: np.ndarray) -> None:
    """Interpolate (N, Y, X) cells linearly at each pixel. `lines` are two spare rows of 4 values a cell.

    `out` starts `top` and `left` pixels after the first pixel that lies past the first cell's centre.
    """
    for n in range(len(out)):
        for y in range(out.shape[1]):
            i, phase = divmod(top + y, 4)
            if y == 0:
                _stretch(cells[n, i], lines[i % 2])
            if y == 0 or phase == 0:
                _stretch(cells[n, i + 1], lines[(i + 1) % 2])
            above, below, row = lines[i % 2, left:], lines[(i + 1) % 2, left:], out[n, y]
            share = np.float32(0.125 + 0.25 * phase)
            for x in range(len(row)):
                row[x] = above[x] + share * (below[x] - above[x])


@kernel
def _stretch(cells: np.ndarray, line: np.ndarray) -> None:
    for j in range(len(cells) - 1):
        for k in range(4):
            line[4 * j + k] = cells[j] + np.float32(0.125 + 0.25 * k) * (cells[j + 1] - cells[j])


@kernel
def correlate(values: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[z, y, x] = sum of weights[k] * values.flat[index of (z, y, x) + offsets[k]], for offsets from 0 on.

    Both are contiguous (Z, Y, X), and the rows of `out` are no shorter than `SHORTEST_ROW`.
    """
    depth, height, width = out.shape
    for z in range(depth):
        for y in range(height):
            source, target = (z * values.shape[1] + y) * values.shape[2], (z * height + y) * width
            for start in range(0, width, 4 * LANES):
                # Four vectors at a time hide the latency of the sums. The last ones overlap.
                x0, x1 = min(start, width - LANES), min(start + LANES, width - LANES)
                x2, x3 = min(start + 2 * LANES, width - LANES), min(start + 3 * LANES, width - LANES)
                a = b = c = d = splat(0)
                for k in range(len(offsets)):
                    at, weight = source + offsets[k], splat(weights[k])
                    a, b = fma(load(values, at + x0), weight, a), fma(load(values, at + x1), weight, b)
                    c, d = fma(load(values, at + x2), weight, c), fma(load(values, at + x3), weight, d)
                store(out, target + x0, a)
                store(out, target + x1, b)
                store(out, target + x2, c)
                store(out, target + x3, d)


SHORTEST_ROW = LANES
