"""The conventions that programs and instruments lay on top of TIFF, one in each file."""
