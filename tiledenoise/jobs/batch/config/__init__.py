"""Job files: their syntax, their keys, and the files that they name."""
