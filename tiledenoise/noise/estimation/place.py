"""What tells of a level that varies by place, and of stripes."""

import itertools

import numpy as np

from tiledenoise.noise.estimation import cells
from tiledenoise.noise.estimation.bands import pooled

_WINDOW = (5, 5)
"""In cells."""
_SHORTEST_LINE, _FEWEST_LINES, _MOST_PIXELS = 32, 24, 2**17
_UNEVEN_SIGNS, _STRIPE_SIGNS = 22, 6


def local_variances(energy: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The level of (N, y, x) energy around each cell, with little regard for edges."""

    def mean(values: np.ndarray) -> np.ndarray:
        total, count = np.where(usable, values, 0), usable.astype(np.float32)
        for _ in range(3):
            total, count = total + cells.around(total, 2), count + cells.around(count, 2)
        return total / np.maximum(count, 1)

    return np.maximum(mean(np.minimum(energy, 5 * np.exp(mean(np.log(energy))))), 1e-6)


def uneven_signs(finest: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """How the energy of windows scatters, and whether the strong ones look like the weak: as noise does.

    `finest` is (group, N, y, x).
    """
    box = (min(_WINDOW[0], usable.shape[1]), min(_WINDOW[1], usable.shape[2]))
    counts = pooled(usable.astype(np.float32), box)
    whole = counts > 0.7 * box[0] * box[1]
    if np.count_nonzero(whole) < 8:
        return np.zeros(_UNEVEN_SIGNS)
    finest = np.where(usable, finest, 1)
    logs = pooled(np.log(finest), box)[:, whole] / counts[whole]
    means = np.log(pooled(finest * usable, box)[:, whole] / counts[whole])
    order = np.argsort(logs[2] + logs[3], kind="stable")
    traits = np.array(
        [logs[2] + logs[3], logs[1] - logs[3], logs[0] - logs[3], (means - logs)[2:].sum(axis=0)]
    )
    traits[0] = (traits[0] - traits[0].mean()) / 2
    cuts = (np.array([0, 0.06, 0.3, 0.7, 0.94, 1]) * len(order)).astype(int)
    by_level = [traits[:, order[a : max(b, a + 1)]].mean(axis=1) for a, b in itertools.pairwise(cuts)]
    # The windows that are most nearly white hold the least texture.
    plain = traits[0, np.argsort(traits[1] + traits[2], kind="stable")[: max(len(order) // 3, 4)]]
    return np.array([*np.ravel(by_level), plain.std(), plain.mean()])


def _line_steps(blocks: np.ndarray, order: int) -> np.ndarray:
    """The differences of this order between rows, averaged along each half of the rows: (2, N, Y).

    Each is weighted by how calm its piece of the row is. NaN where nothing is known.
    """
    steps = np.diff(blocks, order, axis=1)[..., : blocks.shape[2] // 16 * 16]
    mean = np.einsum("nyhpk->hnyp", steps.reshape(*steps.shape[:2], 2, -1, 8)) / 8
    roughness = np.einsum("nyhpk->hnyp", (steps * steps).reshape(*steps.shape[:2], 2, -1, 8)) / 8 - mean**2
    known = np.isfinite(roughness) & (roughness > 0)
    typical = np.sort(roughness[known])[known.sum() // 3] if known.any() else 1
    weights = np.where(known, 1 / (typical + np.abs(roughness)), 0)
    with np.errstate(invalid="ignore"):
        return (np.where(known, mean, 0) * weights).sum(axis=3) / weights.sum(axis=3)


def _spread(values: np.ndarray) -> float:
    """The variance of the Gaussian that has the same median size."""
    return float(np.sort(np.abs(values))[len(values) // 2] / 0.6745) ** 2


def stripes(blocks: np.ndarray) -> tuple[float, np.ndarray]:
    """The variance of offsets that the rows of (N, Y, X) blocks have, and signs of whether they are stripes.

    Stripes are alike in both halves of a row, Gaussian, and independent from row to row. The lines of a
    picture are few, or periodic, or smooth across the rows.
    """
    nothing = 0.0, np.zeros(_STRIPE_SIGNS)
    if blocks.shape[2] < _SHORTEST_LINE or blocks.shape[1] < 8:
        return nothing
    most = max(_MOST_PIXELS // blocks[0].size, 1)
    halves = _line_steps(blocks[:: -(-len(blocks) // most)], 1)
    shared, apart = [], []
    for order, gain in ((0, 2), (1, 6), (3, 70)):
        left, right = np.diff(halves, order, axis=2)
        if np.count_nonzero(known := np.isfinite(left + right)) < _FEWEST_LINES:
            return nothing
        apart.append(_spread((left - right)[known] / 2) / gain + 1e-12)
        shared.append(_spread((left + right)[known] / 2) / gain + 1e-12)
    bends = cells.known(np.diff(halves.mean(axis=0), axis=1))
    tail = np.mean(bends**2) / (6 * shared[1]) + 1e-3
    signs = np.sign(bends.T, order="C")
    lags = range(3, min(33, len(signs) // 2))
    repeating = max((abs(np.vdot(signs[lag:], signs[:-lag])) / signs[lag:].size for lag in lags), default=0)
    ratios = np.array(
        [shared[1] / apart[1], shared[0] / shared[1], shared[2] / shared[1], tail, min(signs.size / 500, 1)]
    )
    return max(shared[1] - apart[1], 0), np.array([*np.clip(np.log(ratios), -4, 6), 4 * repeating])


def without_stripes(blocks: np.ndarray) -> np.ndarray:
    """(N, Y, X) blocks with the fast part of each row's offset taken off."""
    halves = _line_steps(blocks, 1)
    steps = np.nansum(halves, axis=0) / np.maximum(np.isfinite(halves).sum(axis=0), 1)
    offsets = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    slow = offsets
    for _ in range(2):
        slow = np.lib.stride_tricks.sliding_window_view(np.pad(slow, ((0, 0), (8, 8)), "reflect"), 17, axis=1)
        slow = slow.mean(axis=2)
    return blocks - (offsets - slow)[..., None].astype(blocks.dtype)
