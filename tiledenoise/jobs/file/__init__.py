"""One source on its way to one target."""
