"""Fast, seamless non-local means denoising for images of any size."""
