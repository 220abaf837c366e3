"""What is known of an image's noise."""

import itertools
import json
import math
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from tiledenoise.noise import rice

FORMAT_VERSION = 1
_LARGEST_FILE = 2**26

Finite = Annotated[float, Field(allow_inf_nan=False)]
Level = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Frequency = Annotated[float, Field(gt=0, le=1)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
PerChannel = float | Sequence[float]


class ChannelNoise(BaseModel):
    """The noise of one channel or colour sample."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sigma: Level
    """The standard deviation over all scales, as a root mean square over the image."""
    curve: tuple[tuple[Finite, Level], ...] = ()
    """Points of (intensity, standard deviation), between which the variance is a straight line. It is level
    below the first, and keeps its last slope beyond the last if that rises. Empty if it is constant."""
    spectrum: tuple[tuple[Frequency, Level, Correlation], ...] = ()
    """Points of (cycles per pixel, relative power, correlation with the channel's other colour samples).
    Empty if the noise is white and independent."""
    rician: bool = False
    """Whether pixels are the magnitudes of complex values, with noise of `sigma` in each part."""

    @field_validator("curve")
    @classmethod
    def _ascending(cls, curve: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if len(curve) == 1 or any(a[0] >= b[0] for a, b in itertools.pairwise(curve)):
            raise ValueError("needs two or more points, in order of intensity")
        return curve

    @field_validator("spectrum")
    @classmethod
    def _in_order(cls, spectrum: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if any(a[0] >= b[0] for a, b in itertools.pairwise(spectrum)):
            raise ValueError("must be in order of frequency")
        return spectrum

    @property
    def points(self) -> tuple[tuple[float, float], ...]:
        """`curve`, or that of Rician noise."""
        if self.rician and self.sigma:
            return tuple((mean * self.sigma, level * self.sigma) for mean, level in rice.curve())
        return self.curve

    def variance(self, intensity: np.ndarray) -> np.ndarray:
        if not self.points:
            return np.full(intensity.shape, self.sigma) ** 2
        places, variances = np.array(self.points).T ** [[1], [2]]
        slope = max((variances[-1] - variances[-2]) / (places[-1] - places[-2]), 0)
        return np.interp(intensity, places, variances) + slope * np.maximum(intensity - places[-1], 0)

    @property
    def kind(self) -> str:
        traits = {"Rician": self.rician, "signal-dependent": self.curve, "correlated": self.spectrum}
        return ", ".join(trait for trait, present in traits.items() if present) or "white"


class NoiseModel(BaseModel):
    """The noise of each channel, and within a channel of each colour sample. A single entry serves them all.

    Get one from `estimate_noise`, `load`, or the constructors `white`, `poisson_gaussian` and `rician`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    version: Literal[1] = 1
    channels: tuple[ChannelNoise, ...] = Field(min_length=1)

    @classmethod
    def white(cls, *sigmas: float) -> Self:
        """White Gaussian noise: one level, or one per channel."""
        return cls(channels=tuple(ChannelNoise(sigma=sigma) for sigma in _numbers("sigma", sigmas, 0)))

    @classmethod
    def poisson_gaussian(cls, gain: PerChannel, offset: PerChannel = 0, read_noise: PerChannel = 0) -> Self:
        """A detector's noise, whose variance is `gain * (intensity - offset) + read_noise**2`.

        Each argument is in the image's units, and is a number or one per channel. `gain` is the value of one
        photon and `offset` that of none. `sigma` is then the noise at one photon.
        """
        columns = _numbers("gain", gain, 0), _numbers("offset", offset), _numbers("read_noise", read_noise, 0)
        count = max(map(len, columns))
        if any(len(column) not in (1, count) for column in columns):
            raise ValueError("gain, offset and read_noise are given for different numbers of channels")
        rows = zip(*(column * (count // len(column)) for column in columns), strict=True)
        return cls(channels=tuple(itertools.starmap(_detector, rows)))

    @classmethod
    def rician(cls, *sigmas: float) -> Self:
        """Magnitude MRI, given the noise of the real and imaginary parts. Denoising removes its bias."""
        levels = _numbers("sigma", sigmas, 0)
        return cls(channels=tuple(ChannelNoise(sigma=sigma, rician=True) for sigma in levels))

    @property
    def sigma(self) -> float | tuple[float, ...]:
        """The standard deviation in the image's units: a number, or one per channel."""
        sigmas = tuple(channel.sigma for channel in self.channels)
        return sigmas[0] if len(sigmas) == 1 else sigmas

    def variance(self, intensity: Any, channel: int = 0) -> np.ndarray:
        """The variance of the pixels whose mean is `intensity`, which is a number or an array."""
        entry = self.channels[channel if len(self.channels) > 1 else 0]
        return entry.variance(np.asarray(intensity, np.float64))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. An existing file is replaced once the new one is whole."""
        target = Path(path)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            partial.write_text(self.model_dump_json(indent=2) + "\n", encoding="utf-8")
            partial.replace(target)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise type(error)(error.errno, error.strerror, str(target)) from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
        with Path(path).open("rb") as file:
            text = file.read(_LARGEST_FILE)
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            raise ValueError(f"{path} is not a noise model: it is not JSON") from None
        version = record.get("version") if isinstance(record, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION and "channels" in record:
            raise ValueError(f"{path} is a noise model of format {version}, which needs a newer tiledenoise")
        try:
            return cls.model_validate(record)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"])) or "its content"
            raise ValueError(f"{path} is not a noise model: {place}: {fault['msg']}") from None

    def __str__(self) -> str:
        return "; ".join(f"sigma {channel.sigma:.4g} ({channel.kind})" for channel in self.channels)


def _numbers(name: str, given: Any, least: float = -math.inf) -> list[float]:
    values = np.atleast_1d(np.squeeze(given))
    shown = given[0] if isinstance(given, tuple) and len(given) == 1 else given
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise TypeError(f"{name}={shown!r} must be a number, or one number per channel")
    if not (np.isfinite(values) & (values >= least)).all():
        raise ValueError(f"{name}={shown!r} must be finite" + " and not negative" * (least == 0))
    return [float(value) for value in values]


def _detector(gain: float, offset: float, read_noise: float) -> ChannelNoise:
    sigma = math.hypot(gain, read_noise)
    if not gain:
        return ChannelNoise(sigma=sigma)
    # The line starts where it reaches 0, or else lower than any pixel is likely to lie.
    start = min(read_noise / gain, 8) * read_noise
    lowest = math.sqrt(max(read_noise**2 - gain * start, 0))
    far = 1024 * sigma
    curve = ((offset - start, lowest), (offset + far, math.sqrt(gain * far + read_noise**2)))
    return ChannelNoise(sigma=sigma, curve=curve)
