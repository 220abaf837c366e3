"""NIfTI-1 and NIfTI-2, through nibabel."""
