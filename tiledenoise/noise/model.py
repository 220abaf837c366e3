"""What is known of an image's noise."""

from pydantic import BaseModel, ConfigDict, Field


class ChannelNoise(BaseModel):
    """The noise of one channel or colour sample."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    sigma: float = Field(ge=0, allow_inf_nan=False)


class NoiseModel(BaseModel):
    """The noise of each channel, and within a channel of each colour sample. A single entry serves them all."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    channels: tuple[ChannelNoise, ...] = Field(min_length=1)

    @classmethod
    def white(cls, *sigmas: float) -> "NoiseModel":
        """White Gaussian noise."""
        return cls(channels=tuple(ChannelNoise(sigma=sigma) for sigma in sigmas))

    @property
    def sigma(self) -> float | tuple[float, ...]:
        """The standard deviation in the image's units: a number, or one per channel."""
        sigmas = tuple(channel.sigma for channel in self.channels)
        return sigmas[0] if len(sigmas) == 1 else sigmas
