"""What is known of an image's noise."""

import itertools
import json
import math
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from tiledenoise.noise import rice

FORMAT_VERSION = 2
LARGEST_FILE = 2**24
MOST_POINTS = 256
"""In a curve or a spectrum. Each point of a curve costs time at every pixel."""
KNOTS = (0, 1 / 32, 1 / 16, 3 / 32, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2)
"""The frequencies along Y and X, in cycles per pixel, at which `ChannelNoise.direction` is given."""
_MOST_LISTED = 3
_FORMAT_1 = ("sigma", "curve", "spectrum", "rician")

Finite = Annotated[float, Field(allow_inf_nan=False)]
Level = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Frequency = Annotated[float, Field(gt=0, le=1)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
PerChannel = float | Sequence[float]


class Speckle(NamedTuple):
    """Multiplicative noise: each intensity is its mean times a gamma variable."""

    zero: Finite
    """The value of no signal."""
    looks: Annotated[float, Field(ge=0.1, le=1e6)]
    amplitude: bool
    """Whether pixels are the square roots of intensities."""

    @classmethod
    def with_share(cls, zero: float, share: float, amplitude: bool) -> "Speckle":
        """The speckle whose `share` this is, as near as may be."""
        looks = np.geomspace(1e6, 0.1, 200)
        shares = [cls(zero, count, amplitude).share for count in looks]
        count = math.exp(np.interp(math.log(share), np.log(shares), np.log(looks)))
        return cls(zero, min(max(count, 0.1), 1e6), amplitude)

    @property
    def share(self) -> float:
        """A pixel's standard deviation over its mean."""
        if not self.amplitude:
            return self.looks**-0.5
        if self.looks > 1000:  # where the exact form cancels
            return 0.5 * self.looks**-0.5
        return math.sqrt(
            self.looks * math.exp(2 * (math.lgamma(self.looks) - math.lgamma(self.looks + 0.5))) - 1
        )


class ChannelNoise(BaseModel):
    """The noise of one channel or colour sample."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sigma: Level
    """The standard deviation over all scales, as a root mean square over the image."""
    curve: tuple[tuple[Finite, Level], ...] = Field((), max_length=MOST_POINTS)
    """Points of (intensity, standard deviation), between which the variance is a straight line. It is level
    below the first, and keeps its last slope beyond the last if that rises. Empty if it is constant."""
    spectrum: tuple[tuple[Frequency, Level, Correlation], ...] = Field((), max_length=MOST_POINTS)
    """Points of (cycles per pixel, relative power, correlation with the channel's other colour samples).
    Empty if the noise is white and independent."""
    rician: bool = False
    """Whether pixels are the magnitudes of complex values, with noise of `sigma` in each part."""
    speckle: Speckle | None = None
    """For multiplicative noise, in place of `curve`."""
    counts: bool = False
    """Whether pixels are counts of so few photons that many have none. `curve` starts at that value."""
    uneven: bool = False
    """Whether the level also varies by place, depth or frame. It is then measured around each pixel."""
    direction: tuple[tuple[Level, ...], ...] = ()
    """Factors on `spectrum`, with a row for each of `KNOTS` along Y and a column for each along X. Empty if
    the noise is alike in all directions."""
    along_z: tuple[Correlation, ...] = Field((), max_length=16)
    """The correlation between planes that are 1, 2, ... apart."""
    stripes: tuple[Level, Level] = (0, 0)
    """The standard deviation of an offset that each row has, and of one that each column has. They come on
    top of `sigma`."""

    @model_serializer(mode="wrap")
    def _without_unused_parts(self, dump: Any) -> dict[str, Any]:
        """A model that format 1 can hold is written in it."""
        used = (*_FORMAT_1, *self._newer_parts)
        return {key: value for key, value in dump(self).items() if key in used}

    @property
    def _newer_parts(self) -> list[str]:
        given = self.model_fields_set.difference(_FORMAT_1)
        return [key for key in given if getattr(self, key) != type(self).model_fields[key].default]

    @field_validator("direction")
    @classmethod
    def _on_knots(cls, rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        if rows and ({len(rows), *map(len, rows)} != {len(KNOTS)} or not any(map(any, rows))):
            raise ValueError(f"needs {len(KNOTS)} rows of {len(KNOTS)} factors, not all 0")
        return rows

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
        if self.speckle:
            return (self.speckle.share * np.maximum(intensity - self.speckle.zero, 0)) ** 2
        if not self.points:
            return np.full(intensity.shape, self.sigma) ** 2
        places, variances = np.array(self.points).T ** [[1], [2]]
        slope = max((variances[-1] - variances[-2]) / (places[-1] - places[-2]), 0)
        return np.interp(intensity, places, variances) + slope * np.maximum(intensity - places[-1], 0)

    @property
    def correlated(self) -> bool:
        """Whether the noise of one pixel tells anything of another's."""
        return bool(self.spectrum or self.direction or self.along_z or any(self.stripes))

    @property
    def kind(self) -> str:
        traits = {
            "Rician": self.rician,
            "speckle": self.speckle,
            "signal-dependent": self.curve,
            "few photons": self.counts,
            "uneven": self.uneven,
            "correlated": self.spectrum or self.direction,
            "correlated along Z": self.along_z,
            "row stripes": self.stripes[0],
            "column stripes": self.stripes[1],
        }
        return ", ".join(trait for trait, present in traits.items() if present) or "white"


class NoiseModel(BaseModel):
    """The noise of each channel, and within a channel of each colour sample. A single entry serves them all.

    Get one from `estimate_noise`, `load`, or `white`, `poisson_gaussian`, `rician` and `speckle`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    version: Literal[1, 2] = 1
    """The oldest format that holds the model."""
    channels: tuple[ChannelNoise, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _oldest_format(self) -> Self:
        self.__dict__["version"] = 2 if any(channel._newer_parts for channel in self.channels) else 1
        return self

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

    @classmethod
    def speckle(cls, looks: PerChannel, amplitude: bool = False) -> Self:
        """The multiplicative noise of radar, ultrasound and OCT, averaged over this many looks.

        Pixels are intensities, or with `amplitude` their square roots. Denoising keeps their mean. `sigma` is
        the noise at a value of 1.
        """
        if not isinstance(amplitude, bool | np.bool_):
            raise TypeError(f"amplitude={amplitude!r} must be True or False")
        counts = _numbers("looks", looks)
        if not all(0.1 <= count <= 1e6 for count in counts):
            raise ValueError(f"looks={looks!r} must be from 0.1 to 1000000")
        kinds = [Speckle(0, count, bool(amplitude)) for count in counts]
        return cls(channels=tuple(ChannelNoise(sigma=kind.share, speckle=kind) for kind in kinds))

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
            return cls.parse(file.read(LARGEST_FILE + 1), str(path))

    @classmethod
    def parse(cls, text: bytes, path: str) -> Self:
        """The model in a file's content. Errors name `path`."""
        if len(text) > LARGEST_FILE:
            raise ValueError(f"{path} is not a noise model: it is over the limit of {LARGEST_FILE >> 20} MiB")
        try:
            record = json.loads(text)
        except json.JSONDecodeError as error:
            fault = f"line {error.lineno}: {error.msg}"
            raise ValueError(f"{path} is not a noise model: it is not JSON ({fault})") from None
        except (ValueError, RecursionError):
            raise ValueError(f"{path} is not a noise model: it is not JSON") from None
        version = record.get("version") if isinstance(record, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION and "channels" in record:
            raise ValueError(f"{path} is a noise model of format {version}, which needs a newer tiledenoise")
        try:
            return cls.model_validate(record)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "its content"
            raise ValueError(f"{path} is not a noise model: {place}: {first['msg']}") from None

    def __str__(self) -> str:
        if len(self.channels) > _MOST_LISTED:
            low, high = (f"{pick(channel.sigma for channel in self.channels):.4g}" for pick in (min, max))
            return f"sigma {low if low == high else f'{low} to {high}'} in {len(self.channels)} channels"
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
