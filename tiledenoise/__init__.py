"""Fast, seamless non-local means denoising for images of any size."""

import importlib
from typing import TYPE_CHECKING, Any

from tiledenoise.version import __version__

if TYPE_CHECKING:
    from tiledenoise.api import denoise, estimate_noise
    from tiledenoise.noise.model import NoiseModel

__all__ = [
    "NoiseModel",
    "__version__",
    "denoise",
    "estimate_noise",
]

# Names load on first use, so that importing the package costs nothing.
_HOMES = {
    "NoiseModel": "noise.model",
    "denoise": "api",
    "estimate_noise": "api",
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return importlib.import_module(f"{__name__}.metrics")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
