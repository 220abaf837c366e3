"""From the noise's power in bands to a spectrum: the smoothest one that gives those bands.

    log power(fy, fx) = radial(|f|) + direction(fy, fx)

Both are linear between knots, and are fitted by Gauss-Newton. The direction is held towards 0.
"""

import functools

import numpy as np

from tiledenoise.noise import spectrum
from tiledenoise.noise.estimation import cells
from tiledenoise.noise.estimation.bands import GROUPS, SQUARE_VIEWS, VIEWS
from tiledenoise.noise.model import KNOTS

RADII = (1 / 64, *KNOTS[1:], 0.7)
_BENDING, _RISING, _LEANING = 0.15, 0.6, 0.08
"""Penalties: on bends, on a slope at the lowest frequencies, which cells cannot see, and on direction."""
_LEAST_DIRECTION = 0.25
"""A direction whose logarithm scatters less than this, where the power is, is left out."""
_STEPS = 6


@functools.cache
def _responses() -> tuple[np.ndarray, np.ndarray]:
    """(view * degree, frequency): the share of a coefficient's power from each, along Y and along X."""

    def along(box: int) -> np.ndarray:
        taps = np.repeat(cells.POLYNOMIALS, box, axis=1)
        waves = np.exp(2j * np.pi * np.arange(taps.shape[1])[:, None] * spectrum.frequencies())
        response = np.abs(taps @ waves) ** 2
        return response / response.sum(axis=1, keepdims=True)

    rows, columns = (np.array([along(box[axis]) for box in VIEWS]) for axis in (0, 1))
    return rows, columns


@functools.cache
def _radial_weights() -> np.ndarray:
    return np.array([np.interp(spectrum.log_radii(2), np.log(RADII), row) for row in np.eye(len(RADII))])


def in_bands(power: np.ndarray) -> np.ndarray:
    """(..., view, 4, 4) bands of (..., Y, X) power."""
    rows, columns = _responses()
    return rows @ power[..., None, :, :] @ columns.swapaxes(1, 2)


@functools.cache
def _penalty(directed: bool) -> np.ndarray:
    """The quadratic form that the fit adds to its squared errors."""
    count, knots = len(RADII), np.eye(len(KNOTS))
    radial = np.vstack(
        [_BENDING * np.diff(np.eye(count), 2, axis=0), _RISING * np.diff(np.eye(count), axis=0)[:2]]
    )
    if not directed:
        return radial.T @ radial
    line = np.vstack([_BENDING * np.diff(knots, 2, axis=0), _RISING * np.diff(knots, axis=0)[:1]])
    line = line.T @ line
    form = np.zeros((count + knots.size,) * 2)
    form[:count, :count] = radial.T @ radial
    form[count:, count:] = np.kron(line, knots) + np.kron(knots, line) + _LEANING**2 * np.eye(knots.size)
    return form


def _fit(
    wanted: np.ndarray, summing: np.ndarray, fixed: np.ndarray, directed: bool
) -> tuple[np.ndarray, ...]:
    """The knots' logarithms and the power on the grid, such that `summing` of its bands is exp(`wanted`)."""
    radial, hats, penalty = _radial_weights(), spectrum.knot_weights(), _penalty(directed)
    rows, columns = (
        (each[:, :, None] * hats.T).reshape(len(VIEWS), -1, spectrum.GRID) for each in _responses()
    )
    logs = np.zeros(len(penalty))
    logs[: len(RADII)] = wanted.mean()
    for step in range(_STEPS + 1):
        leaning = hats @ logs[len(RADII) :].reshape(len(KNOTS), -1) @ hats.T if directed else fixed
        power = np.exp(np.tensordot(logs[: len(RADII)], radial, 1) + leaning)
        if step == _STEPS:
            break
        slopes = in_bands(radial * power).reshape(len(RADII), -1).T
        found = summing @ slopes.sum(axis=1)
        if directed:
            both = (rows @ power @ columns.swapaxes(1, 2)).reshape(len(VIEWS), *(cells.SIZE, len(KNOTS)) * 2)
            slopes = np.hstack([slopes, both.transpose(0, 1, 3, 2, 4).reshape(len(slopes), -1)])
        slopes = summing @ slopes / found[:, None]
        gradient = slopes.T @ (wanted - np.log(found)) - penalty @ logs
        logs += np.clip(
            np.linalg.solve(slopes.T @ slopes + penalty + 1e-3 * np.eye(len(logs)), gradient), -3, 3
        )
    return logs, power


def fit(luminance: np.ndarray, chrominance: np.ndarray | None, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each plane's power at `RADII`, each plane's variance, and the direction's factors or none.

    `luminance` is the logarithm of (view, 4, 4) bands, and `chrominance` of (view, group) bands.
    """
    used = np.broadcast_to(present[:, None, None] & GROUPS.any(axis=0), luminance.shape).ravel()
    wanted, summing, hats = luminance.ravel()[used], np.eye(used.size)[used], spectrum.knot_weights()
    logs, power = _fit(wanted, summing, np.zeros(1), directed=True)
    direction = logs[len(RADII) :].reshape(len(KNOTS), -1)
    leaning = hats @ direction @ hats.T
    if np.cov(leaning.ravel(), aweights=power.ravel()) < _LEAST_DIRECTION**2:
        direction, leaning = direction[:0], np.zeros(1)
        logs, power = _fit(wanted, summing, leaning, directed=False)
    planes = [(logs[: len(RADII)], power)]
    if chrominance is not None:
        seen = present & (np.arange(len(VIEWS)) < SQUARE_VIEWS)
        summing = np.kron(np.eye(len(VIEWS))[seen], GROUPS.reshape(len(GROUPS), -1))
        logs, power = _fit(chrominance[seen[:SQUARE_VIEWS]].ravel(), summing, leaning, directed=False)
        planes.append((logs, power))
    return (
        np.exp([logs for logs, _ in planes]),
        np.array([each.mean() for _, each in planes]),
        np.exp(direction),
    )
