"""A small convolutional network in integers."""

from tiledenoise.kernels import on_first_use

__getattr__ = on_first_use(__name__)
