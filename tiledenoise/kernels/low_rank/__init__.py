"""Linear algebra for many bands and frames. BLAS would round differently by shape and by threads."""

from tiledenoise.kernels import on_first_use

__getattr__ = on_first_use(__name__)
