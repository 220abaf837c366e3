"""Crops as PNG pictures inside the page."""

import base64
import io
from typing import NamedTuple, Self

import numpy as np

_PLOT_SIZE = (768, 512)


class Window(NamedTuple):
    """The values shown as black and as white."""

    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """All but the extremes, so that a hot pixel does not leave the rest black."""
        valid = values[np.isfinite(values)]
        for share in (0.003, 0) if valid.size else ():
            low, high = map(float, np.quantile(valid, [share, 1 - share], method="nearest"))
            if low < high:
                return cls(low, high)
        level = float(valid[0]) if valid.size else 0.0
        margin = max(abs(level) / 16, 1)
        return cls(level - margin, level + margin)

    @classmethod
    def about_zero(cls, deviation: float) -> Self:
        """For what was removed: three standard deviations either side of mid-grey."""
        reach = 3 * deviation if 0 < 3 * deviation < np.inf else 1.0
        return cls(-reach, reach)

    def scale(self, values: np.ndarray) -> np.ndarray:
        """From 0 to 1 within the window. Halving first keeps the largest floats from overflowing."""
        with np.errstate(all="ignore"):
            return (values / 2 - self.low / 2) / (self.high / 2 - self.low / 2)


def difference(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return before - after


def moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of the values that are not missing."""
    valid = values[np.isfinite(values)]
    unit = float(np.abs(valid).max(initial=0))
    return (float((valid / unit).mean()) * unit, float((valid / unit).std()) * unit) if unit else (0.0, 0.0)


def picture(values: np.ndarray, window: Window) -> str:
    """The data URL of (S, Y, X) values: transparent where they are missing, and a plot of a single row."""
    from PIL import Image

    levels = window.scale(values).clip(0, 1)
    if values.shape[1] == 1 and values.shape[2] > 1:
        pixels = _plot(levels[:, 0])
    else:
        pixels = np.rint(np.nan_to_num(levels) * 255).astype(np.uint8)
        if (missing := np.isnan(values).all(axis=0)).any():
            pixels = np.concatenate([pixels, np.where(missing, 0, 255).astype(np.uint8)[None]])
    file = io.BytesIO()
    Image.fromarray(pixels[0] if len(pixels) == 1 else np.moveaxis(pixels, 0, -1)).save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _plot(levels: np.ndarray) -> np.ndarray:
    """A line for each sample, on black, broken where values are missing."""
    from PIL import Image, ImageDraw

    width, height = _PLOT_SIZE
    planes = []
    for line in levels:
        plane = Image.new("L", _PLOT_SIZE)
        draw = ImageDraw.Draw(plane)
        points = np.column_stack([np.linspace(0, width - 1, len(line)), (0.97 - 0.94 * line) * height])
        for segment in np.hstack([points[:-1], points[1:]]):
            if np.isfinite(segment).all():
                draw.line(segment.tolist(), fill=255, width=2)
        planes.append(np.asarray(plane))
    return np.stack(planes)
