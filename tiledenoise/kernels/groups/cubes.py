"""Block matching in a volume: for 4x4x4 cubes on a lattice, the most similar cubes nearby.

The lattice is the corners at which x + a y + b z is a multiple of `every`. Unlike a square grid it comes in
any density, and has corners at every x, y and z, so that the seams between cubes do not line up. Its cubes
cover every voxel if `every` is 56 or less.
"""

import functools

import numpy as np

from tiledenoise.kernels.groups.nearest import FAR, MIRRORED, Groups, Search, distances, select
from tiledenoise.kernels.vector.jit import kernel
from tiledenoise.kernels.vector.simd import LANES, load, load8, peek, store, tagged

Triple = tuple[int, int, int]
BEYOND = 1
"""How far a cube may stick out of the image."""
_CELL = 8  # references are visited by columns this wide in Z and Y, which keeps their windows in the cache
_VOXELS = np.indices((4, 4, 4)).reshape(3, -1).T
_POINTS = {
    64: _VOXELS,
    32: _VOXELS[_VOXELS.sum(axis=1) % 2 == 0],
    16: _VOXELS[_VOXELS @ (1, 2, 1) % 4 == 0],
}


@functools.cache
def lattice(every: int) -> tuple[int, int]:
    """The factors on z and y that keep corners furthest apart."""
    steps = np.indices((7, 13, 13)).reshape(3, -1).T - (0, 6, 6)
    steps = steps[steps.any(axis=1)]
    closeness = ((steps**2).sum(axis=1)) ** -4.0
    choices = [(b, a) for b in range(every // 2 + 1) for a in range(b + 1)]
    on_lattice = (np.array(choices) @ steps[:, :2].T + steps[:, 2]) % every == 0
    return choices[int(np.argmin((on_lattice * closeness).sum(axis=1).round(12)))]


def references(
    shape: tuple[int, ...], origin: Triple, image: Triple, radii: Triple, every: int, shift: int
) -> np.ndarray:
    """Rows of (z, y, x): the lattice's corners whose candidates lie in a volume that starts at `origin`.

    A cube that sticks out of the image too far is pushed in, so that the edges are covered as the rest is.
    """
    spans = [(max(at, -3), min(at + n, end)) for at, n, end in zip(origin, shape, image, strict=True)]
    z, y = np.mgrid[slice(*spans[0]), slice(*spans[1])].reshape(2, -1)
    b, a = lattice(every)
    x = ((shift - b * z - a * y - spans[2][0]) % every)[:, None] + np.arange(*spans[2], every)
    rows, columns = np.nonzero(x < spans[2][1])
    corners = np.stack([z[rows], y[rows], x[rows, columns]])
    corners = corners.clip(-BEYOND, np.array(image)[:, None] + BEYOND - 4)
    z, y, x = corners - np.array(origin)[:, None]
    keep = [(r <= at) & (at < n - r - 2) for at, r, n in zip((z, y, x), radii, shape, strict=True)]
    chosen = np.flatnonzero(keep[0] & keep[1] & keep[2])
    cells = (corners[0] // _CELL * shape[1] + corners[1] // _CELL) * shape[2] + x
    return np.stack([z, y, x], axis=1)[chosen[np.argsort(cells[chosen], kind="stable")]]


def window(radii: Triple) -> np.ndarray:
    """Rows of (dz, dy, dx): where runs of eight candidates start.

    They lie from -radius to radius - 1 away, along X a multiple of 4. The corners in Z and Y are cut off.
    """
    depth, rows, columns = radii
    runs = np.mgrid[-depth:depth, -rows:rows, -columns:columns:8].reshape(3, -1).T
    return runs[(((runs[:, :2] + 0.5) / (depth, rows)) ** 2).sum(axis=1) <= 1.25]


def match(
    guide: np.ndarray,
    origin: Triple,
    image: Triple,
    radii: Triple,
    every: int,
    shift: int,
    size: int,
    points: int,
) -> Groups:
    """Groups of `size` cubes in a volume that starts at `origin` in the `image`, and mirrors it beyond.

    `points` is how many of a cube's 64 voxels are compared: fewer are enough on a smooth guide.
    """
    strides = np.array([guide.shape[1] * guide.shape[2], guide.shape[2], 1])
    places, runs = references(guide.shape, origin, image, radii, every, shift), window(radii)
    corners = np.arange(max(guide.shape)) + np.array(origin)[:, None]
    outside = (corners < -BEYOND) | (corners + 4 > np.array(image)[:, None] + BEYOND)
    search = Search.of(_POINTS[points] @ strides, runs @ strides)
    own = int(np.flatnonzero((search.runs[:, None] + np.arange(8)).ravel() == 0)[0])
    groups = Groups(places @ strides, np.empty((len(places), size), np.int32))
    _match(guide, places, np.ascontiguousarray(runs), outside * MIRRORED, own, search, groups)
    return groups


@kernel
def _match(
    guide: np.ndarray,
    places: np.ndarray,
    runs: np.ndarray,
    penalties: np.ndarray,
    own: int,
    search: Search,
    groups: Groups,
) -> None:
    keys, length = search.keys, penalties.shape[1]
    limit, keep = np.float32(32), np.int32(-1 << search.bits).view(np.float32)
    for n in range(len(places)):
        z, y, x = places[n, 0], length + places[n, 1], 2 * length + places[n, 2]
        distances(guide, groups.corners[n], search.points, search.runs, keys)
        for k in range(len(runs)):  # with 1 added: away from the denormals, and above the cube's own key
            bias = np.float32(1) + peek(penalties, z + runs[k, 0]) + peek(penalties, y + runs[k, 1])
            store(keys, 8 * k, load8(keys, 8 * k) + load8(penalties, x + runs[k, 2]) + bias)
        for k in range(8 * len(runs), len(keys)):
            keys[k] = FAR
        keys[own] = 0.5
        for k in range(0, len(keys), LANES):
            store(keys, k, tagged(load(keys, k), keep, load(search.tags, k)))
        limit = select(search, limit, groups.offsets[n])
