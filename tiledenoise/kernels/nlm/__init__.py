"""The non-local means family: weighted means and medians of similar patches."""

from tiledenoise.kernels import on_first_use

__getattr__ = on_first_use(__name__)
