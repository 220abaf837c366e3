"""The inputs of the `learned` networks. Training calls these too, so a change here needs new weights."""

from typing import Any

import numpy as np

from tiledenoise import kernels
from tiledenoise.filter import Filter, ImageInfo
from tiledenoise.methods import collaborative, nlm


def pilot_for(info: ImageInfo, grouped: bool, **options: Any) -> Filter:
    """The first estimate: from the fast `collaborative` if `grouped`, and otherwise from `nlm`."""
    if grouped:
        return collaborative.tune(collaborative.CollaborativeOptions(effort="fast", **options), info)
    return nlm.tune(nlm.NlmOptions(**{"strength": 0.9} | options), info)


def conditions(info: ImageInfo, grouped: bool) -> np.ndarray:
    """What the network is told of each plane, as (S, 6).

    That is the kind of pilot, whether the plane is a chrominance, and the logarithm of the noise's standard
    deviation in four bands of frequency.
    """
    table = np.maximum(info.variances(8), 0)
    bands = np.digitize(np.hypot(*np.indices((8, 8))), (1.5, 3.5, 6))
    levels = [np.log(np.clip(table[:, bands == band].mean(axis=1), 0.02, 30)) / 2 for band in range(4)]
    return np.column_stack([np.full(len(table), grouped), np.arange(len(table)) > 0, *levels])


def features(noisy: np.ndarray, pilot: np.ndarray) -> list[np.ndarray]:
    """The bytes for each of (S, Y, X) planes: luminance, then chrominances, which also see its edges."""
    planes = [kernels.network.features.features(*pair) for pair in zip(noisy, pilot, strict=True)]
    for plane in planes[1:]:
        plane[..., 3] = planes[0][..., 1]
    return planes
