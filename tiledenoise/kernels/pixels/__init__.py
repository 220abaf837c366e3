"""Passes over single pixels: units, the noise's curve, and filling holes."""

from tiledenoise.kernels import on_first_use

__getattr__ = on_first_use(__name__)
