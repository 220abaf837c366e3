"""Models of noise: estimating them, and mapping pixels to units in which the noise is 1."""
