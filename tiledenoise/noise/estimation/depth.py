"""The correlation of noise between the planes of a volume."""

import numpy as np

from tiledenoise.noise.estimation import cells

PLANES = 8
_LEAST = 0.2
"""A lower correlation between neighbours could be that of faint texture, and does little harm."""
_FEWEST_CELLS = 100


def along_z(blocks: list[np.ndarray]) -> tuple[float, ...]:
    """That of the finest detail in flat cells of (Z, Y, X) blocks, for planes 1, 2, ... apart.

    What the farthest planes still share is the picture's, and is taken off.
    """
    lags = min(len(block) for block in blocks) - 2
    sums, count = np.zeros((2, max(lags, 0))), 0
    for block in blocks if lags > 1 else ():
        known = block[np.isfinite(block)]
        if not known.size or not (span := np.abs(known / 2 - known[0] / 2).max()):
            continue
        parts = cells.coefficients((block / 2 - known[0] / 2) / span)
        fine = np.array([parts[key] for band in cells.bands(2)[1:] for key in band], np.float64)
        energy = cells.energies(parts.astype(np.float64), 2).mean(axis=0)
        usable = (energy > 0).all(axis=0)
        if not usable.any():
            continue
        busyness = cells.busyness(energy.mean(axis=0), usable, 2)
        flat = usable & (busyness <= np.quantile(busyness[usable], 0.4))
        fine = fine[..., flat] / np.sqrt(energy.mean(axis=0)[flat])
        for lag in range(1, lags + 1):
            near, far = fine[:, lag:], fine[:, :-lag]
            sums[:, lag - 1] += (near * far).sum(), (near**2 + far**2).sum() / 2
        count += flat.sum() * len(block)
    if count < _FEWEST_CELLS:
        return ()
    found = sums[0] / sums[1]
    lasting = max(found[-1], 0)
    if found[0] - lasting < _LEAST:
        return ()
    found = np.minimum.accumulate((found - lasting) / (1 - lasting))
    return tuple(float(each) for each in found[found > 0.04].round(3))
